"""Prove what the bounds of `runtime.stepping` assume, and choose test functions that make the reduced steps stable.

A field is *massless* if the mass has no block for it, and a *multiplier* if the form has none either, as a pressure.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc

from ...fem.forms import field_blocks, l2_form
from ...fem.spaces import field_rows
from ...linalg.blocks import Block
from ...linalg.dense import column_norms
from ...linalg.operators import MatrixOperator, magnitudes, multiply
from ...linalg.parallel import all_reduce, anywhere
from ...linalg.solvers import cholesky
from ...runtime.formulas import Formulas
from ...runtime.stepping import TimeStability, at_times
from ...schur.protocols import InnerProduct
from ..reading.affine import AffineProblem
from ..reading.terms import FormPart
from ..space.sketches import ExactSketch
from ..space.training import Training
from ..stability.coercivity import OneChart, Proof, prove_coercivity
from ..stability.inf_sup import InfSupProof
from ..stability.matrices import TermMatrices, scaled, symmetric_part, with_identity
from .given import GivenEvolution
from .terms import MASS, EvolutionTerms

SHIFTED = "the form plus the mass over 4 times the run's length"
_SKEW = 1e-13  # of a row's magnitudes, which rounding may leave of a multiplier's row in the symmetric part
_COUPLING = 0.1  # of a multiplier's response in its test function


@contextmanager
def speaking_of(name: str) -> Iterator[None]:
    """The steady problems' messages speak of the form."""
    try:
        yield
    except ValueError as error:
        message = str(error).replace("the form is", f"{name} is")
        if message == str(error):
            raise
        raise ValueError(message.replace(". Give the problem a norm", "") if name == MASS else message) from error


def mass_problem(given: GivenEvolution) -> AffineProblem:
    """Of a form that is definite just where the mass is so on the fields that have one."""
    blocks = field_blocks(given.mass)
    massive = frozenset(test for test, trial in blocks if test == trial)
    if not blocks or not all(massive.issuperset(fields) for fields in blocks):
        raise ValueError("the mass must be symmetric, and positive definite on the fields that it holds")
    form = given.mass if len(massive) == len(given.space) else given.mass + l2_form(given.space, massive)
    with speaking_of(MASS):
        return AffineProblem.of(given.with_form(form, has_energy=True))


