"""Deflation: the ideal norm on the modes nearest resonance, and one scale on all the others."""

from dataclasses import dataclass

import numpy as np

from ..linalg.blocks import Block, column_scales, combine, inner, subtract_combination
from ..linalg.eigen import dominant_subspace
from ..linalg.noise import Stream, substream
from ..schur.incumbent import Incumbent
from ..support.arguments import whole_at_least
from ..systems.building import Bilinear
from ..systems.checked_solves import Solved
from ..systems.system import System
from .base import Geometry
from .energy import Energy
from .residual import Invertible, MinimumResidual


@dataclass(frozen=True)
class Deflation(Geometry):
    """Invert the operator's least singular values, which SLEPc finds, and divide the rest by the next one.

    M = H^-1 / s^2 + Y diag(1 / sigma^2 - 1 / s^2) Y*, for those values sigma, their left singular functions Y and the
    next value s. So a residual's norm is at least the error's if SLEPc missed no mode. That is not checked, and
    `physical_error` does not rest on it.

    Args:
        modes: how many to invert. They must be fewer than the free unknowns.
        norm: H, as in `Geometry`.

    Raises:
        TypeError, ValueError: if `modes` is not a whole number from 1.
    """

    modes: int = 24
    norm: Bilinear | None = None

    def __post_init__(self) -> None:
        whole_at_least("modes", self.modes, 1)

    def bind(self, system: System) -> MinimumResidual:
        mass = Energy.of_norm(system, self.norm, "the norm")
        return _Deflated(system, mass, self.modes).calibrated(mass.rounding)


class _Deflated(MinimumResidual):
    """The M of `Deflation`. `_bulk` is 1 / s, and `_modes` are Y (1 / sigma^2 - 1 / s^2)^(1/2)."""

    name = "deflated residual"

    def __init__(self, system: System, mass: Energy, modes: int) -> None:
        super().__init__(system, mass.system)
        self._mass, self._count = mass, modes
        scaled = system.remember(lambda: resonant_modes(self, mass, modes + 1), "deflation", *self._key)
        weights = mass.norms(scaled)
        self._bulk = weights[-1]
        self._modes = np.asfortranarray(scaled * np.sqrt(np.maximum(1 - (self._bulk / weights) ** 2, 0)))[:, :-1]

    def weigh(self, residuals: Block) -> Block:
        weighed = self._mass.respond(residuals, accuracy=0)
        weighed *= self._bulk**2
        subtract_combination(weighed, self._modes, -inner(self.comm, self._modes, residuals))
        return weighed

    def _draw(self, count: int, seed: np.random.SeedSequence) -> Solved:
        # Mixing the modes by a second white noise, and not by loose numbers, makes their signs irrelevant.
        first, second = (self._mass.system.random_loads(count, s) for s in (seed, substream(seed, Stream.SKETCH)))
        mix = inner(self.comm, self._modes, second) / np.maximum(self._mass.norms(self._modes), 1e-300)[:, None]
        bulk, errors = self._mass.respond_to_noise(first)
        return Solved(self._bulk * bulk + combine(self._modes, mix), errors)

    @property
    def _key(self) -> tuple:
        return *super()._key, self._count


def resonant_modes(measure: Invertible, mass: Energy, count: int) -> Block:
    """Y / sigma for the least singular values sigma and their left functions, the eigenvectors of B^-* H B^-1 H."""
    system, comm, constraints = measure.system, measure.comm, measure.system.constraints
    free = system.operator.size - comm.allreduce(len(constraints.rows)) - constraints.nullspace.shape[1]
    if count > free:
        raise ValueError(f"there must be fewer modes than the {free} free unknowns")

    def amplify(functions: Block) -> Block:
        return system.solve(mass.dual(system.solve(mass.dual(functions))), adjoint=True)

    size = column_scales(comm, amplify(measure.trial[:, :1]))[0]
    vectors = dominant_subspace(system.operator, lambda block: amplify(block) / size, count)
    measure.admit(vectors)
    span = Incumbent.spanning(mass, vectors)
    responses = system.solve(span.duals)
    squares, rotation = np.linalg.eigh(inner(comm, responses, mass.dual(responses)))
    return combine(span.basis, (rotation * np.sqrt(np.abs(squares)))[:, ::-1][:, :count])
