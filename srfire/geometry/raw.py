"""The raw residual: M = I."""

from dataclasses import dataclass

import numpy as np

from ..fem.element_roots import ElementRoots
from ..linalg.blocks import Block
from ..linalg.noise import DiagonalRoots
from ..systems.checked_solves import Solved
from ..systems.system import System
from .base import Geometry, without_error
from .residual import MinimumResidual


@dataclass(frozen=True)
class RawResidual(Geometry):
    """Measure the Euclidean norm of the residual vector: M = I. It costs no solve, and says least about the error."""

    def bind(self, system: System) -> MinimumResidual:
        return _Raw(system).calibrated()


class _Raw(MinimumResidual):
    name = "raw residual"

    def weigh(self, residuals: Block) -> Block:
        return residuals

    def _draw(self, count: int, seed: np.random.SeedSequence) -> Solved:
        system, space = self.system, self.system.unknowns.function_space
        roots = None if space is None else ElementRoots.identity(space)
        by_row = DiagonalRoots(system.stored.rows, np.ones(system.stored.local_size))
        return without_error(self._free(system.circular((roots or by_row).random_loads, count, seed)))
