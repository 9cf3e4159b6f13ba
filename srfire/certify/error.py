"""Bounds on the error of a reduced solution, by random probes or by the exact residual norm.

A *probe* is a Gaussian random function whose product with any residual has that residual's dual norm for its standard
deviation. So a few products estimate the norm, by the chi-square law and without a solve. The *judge* is the geometry
in whose norm errors are reported. A *floor* is the relative error that rounding alone may cause.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..fem.unknowns import LoadBlock, dense
from ..geometry.base import Measure
from ..linalg.blocks import Block, Matrix, chunks, combine, inner, subtract_combination
from ..linalg.dense import adjoint, column_norms, ratio
from ..linalg.noise import chi_quantile
from ..support.guarantee import Guarantee

PROBES = 32  # real degrees of freedom; a complex probe has two
FAILURE = 1e-6  # the probability that a probabilistic bound fails for a given load


class Errors(NamedTuple):
    """Bounds on the errors' norms, and sizes of the responses that make their ratios bounds too.

    `least` bounds the responses' norms from below.
    """

    absolute: NDArray
    sizes: NDArray
    least: NDArray

    @classmethod
    def of_projection(cls, absolute: NDArray, at_least: NDArray, answers: NDArray) -> "Errors":
        """The error e is orthogonal to an answer of norm u, and e / sqrt(u^2 + e^2) rises with e."""
        return cls(absolute, np.hypot(answers, absolute), np.hypot(answers, at_least))

    @classmethod
    def of_any_fit(cls, absolute: NDArray, least: NDArray) -> "Errors":
        least = np.maximum(least, 0)
        return cls(absolute, least, least)


@dataclass(frozen=True)
class Scale:
    """What makes errors in the `norm` of this name relative: the rounding `floor`, and the lift's norm and error."""

    norm: str
    floor: float
    lift_norm: float = 0.0
    lift_error: float = 0.0

    def relative(self, errors: Errors) -> NDArray:
        """The answer to a load of zero has nothing to be relative to, unless the lift has a norm, and gets 0."""
        norms, least = np.hypot(errors.sizes, self.lift_norm), np.hypot(errors.least, self.lift_norm)
        bounds = ratio(errors.absolute, norms) + ratio(np.array(self.lift_error), least) + self.floor
        bounds = bounds / (1 - self.floor) if self.floor < 1 else np.inf  # rounding moves the inverse, too
        return np.where(least > 0, bounds, np.where(errors.absolute > 0, np.inf, 0.0))


def probe_factor(attempt: int = 0, *, share: float = 1.0, upper_tail: bool = False) -> float:
    """What turns the probes' estimate into an upper bound, or with `upper_tail` a lower one, by the chi-square law.

    A run that fails to certify draws new probes. The attempts' failure probabilities sum to 0.999 `share` of FAILURE,
    which leaves the rest to the checks of an inexact solver.
    """
    failure = 0.9 * share * FAILURE * 0.099**attempt
    return float(np.sqrt(PROBES) / chi_quantile(PROBES, failure, upper_tail=upper_tail))


class Probes(NamedTuple):
    """The length of their products with a residual, times these factors, bounds its norm from either side."""

    comm: MPI.Intracomm
    block: Block
    upper: float
    lower: float

    @classmethod
    def draw(
        cls, judge: Measure, seed: np.random.SeedSequence, attempt: int = 0, *, two_sided: bool = False
    ) -> "Probes":
        """The chi-square law's factors are widened by the errors of the very solves that gave these probes."""
        upper = probe_factor(attempt, share=0.5 if two_sided else 1.0)
        lower = probe_factor(attempt, share=0.5, upper_tail=True) if two_sided else 0.0
        block, shift = judge.probes(PROBES, seed)
        rounding = judge.solve_error if judge.system.is_exact else 0.0
        upper, lower = upper / (1 - upper * shift) / (1 - rounding), lower / (1 + lower * shift) / (1 + rounding)
        return cls(judge.comm, block, upper, lower)

    def estimates(self, residuals: Block) -> NDArray:
        return column_norms(inner(self.comm, self.block, residuals))


