"""The implicit midpoint rule for coordinates of which most are sparse and a few are dense.

The *sparse* coordinates are those of finite elements. The *dense* ones, or the *border*, are those of a few orthonormal
functions that are orthogonal to the elements. Either part may be empty.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..linalg.blocks import Block, Matrix, inner
from ..linalg.definite import random_vectors
from ..linalg.dense import adjoint
from ..linalg.operators import MatrixOperator, as_dense_mat, multiply
from ..linalg.parallel import all_reduce
from ..linalg.solvers import KrylovSolver, SolverError, lu
from ..systems.options import SolverOptions

_UNPIVOTED = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "amd" if PETSc.Sys.hasExternalPackage("cholmod") else "nd",
    "pc_factor_zeropivot": 0,
}


@dataclass(frozen=True)
class Schedule:
    """`signals` holds the loads' amplitudes at each step's midpoint, indexed [step, load]."""

    step: float
    signals: NDArray
    kept: NDArray  # the numbers of the states to keep, rising from 0


@dataclass(frozen=True)
class SparsePart:
    """Its mass and generator, and the blocks of J that couple it to the dense part: J_sd, and the adjoint of J_ds."""

    mass: PETSc.Mat
    generator: PETSc.Mat
    from_dense: Block
    to_dense: Block
    options: SolverOptions


def dense_steps(generator: Matrix, loads: Matrix, state: Matrix, schedule: Schedule) -> Iterator[Matrix]:
    """The kept states, in orthonormal coordinates, with a column for each initial state."""
    step, size = schedule.step, len(generator)
    solved = step * np.linalg.solve(np.eye(size) - step / 2 * generator, np.hstack([generator, loads]))
    increment, forcing = solved[:, :size], schedule.signals @ solved[:, size:].T
    yield state
    leap = cache(partial(_leap, increment))
    for start, stop in pairwise(schedule.kept.tolist()):
        if loads.shape[1] == 0:
            state = state + leap(stop - start) @ state
        else:
            for force in forcing[start:stop, :, None]:
                state = state + (increment @ state + force)
        yield state


def _leap(increment: Matrix, steps: int) -> Matrix:
    """(I + increment)^steps - I, by squaring. The identity stays out, so that no digits are lost to it."""
    if steps == 1:
        return increment
    half = _leap(increment, steps // 2)
    whole = 2 * half + half @ half
    return whole + increment + whole @ increment if steps % 2 else whole


def bordered_steps(
    sparse: SparsePart, generator: Matrix, loads: tuple[Block, Matrix], states: NDArray, schedule: Schedule
) -> Iterator[NDArray]:
    """The kept states. Coordinates and loads are sparse, then dense, and the mass is the identity on the dense part.

    A step solves (M - h J) d = 2 h (J u + f) for its increment d, whose rounding is then as small as d is.
    The dense part is solved for by its Schur complement, so a step costs one sparse solve.
    """
    comm, step, half = sparse.mass.comm.tompi4py(), schedule.step, schedule.step / 2
    solver = _factorize(sparse, half, comm)
    # BLAS takes these thin products fastest with contiguous rows, and without adding to their result.
    reach, back = np.ascontiguousarray(solver.solve(sparse.from_dense)), np.asfortranarray(adjoint(sparse.to_dense))
    coupled = generator + half * inner(comm, sparse.to_dense, reach)
    to_half_step = half * np.linalg.inv(np.eye(len(generator)) - half * coupled)

    x = np.array(states[: len(reach)], PETSc.ScalarType, order="F")  # the sparse coordinates
    y = np.array(states[len(reach) :], PETSc.ScalarType)  # the dense ones
    rate, velocity = np.zeros_like(x), np.zeros_like(x)
    x_mat, rate_mat, velocity_mat = (as_dense_mat(comm, block) for block in (x, rate, velocity))
    is_forced, solve = loads[0].shape[1] > 0, solver.repeated()
    yield states
    for start, stop in pairwise(schedule.kept):
        for signal in schedule.signals[start:stop]:
            sparse.generator.matMult(x_mat, rate_mat)
            if is_forced:
                rate += (loads[0] @ signal)[:, None]
            solve(rate_mat, velocity_mat)
            if len(y) == 0:
                x_mat.axpy(step, velocity_mat)
                continue
            x_mat.axpy(half, velocity_mat)
            dense_rate = coupled @ y + all_reduce(comm, back @ x)
            half_step = to_half_step @ (dense_rate + (loads[1] @ signal)[:, None] if is_forced else dense_rate)
            x_mat.axpy(half, velocity_mat)
            y += half_step
            np.dot(y.T, reach.T, out=velocity.T)
            x_mat.axpy(step, velocity_mat)
            y += half_step
        yield np.hstack([x.T, y.T]).T if len(y) else x


def _factorize(sparse: SparsePart, half: float, comm: MPI.Intracomm) -> KrylovSolver:
    matrix = sparse.mass.copy()
    matrix.axpy(-half, sparse.generator, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, False)
    matrix.setOption(PETSc.Mat.Option.HERMITIAN, False)
    parameters, prefix = dict(sparse.options.parameters), sparse.options.prefix
    if parameters.get("pc_type", "lu") != "lu":
        return KrylovSolver(matrix, {"ksp_type": "gmres", "ksp_rtol": 1e-13} | parameters, prefix)
    if comm.size == 1 and not parameters and (solver := _without_pivoting(matrix, sparse)):
        return solver
    try:
        return lu(matrix, parameters, prefix)
    except SolverError:
        raise
    except ValueError as error:
        raise ValueError(f"the step {2 * half:g} is too long for a solution that grows so fast") from error


def _without_pivoting(matrix: PETSc.Mat, sparse: SparsePart) -> KrylovSolver | None:
    """PETSc's own solves are several times faster than MUMPS's. None if they lose digits, as with a long step."""
    solver = KrylovSolver(matrix, _UNPIVOTED, sparse.options.prefix)
    if solver.broke_down:
        return None
    scales = np.sqrt(abs(sparse.mass.getDiagonal().array_r))
    expected = random_vectors(MatrixOperator(matrix), 1) / scales[:, None]
    error = (solver.solve(multiply(matrix, expected)) - expected)[:, 0] * scales
    return solver if np.abs(error).max() < 1e-11 else None
