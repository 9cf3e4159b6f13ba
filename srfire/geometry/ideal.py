"""The ideal test norm: M = B^-* H B^-1, so a residual's norm is its error's norm in H."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..linalg.blocks import Block
from ..system import System
from .base import Geometry
from .residual import Invertible, physical_norm


@dataclass(frozen=True)
class Ideal(Geometry):
    """Measure the error itself, in `norm` (L2 by default). Each declared load and each function costs a solve."""

    norm: Any = None

    def bind(self, system: System) -> "PhysicalError":
        measure = PhysicalError(system, physical_norm(system, self.norm))
        return measure.calibrated(measure.solve_error if system.direct else 0.0)


class PhysicalError(Invertible):
    """N is H itself, so judging a candidate needs no solve."""

    norm: System

    def dual(self, functions: Block) -> Block:
        return self.norm.apply(functions)

    def tests(self, functions: Block) -> Block:
        return self.respond(self.dual(functions), accuracy=0, adjoint=True, remember=True)

    def pull_back(self, loads: Block) -> Block:
        return self.dual(self.respond(loads, accuracy=0, remember=True))

    def _draw(self, count: int, seed: np.random.SeedSequence) -> Block:
        return self.respond(self.norm.random_loads(count, seed), accuracy=0, adjoint=True, overwrite=True)
