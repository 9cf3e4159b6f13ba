"""A sparse subspace in the energy geometry, and that geometry modulo it."""

from typing import TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from ..fem.prolongation import prolongation
from ..fem.spaces import FunctionSpace, is_function_space
from ..geometry.energy import Energy
from ..linalg.blocks import Block, column_dots
from ..linalg.operators import from_local_rows, local_rows, magnitudes, multiply
from ..linalg.parallel import anywhere, owned_range, shared_failure
from ..linalg.solvers import NotDefinite, cholesky
from ..problem import Problem
from ..schur.incumbent import REDUNDANT

SparseBasis: TypeAlias = FunctionSpace | scipy.sparse.sparray | PETSc.Mat  # a matrix has a column for each function


class SparseSpace:
    """`embedding` is C, without the columns that are not zero on Dirichlet unknowns, and `gram` is C* A C.

    To the selection engine it is a geometry that admits only what is orthogonal to C.
    """

    def __init__(self, problem: Problem, coarse: SparseBasis) -> None:
        if (
            not isinstance(problem.geometry, Energy)
            or problem.unknowns.paired
            or problem.constraints.nullspace.shape[1]
        ):
            raise ValueError("a sparse coarse space needs the energy geometry, without a nullspace or is_complex")
        self.problem, self._energy = problem, problem.geometry
        self.comm, self.local_size, self.dtype = problem.comm, problem.unknowns.local_size, problem.unknowns.dtype
        self.embedding = _free_columns(problem, _as_matrix(problem, coarse))
        self.dim: int = self.embedding.getSize()[1]
        self.gram = self.restrict(problem.operator.assembled())
        try:
            self._solver = cholesky(self.gram, prefix=f"{problem.system.options.prefix}coarse_")
        except NotDefinite as error:
            raise ValueError("the coarse space's functions are not independent") from error
        self.rounding = problem.geometry.rounding

    def restrict(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return matrix.ptap(self.embedding)

    def test(self, loads: Block) -> Block:
        """C* loads."""
        return multiply(self.embedding, loads, transpose=True)

    def solve(self, coarse_loads: Block) -> Block:
        return self._solver.solve(coarse_loads)

    def expand(self, coefficients: Block) -> Block:
        return multiply(self.embedding, coefficients)

    def remove(self, functions: Block, duals: Block) -> NDArray:
        """Subtract the functions' projections in place, and return the energies of those."""
        loads = self.test(duals)
        coefficients = self.solve(loads)
        functions -= self.expand(coefficients)
        return column_dots(self.comm, coefficients, loads)

    def admit(self, functions: Block) -> None:
        self._energy.admit(functions)
        duals = self.dual(functions)
        energies = column_dots(self.comm, functions, duals)
        if np.all(self.remove(functions, duals) <= energies / 2):  # too little went to lose digits
            return
        self.remove(functions, self.dual(functions))
        # What is left of a coarse function is rounding, and must not pass for a function.
        functions[:, self._energy.norms(functions) <= max(REDUNDANT, 10 * self.rounding) * np.sqrt(energies)] = 0

    def dual(self, functions: Block) -> Block:
        return self._energy.dual(functions)

    def images(self, basis: Block, duals: Block) -> Block:
        return duals


def _as_matrix(problem: Problem, coarse: SparseBasis) -> PETSc.Mat:
    comm, rows = problem.comm, problem.unknowns.rows
    if is_function_space(coarse) and problem.function_space is not None:
        return prolongation(coarse, problem.function_space)
    if scipy.sparse.issparse(coarse):
        if coarse.shape[0] != problem.operator.size:
            raise ValueError(f"the coarse space's matrix has {coarse.shape[0]} rows, not {problem.operator.size}")
        share, extra = divmod(coarse.shape[1], comm.size)
        own, columns = scipy.sparse.csr_array(coarse)[rows.start : rows.stop], share + (comm.rank < extra)
    elif isinstance(coarse, PETSc.Mat):
        own, columns = local_rows(coarse.convert("aij", PETSc.Mat())), coarse.getLocalSize()[1]
    else:
        raise TypeError(f"a coarse space is a function space or a sparse matrix, got {type(coarse).__name__}")
    with shared_failure(comm):
        if own.shape[0] != len(rows):
            raise ValueError("the coarse space's matrix must have the problem's rows, on each rank")
        if not np.isfinite(own.data).all() or own.data.imag.any():
            raise ValueError("the coarse space's matrix must be real and finite")
    own.sum_duplicates()
    return from_local_rows(comm, own.real, columns)


def _free_columns(problem: Problem, matrix: PETSc.Mat) -> PETSc.Mat:
    comm, columns = problem.comm, matrix.getLocalSize()[1]
    weights = np.zeros((problem.unknowns.local_size, 2))
    weights[problem.constraints.rows, 0], weights[:, 1] = 1, 1
    fixed, whole = multiply(magnitudes(matrix), weights, transpose=True).real.T
    kept = np.flatnonzero(fixed < 1e-10 * whole) + owned_range(comm, columns).start
    if not anywhere(comm, kept.size > 0):
        raise ValueError("no function of the coarse space satisfies the boundary conditions")
    rows, picked = (PETSc.IS().createGeneral(np.array(i, PETSc.IntType), comm) for i in (problem.unknowns.rows, kept))
    return matrix.createSubMatrix(rows, picked)
