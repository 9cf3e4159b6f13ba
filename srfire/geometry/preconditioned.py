"""An approximate inverse S in place of the ideal norm's: M = S* H S."""

from abc import abstractmethod

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import Block
from ..systems.checked_solves import Solved
from ..systems.system import System
from .base import without_error
from .residual import MinimumResidual


class Preconditioned(MinimumResidual):
    """A measure whose S is `precondition`."""

    name = "preconditioned residual"
    norm: System

    @abstractmethod
    def precondition(self, block: Block, *, adjoint: bool = False) -> Block:
        """S block."""

    def weigh(self, residuals: Block) -> Block:
        return self.precondition(self.norm.apply(self.precondition(residuals)), adjoint=True)

    def indicators(self, residuals: Block) -> NDArray:
        """The parts of the norm itself. A raw residual is largest at kinks, which may be far from the error."""
        errors = self.precondition(self._free(residuals))
        return np.abs((errors.conj() * self.norm.apply(errors)).real).sum(axis=1)

    def _draw(self, count: int, seed: np.random.SeedSequence) -> Solved:
        return without_error(self.precondition(self.norm.random_loads(count, seed), adjoint=True))
