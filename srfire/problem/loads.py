"""A family of loads as it enters the library: checked and assembled once, with the law that weighs it."""

from dataclasses import dataclass

from numpy.typing import ArrayLike, NDArray

from ..fem.unknowns import Loads
from ..linalg.blocks import Block
from ..support.arguments import probabilities
from .problem import Problem


@dataclass(frozen=True)
class LoadFamily:
    """`block` has a column for each load, and `law` their probabilities. Nothing that is given one checks it again."""

    block: Block
    law: NDArray

    @classmethod
    def read(cls, problem: Problem, loads: Loads, weights: ArrayLike | None = None) -> "LoadFamily":
        return cls.weighing(problem.read_loads(loads), weights)

    @classmethod
    def weighing(cls, block: Block, weights: ArrayLike | None) -> "LoadFamily":
        return cls(block, probabilities(weights, block.shape[1]))

    def likely(self) -> "LoadFamily":
        """Without the loads of weight zero."""
        return self if self.law.all() else LoadFamily(self.block[:, self.law > 0], self.law[self.law > 0])
