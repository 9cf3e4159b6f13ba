"""The terms of a problem with a norm as sparse matrices on its free unknowns, and factorizations of their sums."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ...fem.constraints import nullspace_basis
from ...geometry.energy import Energy
from ...linalg.blocks import Block, column_scales, inner
from ...linalg.dense import ratio
from ...linalg.operators import from_local_rows, local_rows, magnitudes, multiply
from ...linalg.parallel import all_reduce, anywhere
from ...linalg.solvers import KrylovSolver, SolverError, cholesky, lu, pinned
from ...runtime.solved import weights_of
from ..reading.affine import AffineProblem

_ORTHOGONAL = 1e-12  # of a lift's largest entry
_NULL = 1e-9  # of the largest row's terms


class Singular(ValueError):
    """Of a matrix that has no usable factors."""


class TermMatrices:
    """A matrix here is zero in the rows and columns that are not `free`. `norm` is X, and `diagonal` is X's.

    The `constraints` are the reference's and the form's nullspace. Solutions are orthogonal to that as vectors, and a
    load's part along it is dropped, as in a `Problem`.
    """

    def __init__(self, problem: AffineProblem) -> None:
        reference = problem.reference
        assert isinstance(reference.geometry, Energy)
        self.problem, self.geometry, self.comm = problem, reference.geometry, reference.comm
        nullspace = nullspace_basis(reference.unknowns, problem.given.nullspace)
        self.constraints = replace(reference.constraints, nullspace=nullspace)
        self.free = np.ones(reference.unknowns.local_size)
        self.free[self.constraints.rows] = 0
        self.norm = scaled(reference.operator.assembled(), self.free, self.free)
        self.diagonal = self.norm.getDiagonal().array_r.copy()
        self.wholes = [term.operator.assembled() for term in problem.form_terms]
        self._pattern, self._entries = _on_one_pattern([scaled(whole, self.free, self.free) for whole in self.wholes])
        if nullspace.shape[1]:
            self._require_shared_nullspace()

    def at(self, theta: NDArray) -> PETSc.Mat:
        PETSc.garbage_cleanup(self.norm.comm)  # on several ranks, earlier sums and their factors wait for this
        pattern = self._pattern
        rows = scipy.sparse.csr_array((self._entries @ theta, pattern.indices, pattern.indptr), shape=pattern.shape)
        return from_local_rows(self.comm, rows, len(self.free))

    def quotients(self, tests: Block, functions: Block) -> NDArray:
        """test' A_q function, indexed [column, term]."""
        found = [np.einsum("ij,ij->j", tests, multiply(whole, functions)) for whole in self.wholes]
        return all_reduce(self.comm, np.transpose(found))

    def inverse(self, matrix: PETSc.Mat) -> Callable[..., Block]:
        """It takes loads, and `adjoint` as a keyword. The factors are of the matrix in the scale of X's diagonal."""
        weights = ratio(self.free, np.sqrt(self.diagonal))
        balanced = scaled(matrix, weights, weights)
        size = balanced.norm(PETSc.NormType.INFINITY) or 1.0
        balanced.scale(1 / size)
        nullspace = self.constraints.nullspace * np.sqrt(self.diagonal)[:, None]
        try:
            factors = lu(pinned(with_identity(balanced, 1 - self.free), nullspace), {"mat_mumps_icntl_14": 400})
        except SolverError:
            raise
        except ValueError as error:
            raise Singular(str(error)) from error

        def solve(loads: Block, *, adjoint: bool = False) -> Block:
            solutions = factors.solve(weights[:, None] * self.admitted(loads), adjoint=adjoint)
            if anywhere(self.comm, not np.isfinite(solutions).all()):
                raise Singular("a solution is not finite")
            return self.admitted(weights[:, None] / size * solutions)

        return solve

    def admitted(self, block: Block) -> Block:
        """A copy without its Dirichlet rows and its part along the nullspace."""
        self.constraints.impose(block := np.array(block, order="F"))
        return block

    def riesz(self, loads: Block) -> Block:
        """The functions that represent loads in X, among those that the constraints admit."""
        found = self._norm_factors.solve(self.admitted(loads))
        if (nullspace := self.constraints.nullspace).shape[1]:
            found -= self._null_responses @ inner(self.comm, nullspace, found)
        return found

    @cached_property
    def admitting(self) -> Energy:
        """X's geometry, in which a space also keeps clear of the form's nullspace."""
        geometry = copy(self.geometry)
        geometry.admit = self.constraints.impose  # type: ignore[method-assign, assignment]
        return geometry

    @cached_property
    def magnitudes(self) -> list[PETSc.Mat]:
        """Of each term's entries, the Dirichlet rows and columns included."""
        return list(map(magnitudes, self.wholes))

    @cached_property
    def slack(self) -> NDArray:
        """The multiple of X by which rounding may change each term, from its row and column sums."""
        weights = ratio(self.free, np.sqrt(self.diagonal))[:, None]
        sums = [
            max((weights * multiply(matrix, weights, transpose=side)).max(initial=0) for side in (False, True))
            for matrix in self.magnitudes
        ]
        return self.geometry.floor * all_reduce(self.comm, sums, MPI.MAX)

    @cached_property
    def _norm_factors(self) -> KrylovSolver:
        return cholesky(with_identity(self.norm, 1 - self.free))

    @cached_property
    def _null_responses(self) -> Block:
        responses = self._norm_factors.solve(self.constraints.nullspace)
        return responses @ np.linalg.inv(inner(self.comm, self.constraints.nullspace, responses))

    def _require_shared_nullspace(self) -> None:
        """The terms need not have it one by one, as those of a shape do not."""
        problem, nullspace, box = self.problem, self.constraints.nullspace, self.problem.given.box
        if anywhere(self.comm, np.any(np.abs(nullspace[self.constraints.rows]) > _ORTHOGONAL)):
            raise ValueError("the declared nullspace is not zero where the Dirichlet conditions hold")
        overlaps = inner(self.comm, nullspace, problem.lifts)
        if np.any(np.abs(overlaps) > _ORTHOGONAL * column_scales(self.comm, problem.lifts)):
            raise ValueError("with Dirichlet data, the norm must not couple their field to that of the nullspace")
        weights = ratio(self.free, np.sqrt(self.diagonal))[:, None]
        rows = box.from_unit(np.random.default_rng(0).random((2, box.size)))
        thetas, phis, _ = weights_of(problem.weights(rows), len(self.wholes), problem.sides)
        for row, theta, amplitudes in zip(rows, thetas, phis[:, 0], strict=True):
            matrix = self.at(theta)
            for transpose, whose in [(False, "form"), (True, "adjoint form")]:
                net = weights * multiply(matrix, nullspace, transpose=transpose)
                gross = weights * multiply(magnitudes(matrix), np.abs(nullspace), transpose=transpose)
                if anywhere(self.comm, np.any(np.abs(net) > _NULL * column_scales(self.comm, gross))):
                    raise ValueError(f"at {box.in_words(row)} the declared nullspace is not in the {whose}'s kernel")
            try:  # an interpolated load may be off by its own error
                self.constraints.require_compatible(problem.loads, amplitudes[:, None] * (problem.original is None))
            except ValueError as error:
                raise ValueError(str(error).replace("load 0", f"at {box.in_words(row)} the load")) from error


