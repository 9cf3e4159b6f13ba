"""Bounds on the error of a reduced solution, by random probes or by the exact residual norm."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.special import gammaincinv

from ..geometry import Energy
from ..linalg.blocks import Block, Matrix, chunks, combine, inner
from ..linalg.dense import column_norms
from ..linalg.noise import Stream, seed_sequence
from ..schur.incumbent import Incumbent
from ..unknowns import LoadBlock, dense

PROBES = 32
FAILURE = 1e-6
ROUNDING_SAFETY = 10  # every bound includes this many times the geometry's rounding estimate


class Guarantee(StrEnum):
    """What an error bound promises."""

    PROBABILISTIC = "probabilistic"  # fails for a given load with probability at most FAILURE
    EXACT = "exact"  # the residual's dual norm, at the cost of a full solve


def probe_factor(attempt: int = 0) -> float:
    """What turns the probes' estimate into a bound, from the lower tail of the chi-square law.

    A run that fails to certify draws new probes, and the attempts' failure probabilities sum to FAILURE.
    """
    failure = 0.9 * FAILURE * 0.1**attempt
    return float(np.sqrt(PROBES / (2 * gammaincinv(PROBES / 2, failure))))


def draw_probes(geometry: Energy, count: int, seed: np.random.SeedSequence) -> Block:
    """Z with E |Z* r|^2 = r* N^-1 r, the squared dual norm, for every residual r."""
    probes = geometry.respond(geometry.random_loads(count, seed))
    probes /= np.sqrt(count)
    return probes


@dataclass(frozen=True)
class ProbeBound:
    """Probes projected against the space, so that their products with a load are those with its residual."""

    comm: MPI.Intracomm
    probes: Block
    factor: float
    guarantee = Guarantee.PROBABILISTIC

    @classmethod
    def draw(cls, geometry: Energy, incumbent: Incumbent, seed: int, attempt: int) -> "ProbeBound":
        probes = draw_probes(geometry, PROBES, seed_sequence(seed, Stream.BOUND, incumbent.dim, attempt))
        # One pass, not two: this is the projection that the online solve applies, its rounding included.
        incumbent.project_out(probes, passes=1)
        return cls(geometry.comm, probes, probe_factor(attempt) / (1 - geometry.solve_error))

    def __call__(self, loads: LoadBlock, coefficients: Matrix) -> NDArray:
        return self.from_products(inner(self.comm, self.probes, loads))

    def from_products(self, products: Matrix) -> NDArray:
        return self.factor * column_norms(products)


@dataclass(frozen=True)
class ExactBound:
    """The norm of the response to the residual, which is the error itself."""

    geometry: Energy
    basis: Block
    guarantee = Guarantee.EXACT

    def __call__(self, loads: LoadBlock, coefficients: Matrix) -> NDArray:
        errors = np.zeros(loads.shape[1])
        for part in chunks(loads.shape[1]):
            errors[part] = exact_errors(
                self.geometry, dense(loads[:, part]), combine(self.basis, coefficients[:, part])
            )
        return errors


def exact_errors(geometry: Energy, loads: Block, solutions: Block) -> NDArray:
    return geometry.norms(geometry.respond(loads - geometry.dual(solutions))) / (1 - geometry.solve_error)


def error_bound(
    geometry: Energy, incumbent: Incumbent, guarantee: Guarantee, seed: int, attempt: int = 0
) -> ProbeBound | ExactBound:
    if guarantee == Guarantee.EXACT:
        return ExactBound(geometry, incumbent.basis)
    return ProbeBound.draw(geometry, incumbent, seed, attempt)


def choose_guarantee(geometry: Energy, requested: str | None) -> Guarantee:
    """The requested guarantee, or else probes where the form has the square roots to draw them."""
    if requested is not None and requested not in list(Guarantee):
        raise ValueError(f"guarantee must be 'probabilistic' or 'exact', got {requested!r}")
    if requested != Guarantee.EXACT and geometry.has_roots:
        return Guarantee.PROBABILISTIC
    if requested == Guarantee.PROBABILISTIC:
        raise ValueError("a probabilistic bound needs a form that is a sum of positive semidefinite cell terms")
    return Guarantee.EXACT
