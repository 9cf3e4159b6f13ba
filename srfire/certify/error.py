"""Bounds on the error of a reduced solution, by random probes or by the exact residual norm."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.special import gammainccinv, gammaincinv

from ..geometry.base import Measure
from ..linalg.blocks import Block, Matrix, chunks, combine, inner, subtract_combination
from ..linalg.dense import adjoint, column_norms, ratio
from ..unknowns import LoadBlock, dense

PROBES = 32  # real degrees of freedom; a complex probe has two
FAILURE = 1e-6
ROUNDING_SAFETY = 10  # every bound includes this many times the geometry's rounding estimate


class Guarantee(StrEnum):
    """What an error bound promises."""

    PROBABILISTIC = "probabilistic"  # fails for a given load with probability at most FAILURE
    EXACT = "exact"  # the residual's dual norm, at the cost of a full solve
    MAJORANT = "majorant"  # against the PDE's own solution, at the cost of a solve and an equilibrated flux


class Errors(NamedTuple):
    """Bounds on the errors' norms, and sizes of the responses that make their ratios bounds too."""

    absolute: NDArray
    sizes: NDArray

    @classmethod
    def of_projection(cls, absolute: NDArray, coefficients: Matrix) -> "Errors":
        """The error is orthogonal to the answer u, and e / sqrt(|u|^2 + e^2) rises with e."""
        return cls(absolute, np.hypot(column_norms(coefficients), absolute))

    def relative(self, lift_norm: float, floor: float) -> NDArray:
        norms = np.hypot(self.sizes, lift_norm)
        return np.where(norms > 0, ratio(self.absolute, norms) + floor, 0.0)


def probe_factor(attempt: int = 0, *, share: float = 1.0, upper_tail: bool = False) -> float:
    """What turns the probes' estimate into an upper bound, or with `upper_tail` a lower one, by the chi-square law.

    A run that fails to certify draws new probes, and the attempts' failure probabilities sum to `share` of FAILURE.
    """
    failure = 0.9 * share * FAILURE * 0.1**attempt
    return float(np.sqrt(PROBES / (2 * (gammainccinv if upper_tail else gammaincinv)(PROBES / 2, failure))))


@dataclass(frozen=True)
class ProbeBound:
    """Probes projected against the space, so that their products with a load are those with its residual.

    If the fit is no orthogonal projection, `overlap` restores their products with the whole load, and
    `lower_factor` makes those a lower bound on the size of its response.
    """

    comm: MPI.Intracomm
    probes: Block
    factor: float
    overlap: Matrix | None = None
    lower_factor: float = 0.0
    guarantee = Guarantee.PROBABILISTIC

    @classmethod
    def draw(
        cls, geometry: Measure, images: Block, tests: Block, seed: np.random.SeedSequence, attempt: int
    ) -> "ProbeBound":
        judge = geometry.judge
        probes, solver = judge.probes(PROBES, seed), judge.solve_error
        # One pass, not two: this is the projection that the online solve applies, its rounding included.
        removed = inner(judge.comm, images, probes)
        subtract_combination(probes, tests, removed)
        if judge is geometry:
            return cls(judge.comm, probes, probe_factor(attempt) / (1 - solver))
        upper, lower = (probe_factor(attempt, share=0.5, upper_tail=tail) for tail in (False, True))
        return cls(judge.comm, probes, upper / (1 - solver), adjoint(removed), lower / (1 + solver))

    def __call__(self, loads: LoadBlock, coefficients: Matrix) -> Errors:
        return self.from_products(inner(self.comm, self.probes, loads), coefficients)

    def from_products(self, products: Matrix, coefficients: Matrix) -> Errors:
        absolute = self.factor * column_norms(products)
        if self.overlap is None:
            return Errors.of_projection(absolute, coefficients)
        probed = self.lower_factor * column_norms(products + self.overlap @ coefficients)
        return Errors(absolute, np.maximum(column_norms(coefficients) - absolute, probed))


@dataclass(frozen=True)
class ExactBound:
    """The norm of the residual itself."""

    geometry: Measure
    basis: Block
    guarantee = Guarantee.EXACT

    def __call__(self, loads: LoadBlock, coefficients: Matrix) -> Errors:
        judge = self.geometry.judge
        absolute, sizes = np.zeros((2, loads.shape[1]))
        for part in chunks(loads.shape[1]):
            block = dense(loads[:, part])
            absolute[part] = exact_errors(judge, block, combine(self.basis, coefficients[:, part]))
            if judge is not self.geometry:
                sizes[part] = judge.residual_norms(block) * (1 - judge.solve_error) / (1 + judge.solve_error)
        return Errors.of_projection(absolute, coefficients) if judge is self.geometry else Errors(absolute, sizes)


def exact_errors(geometry: Measure, loads: Block, solutions: Block) -> NDArray:
    return geometry.residual_norms(loads - geometry.system.apply(solutions))


def choose_guarantee(geometry: Measure, requested: str | None) -> Guarantee:
    """The bound against the discrete solution: as requested, or else by probes where the norm can draw them."""
    if requested is not None and requested not in list(Guarantee):
        raise ValueError(f"guarantee must be 'probabilistic' or 'exact', or else 'majorant', got {requested!r}")
    if requested in (None, Guarantee.PROBABILISTIC) and geometry.judge.has_probes:
        return Guarantee.PROBABILISTIC
    if requested == Guarantee.PROBABILISTIC:
        raise ValueError("a probabilistic bound needs a norm that is a sum of positive semidefinite cell terms")
    return Guarantee.EXACT