@dataclass(frozen=True)
class ProbeBound:
    """Probes projected against the space, so that their products with a load are those with its residual.

    If the fit is no orthogonal projection, `overlap` restores their products with the whole load, and
    `lower_factor` makes those a lower bound on the size of its response. If the basis is not orthonormal either,
    `frame` takes an answer's coefficients to coordinates that are. Its functions may then cancel in an answer, while
    the rounding in their products does not: each is off by the share `floor`.
    """

    comm: MPI.Intracomm
    probes: Block
    factor: float
    overlap: Matrix | None = None
    lower_factor: float = 0.0
    frame: Matrix | None = None
    floor: float = 0.0
    guarantee = Guarantee.PROBABILISTIC

    @classmethod
    def of(cls, probes: Probes, images: Block, tests: Block) -> "ProbeBound":
        """It takes over the probes' memory. Two-sided ones are for a fit that is no projection."""
        # One pass, not two: this is the projection that the online solve applies, its rounding included.
        removed = inner(probes.comm, images, probes.block)
        subtract_combination(probes.block, tests, removed)
        overlap = adjoint(removed) if probes.lower else None
        return cls(probes.comm, probes.block, factor=probes.upper, overlap=overlap, lower_factor=probes.lower)

    def __call__(self, loads: LoadBlock, coefficients: Matrix) -> Errors:
        return self.from_products(inner(self.comm, self.probes, loads), coefficients)

    def from_products(self, products: Matrix, coefficients: Matrix) -> Errors:
        answers = column_norms(coefficients if self.frame is None else self.frame @ coefficients)
        if self.overlap is None:
            return probed_errors(products, self.factor, answers)
        terms = 0.0 if self.frame is None else column_norms(self.frame) @ np.abs(coefficients)
        absolute = self.factor * column_norms(products) + self.floor * terms
        probed = self.lower_factor * column_norms(products + self.overlap @ coefficients)
        return Errors.of_any_fit(absolute, np.maximum(answers - absolute, probed))


def probed_errors(products: Matrix, factor: float, answers: NDArray) -> Errors:
    """Of a projection. The probes' estimate is over twice the error with a probability under 1e-12."""
    estimates = column_norms(products)
    return Errors.of_projection(factor * estimates, estimates / 2, answers)


@dataclass(frozen=True)
class ExactBound:
    """The norm of the residual itself."""

    judge: Measure
    basis: Block
    is_projection: bool
    guarantee = Guarantee.EXACT

    def __call__(self, loads: LoadBlock, coefficients: Matrix) -> Errors:
        lower, upper, sizes = np.zeros((3, loads.shape[1]))
        for part in chunks(loads.shape[1]):
            block = dense(loads[:, part])
            lower[part], upper[part] = exact_errors(self.judge, block, combine(self.basis, coefficients[:, part]))
            if not self.is_projection:
                sizes[part] = self.judge.residual_range(block)[0]
        if self.is_projection:
            return Errors.of_projection(upper, lower, column_norms(coefficients))
        return Errors.of_any_fit(upper, sizes)


def exact_errors(judge: Measure, loads: Block, solutions: Block) -> tuple[NDArray, NDArray]:
    """Lower and upper bounds."""
    return judge.residual_range(loads - judge.system.apply(solutions))


def errors_of_full_solves(judge: Measure, loads: Block, solutions: Block) -> Errors:
    """These lie outside the space, so its floor does not answer for their rounding."""
    absolute = exact_errors(judge, loads, solutions)[1] + judge.residual_norms(judge.system.rounding_of(solutions))
    return Errors.of_any_fit(absolute, judge.norms(solutions) - absolute)


def choose_guarantee(geometry: Measure, requested: str | None) -> Guarantee:
    """The bound against the discrete solution: as requested, or else by probes where the norm can draw them."""
    if requested is not None and requested not in list(Guarantee):
        raise ValueError(f"guarantee must be 'probabilistic' or 'exact', or else 'majorant', got {requested!r}")
    if requested in (None, Guarantee.PROBABILISTIC) and geometry.judge.has_probes:
        return Guarantee.PROBABILISTIC
    if requested == Guarantee.PROBABILISTIC:
        raise ValueError("a probabilistic bound needs a norm that is a sum of positive semidefinite cell terms")
    return Guarantee.EXACT
