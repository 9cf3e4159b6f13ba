"""The ideal test norm: M = B^-* H B^-1, so a residual's norm is its error's norm in H."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import Block
from ..systems.building import Bilinear
from ..systems.checked_solves import Solved, solve_until
from ..systems.system import System
from .base import PROBE_ACCURACY, Geometry, without_error
from .energy import Energy
from .residual import Invertible, physical_norm


@dataclass(frozen=True)
class Ideal(Geometry):
    """Measure the error itself: M = B^-* H B^-1, so |r|^2 = e* H e for the error e = B^-1 r.

    Each declared load and each function of the space costs a solve.

    Args:
        norm: H, as in `Geometry`.
    """

    norm: Bilinear | None = None

    def bind(self, system: System) -> "PhysicalError":
        return PhysicalError.of(system, self.norm)


class PhysicalError(Invertible):
    """N is H itself, so judging a candidate needs no solve.

    An adjoint solve that leaves the residual d is off by d* B^-1 F on a load F, so its error is that of d in H^-1.
    """

    is_physical = True
    norm: System

    def __init__(self, system: System, norm: System, name: str, like: Invertible | None = None) -> None:
        super().__init__(system, norm, like)
        self.name = name
        self.calibrated(self.solve_error if system.is_exact else 0.0)

    @classmethod
    def of(cls, system: System, norm: Bilinear | None, like: Invertible | None = None) -> "PhysicalError":
        """In a user's `norm`. Another measure of the same system lends its trials of the solver."""
        name = "given" if norm is not None else "L2" if system.forms else "Euclidean"
        return cls(system, physical_norm(system, norm), name, like)

    def dual(self, functions: Block) -> Block:
        return self.norm.apply(functions)

    def tests(self, functions: Block) -> Block:
        duals = self.dual(functions)
        if self.system.is_exact:
            return self.respond(duals, accuracy=0, adjoint=True, remember=True)
        allowed = self.rounding * self.norms(functions).min(initial=np.inf)
        return self.system.remember(lambda: self._adjoints(duals, allowed).responses, "tests", *self._key, duals)

    def pull_back(self, loads: Block) -> Block:
        return self.dual(self.respond(loads, accuracy=0, remember=True))

    def solve_checked(self, loads: Block, accuracy: float, *, adjoint: bool = False, overwrite: bool = False) -> Solved:
        if adjoint:
            return super().solve_checked(loads, accuracy, adjoint=True, overwrite=overwrite)

        def error(residuals: Block) -> NDArray:
            return self._amplification_in_norm * self.amplification.sizes(residuals)

        return solve_until(self.system, loads, error, lambda _, x: accuracy * self.norms(x), overwrite=overwrite)

    def _draw(self, count: int, seed: np.random.SeedSequence) -> Solved:
        noise = self.norm.random_loads(count, seed)
        if self.system.is_exact:
            return without_error(self.respond(noise, accuracy=0, adjoint=True, overwrite=True))
        return self._adjoints(noise, PROBE_ACCURACY)

    def _adjoints(self, loads: Block, allowed: float) -> Solved:
        return solve_until(self.system, loads, self._mass.dual_bounds, allowed, adjoint=True, overwrite=True)

    @cached_property
    def _mass(self) -> Energy:
        return Energy(self.norm)

    @cached_property
    def _amplification_in_norm(self) -> float:
        return self.amplification.bound(self.dual)