def scaled(matrix: PETSc.Mat, rows: NDArray | None, columns: NDArray | None) -> PETSc.Mat:
    """A copy with its rows and its columns multiplied."""
    result = matrix.copy()
    result.diagonalScale(*(None if side is None else _vector(matrix, side) for side in (rows, columns)))
    return result


def summed(*parts: tuple[float, PETSc.Mat]) -> PETSc.Mat:
    """Of multiples of square matrices, whatever their patterns."""
    rows = sum(weight * local_rows(matrix) for weight, matrix in parts)
    return from_local_rows(parts[0][1].comm.tompi4py(), rows, parts[0][1].getLocalSize()[1])


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix.transpose(PETSc.Mat())


def symmetric_part(matrix: PETSc.Mat) -> PETSc.Mat:
    return summed((0.5, matrix), (0.5, transposed(matrix)))


def with_identity(matrix: PETSc.Mat, diagonal: NDArray) -> PETSc.Mat:
    """The sum with a diagonal matrix. Each diagonal entry is stored, even a zero."""
    rows = local_rows(matrix).tocoo()
    own = np.arange(len(diagonal))
    places = np.append(rows.row, own), np.append(rows.col, own + matrix.getOwnershipRange()[0])
    whole = scipy.sparse.csr_array((np.append(rows.data, diagonal), places), shape=rows.shape)
    return from_local_rows(matrix.comm.tompi4py(), whole, len(diagonal))


def covering_diagonal(matrix: PETSc.Mat) -> NDArray:
    """A diagonal matrix that is at least this semidefinite one, by Gershgorin's discs in the scale of its own."""
    roots = np.sqrt(matrix.getDiagonal().array_r)
    return roots * multiply(magnitudes(matrix), ratio(np.ones(len(roots)), roots)[:, None])[:, 0]


def _vector(matrix: PETSc.Mat, values: NDArray) -> PETSc.Vec:
    vector = matrix.createVecLeft()
    vector.array_w[:] = values
    return vector


def _on_one_pattern(matrices: list[PETSc.Mat]) -> tuple[scipy.sparse.csr_array, scipy.sparse.csc_array]:
    """This rank's rows of their union, and a column with each matrix's entries at its places."""
    parts = [local_rows(matrix) for matrix in matrices]
    for part in parts:
        part.eliminate_zeros()
    pattern = sum(abs(part) for part in parts)

    def keys(part: scipy.sparse.csr_array) -> NDArray:
        return np.repeat(np.arange(part.shape[0]) * part.shape[1], np.diff(part.indptr)) + part.indices

    known = keys(pattern)
    places = np.concatenate([np.searchsorted(known, keys(part)) for part in parts])
    entries = np.concatenate([part.data for part in parts]), places, np.cumsum([0, *(part.nnz for part in parts)])
    return pattern, scipy.sparse.csc_array(entries, shape=(len(known), len(parts)))