class TimeProof:
    """The space is orthonormal in `geometry`, and `test_map` gives its test functions unless they are its own."""

    def __init__(
        self, terms: EvolutionTerms, mass: AffineProblem, training: Training, seed: int, *, is_exact: bool
    ) -> None:
        self._terms, self._mass_problem, steady = terms, mass, terms.steady
        self.geometry: InnerProduct = steady.reference.geometry
        self.test_map: Callable[[Block], Block] | None = None
        self._dissipation: Proof | None = None
        self._dissipating = np.zeros(0, int)
        with speaking_of(MASS):
            self._mass = prove_coercivity(mass, training)
        if terms.given.norm is None:
            with speaking_of(SHIFTED):
                self._constant = prove_coercivity(steady, training)
            return

        parts = [*steady.form_terms, *terms.mass_terms]
        thetas = _Thetas(steady, terms.masses, terms.given.schedule.inertia, np.arange(len(parts)))
        if terms.given.nullspace is not None:
            TermMatrices(steady)  # which checks the loads against it
        step = replace(steady, form_terms=parts, formulas=thetas, loads=steady.loads[:, :0], sides=steady.sides[:, :0])
        self._matrices = matrices = TermMatrices(step)
        signs, multipliers = self._signs()
        with speaking_of(f"the solution may grow: the symmetric part of {SHIFTED}"):
            self._dissipation = self._dissipation_proof(signs, multipliers, training)
        self._constant = proof = InfSupProof(matrices, seed, is_exact=is_exact)
        proof.extend_over(training)
        self.geometry, self.test_map = matrices.admitting, self._test_map(signs, multipliers)

    @property
    def bound(self) -> TimeStability:
        weights, dissipation = self._mass_problem.formulas, self._dissipation.bound if self._dissipation else None
        assert isinstance(weights, Formulas)
        return TimeStability(
            self._constant.bound, weights, self._mass.bound, self._mass_norms, dissipation, self._dissipating
        )

    @cached_property
    def _mass_norms(self) -> NDArray:
        """Of the outputs' terms. One that sees a massless field has none."""
        given, steady, geometry = self._terms.given, self._terms.steady, self._mass_problem.reference.geometry
        wanted, blocks = ~steady.sides[0], field_blocks(given.mass)
        loads, norms = np.array(steady.loads[:, wanted], order="F"), np.full(len(wanted), np.inf)
        loads[steady.reference.constraints.rows] = 0
        sketches, missed = ExactSketch(geometry)(loads)
        massless = [loads[rows] for field, rows in enumerate(field_rows(given.space)) if (field, field) not in blocks]
        is_seen = all_reduce(geometry.comm, np.count_nonzero(np.vstack([loads[:0], *massless]), axis=0)) > 0
        norms[wanted] = np.where(is_seen, np.inf, column_norms(sketches) + missed)
        return norms

    @property
    def rests_on_chance(self) -> bool:
        return isinstance(self._constant, InfSupProof) and self._constant.rests_on_chance

    def extend_to(self, rows: NDArray) -> None:
        """Of the user's parameters."""
        for name, proof in [(MASS, self._mass), (SHIFTED, self._dissipation), (SHIFTED, self._constant)]:
            with speaking_of(name):
                if proof is not None and len(rows):
                    proof.extend_to(at_times(rows, np.zeros(1)))

    def _signs(self) -> tuple[NDArray, NDArray]:
        """For each row, the sign that makes its field's equation dissipate, and whether that is a multiplier."""
        given, matrices = self._terms.given, self._matrices
        count, rows = len(given.space), field_rows(given.space)
        fields = np.repeat(np.arange(count), [own.stop - own.start for own in rows])
        has_mass, has_form = (
            np.array([(i, i) in field_blocks(f) for i in range(count)]) for f in (given.mass, given.form)
        )
        diagonal = matrices.at(matrices.problem.thetas(given.centre[None])[0]).getDiagonal().array_r
        traces = all_reduce(matrices.comm, [diagonal[own].sum() for own in rows])
        known = np.where(has_mass | (traces >= 0), 1, -1)
        multipliers, nullspace = ~has_form[fields], matrices.constraints.nullspace
        if anywhere(matrices.comm, nullspace[~multipliers].any()) or (nullspace.shape[1] and (~has_form).sum() > 1):
            raise ValueError("an evolution's nullspace must lie in its one multiplier, such as a pressure")
        for signs in product(*([sign] if is_own else [-1, 1] for sign, is_own in zip(known, has_form, strict=True))):
            by_row = np.array(signs, float)[fields]
            if all(self._is_skew(whole, by_row, multipliers) for whole in matrices.wholes):
                if any(signs[test] != signs[trial] for test, trial in field_blocks(given.norm)):
                    raise ValueError("the norm must not couple a massless field, such as a pressure, to the others")
                return by_row, multipliers
        raise ValueError(
            "the solution may grow: a field without a block of its own must be coupled to the others symmetrically or "
            "antisymmetrically, as in -p * div(v) - q * div(u)"
        )

    def _is_skew(self, whole: PETSc.Mat, signs: NDArray, multipliers: NDArray) -> bool:
        free = self._matrices.free
        flipped = scaled(whole, signs * free, free)
        net, gross = (
            multiply(m, free[:, None]) for m in (magnitudes(symmetric_part(flipped)), symmetric_part(magnitudes(whole)))
        )
        return not anywhere(self._matrices.comm, np.any((net > _SKEW * gross)[multipliers]))

    def _dissipation_proof(self, signs: NDArray, multipliers: NDArray, training: Training) -> Proof:
        """That the flipped form's symmetric part is definite but for the multipliers, where the norm stands in."""
        steady, others = self._terms.steady, self._matrices.free * ~multipliers
        wholes = self._matrices.wholes[: len(steady.form_terms)]
        matrices = [symmetric_part(scaled(whole, signs * others, others)) for whole in wholes]
        matrices.append(scaled(self._matrices.norm, 1 - others, 1 - others))
        self._dissipating = kept = np.flatnonzero([matrix.norm() for matrix in matrices])
        given, one = copy(steady.given), Formulas([("number", 1.0)], [0])
        given.nullspace, parts = None, [FormPart(ufl.Form([]), MatrixOperator(matrices[number])) for number in kept]
        problem = replace(steady, given=given, form_terms=parts, formulas=_Thetas(steady, one, 1, kept))
        proof = OneChart(TermMatrices(problem), 0, is_exact=True)
        proof.extend_over(training)
        return proof

    def _test_map(self, signs: NDArray, multipliers: NDArray) -> Callable[[Block], Block]:
        """The flips keep the reduced run from growing, and the multipliers' responses make its steps solvable."""
        matrices = self._matrices
        if not anywhere(matrices.comm, multipliers.any()):
            return lambda functions: signs[:, None] * functions
        others = matrices.free * ~multipliers
        step = matrices.at(matrices.problem.thetas(matrices.problem.centre[None])[0])
        factors = cholesky(with_identity(symmetric_part(scaled(step, signs * others, others)), 1 - others))
        gradient = scaled(step, signs * others, 1.0 * multipliers)

        def tests(functions: Block) -> Block:
            return signs[:, None] * (functions + _COUPLING * factors.solve(multiply(gradient, functions)))

        return tests


@dataclass(frozen=True)
class _Thetas:
    """As `Weights`: the `kept` ones among a steady problem's thetas and a multiple of some `more`."""

    steady: AffineProblem
    more: Formulas
    factor: float
    kept: NDArray

    @property
    def width(self) -> int:
        return len(self.kept)

    @property
    def footprint(self) -> int:
        return self.steady.formulas.footprint + self.more.footprint

    def __call__(self, rows: NDArray) -> NDArray:
        return np.hstack([self.steady.thetas(rows), self.factor * self.more(rows)])[:, self.kept]

    def derivatives(self, rows: NDArray) -> NDArray:
        own = self.steady.formulas.derivatives(rows)[:, : len(self.steady.form_terms)]
        return np.hstack([own, self.factor * self.more.derivatives(rows)])[:, self.kept]
