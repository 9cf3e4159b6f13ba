"""Prove how the terms compare with the reference X, for the bound of `runtime.stability`.

Three ways are tried, the cheapest first. If each term's cell matrices have one sign, and its coefficient keeps that
sign, min-theta needs nothing more. Otherwise each term is enclosed between multiples of X: cell by cell if the form is
a sum over cells, and else by Cholesky factorizations. Where that leaves the bound poor, a factorization adds an anchor.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ...fem.element_roots import element_matrices, is_sum_over_cells, semidefinite_roots, semidefinite_slack
from ...geometry.energy import Energy
from ...linalg.blocks import Block, chunks
from ...linalg.dense import ratio
from ...linalg.operators import MatrixOperator, local_rows
from ...linalg.parallel import all_reduce, anywhere
from ...runtime.stability import Stability
from ..reading.affine import AffineProblem
from .multiples import is_definite_where_free, ritz_values

MAX_ANCHORS = 100
_CELLS_AT_ONCE = 8192
_REGULARIZATION = 1e-12  # of a cell's unit diagonal, so that X's cell matrices can be inverted on their kernels too
_ON_KERNEL = 1e-3 / _REGULARIZATION  # a term whose end is this many times its size acts on such a kernel
_DOMINANCE = 1e-14  # of a row's magnitudes, by which rounding may spoil its diagonal dominance
_POOR = 1e-2  # a bound this far below the operator's largest multiple of X may be loose enough to need an anchor
_KRYLOV_STEPS = 30


class StabilityProof:
    """`bound` holds for any values. `extend_to` sees to it that it is also of use at some."""

    def __init__(self, problem: AffineProblem, rows: NDArray) -> None:
        self._problem, self._reference, self._comm = problem, problem.reference, problem.reference.comm
        self._centre = problem.thetas(problem.centre[None])[0]
        self._is_cellwise = all(is_sum_over_cells(term.form) for term in problem.form_terms)
        self._signs, shortfalls = np.transpose([self._sign(number) for number in range(len(self._centre))])
        self._slack = shortfalls * self._condition * problem.largest_shares
        upper = np.where(self._signs > 0, np.inf, 0)
        self.bound = Stability(np.where(upper, 0, -np.inf), upper, self._slack, self._centre[None], np.ones(1))
        if not np.all(self._signs * self._centre > 0):
            self._enclose_terms()
        self.extend_to(rows)

    def extend_to(self, rows: NDArray) -> None:
        """Raises a ValueError if the form is not definite at one of the values."""
        thetas = self._problem.thetas(rows)
        if self.bound.is_min_theta:
            if np.all(self.bound(thetas) > 0):
                return
            self._enclose_terms()
        while len(self.bound.anchors) < MAX_ANCHORS:
            found = self.bound(thetas)
            quality = ratio(found, np.maximum(thetas * self.bound.lower, thetas * self.bound.upper).sum(axis=1).clip(0))
            worst = int(np.argmin(quality))
            # With an iterative solver a factorization may be very dear, so it is only for a bound that proves nothing.
            if quality[worst] > _POOR * self._reference.system.direct:
                return
            constant = self._constant(thetas[worst])
            if constant <= 2 * np.abs(thetas[worst]) @ self.bound.slack:
                raise self._refusal(rows[worst], is_definite=constant > 0)
            anchors = np.vstack([self.bound.anchors, thetas[worst]])
            constants = np.append(self.bound.constants, constant)
            self.bound = replace(self.bound, anchors=anchors, constants=constants)
            if 0 < found[worst] >= constant / 4 and np.all(self.bound(thetas) > 0):
                return  # the bound was small because the constant is
            thetas, rows = np.delete(thetas, worst, axis=0), np.delete(rows, worst, axis=0)
            if not len(rows):
                return

    def _refusal(self, row: NDArray, *, is_definite: bool) -> ValueError:
        box = self._problem.given.box
        source = "the ranges" if box.holds(row) else "the training values"
        fault = "singular to rounding, beside the form at the centre," if is_definite else "not positive definite"
        return ValueError(f"the form is {fault} at {box.in_words(row)}, which {source} include")

    def _cell_matrices(self, number: int) -> NDArray:
        form, parameters = self._problem.form_terms[number].form, self._problem.given.compiler_parameters
        return element_matrices(form, self._reference.function_space, parameters)

    @cached_property
    def _condition(self) -> float:
        """A diagonal D is at most this multiple of X."""
        assert isinstance(self._reference.geometry, Energy)
        return self._reference.geometry.condition

    def _sign(self, number: int) -> tuple[int, float]:
        """1 for a positive semidefinite term, -1 for a negative, or 0; and the share of its rows that it may lack."""
        operator = self._problem.form_terms[number].operator
        if isinstance(operator, MatrixOperator):  # Gershgorin's discs, which do for low orders on good meshes
            diagonal, sums = operator.diagonal(), abs(local_rows(operator.assembled())).sum(axis=1)
            for sign in (1, -1):
                if not anywhere(self._comm, np.any(sums * (1 - _DOMINANCE) > 2 * sign * diagonal)):
                    return sign, 4 * _DOMINANCE
        if self._is_cellwise:
            matrices = self._cell_matrices(number)
            used = matrices[matrices.any(axis=(1, 2))]
            for sign in (1, -1):
                parts = chunks(len(used), _CELLS_AT_ONCE)
                if not anywhere(self._comm, any(semidefinite_roots(sign * used[part]) is None for part in parts)):
                    return sign, semidefinite_slack(matrices)
        return 0, 0.0

    def _enclose_terms(self) -> None:
        ends = self._ends_by_cells() if self._is_cellwise else None
        ends = np.full((2, len(self._centre)), np.inf) if ends is None else ends
        # Cells do not bound a term that sees constants where X does not, as a shift or a Robin term that X lacks.
        for number in np.flatnonzero(np.abs(ends).max(axis=0) > _ON_KERNEL * self._problem.largest_shares):
            unit = np.eye(len(self._centre))[number]
            ends[:, number] = [sign * self._least_multiple(sign * unit) for sign in (1, -1)]
        slack = self._slack + _REGULARIZATION * self._condition * np.abs(ends).max(axis=0)
        lower, upper = np.where(self._signs > 0, 0, ends[0]), np.where(self._signs < 0, 0, ends[1])
        self.bound = replace(self.bound, lower=lower, upper=upper, slack=slack)

    def _ends_by_cells(self) -> NDArray | None:
        """The extreme eigenvalues of each term against X on any cell. None if X is indefinite on some cell."""
        whole = sum(theta * self._cell_matrices(number) for number, theta in enumerate(self._centre))
        roots = semidefinite_roots(whole, _REGULARIZATION)
        if anywhere(self._comm, roots is None or not np.einsum("cii->ci", roots).all()) or roots is None:
            return None
        whitener, ends = np.linalg.inv(roots), np.zeros((2, len(self._centre)))
        for number in range(len(self._centre)):
            matrices = self._cell_matrices(number)
            used = matrices.any(axis=(1, 2))
            values = np.linalg.eigvalsh(whitener[used] @ matrices[used] @ whitener[used].transpose(0, 2, 1))
            ends[:, number] = -values.min(initial=0), values.max(initial=0)
        return all_reduce(self._comm, ends, MPI.MAX) * [[-1], [1]]

    def _least_multiple(self, weights: NDArray) -> float:
        """A t for which a factorization proves that the weighted terms exceed t X."""
        least, reach = self._ritz_values(weights)
        for trial in least - reach * np.array([1e-9, 1e-3, 0.01, 0.1, *2.0 ** np.arange(-1, 30)]):
            if self._exceeds(weights, trial):
                return float(trial)
        raise ValueError("a term of the form has no bound in the energy at the centre of the ranges")

    def _constant(self, weights: NDArray) -> float:
        """A positive one, or else 0."""
        least = self._ritz_values(weights)[0]
        if least <= 0 or not self._exceeds(weights, 0.0):
            return 0.0
        trials = least * np.array([0.9, 0.7, 0.4, *10.0 ** -np.arange(1, 13)])
        return next((float(trial) for trial in trials if self._exceeds(weights, trial)), 0.0)

    def _ritz_values(self, weights: NDArray) -> tuple[float, float]:
        def apply(block: Block) -> Block:
            return self._problem.apply([weight * block for weight in weights])

        return ritz_values(self._reference, apply, _KRYLOV_STEPS)

    def _exceeds(self, weights: NDArray, multiple: float) -> bool:
        matrix = self._matrices[0].duplicate()
        for weight, term in zip(weights - multiple * self._centre, self._matrices[1:], strict=True):
            matrix.axpy(weight, term, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return is_definite_where_free(self._reference, matrix)

    @cached_property
    def _matrices(self) -> list[PETSc.Mat]:
        """One with all the terms' entries, and then each term."""
        terms = [term.operator.assembled() for term in self._problem.form_terms]
        union = self._reference.operator.assembled().copy()
        union.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        for term in terms:
            union.axpy(1.0, term, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return [union, *terms]
