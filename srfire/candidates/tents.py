"""Composed tent maps, whose scale halves with each factor."""

import numpy as np

from ..problem import Problem
from ..schur.pools import JoinedPool
from ..support.arguments import whole_at_least
from .shared.family import Cost, Pooled, Proposal
from .shared.frame import frames
from .shared.separable import TensorPool

_DEEPEST = 30  # deeper compositions see only the rounding in a coordinate


class ComposedTents(Pooled):
    """Products over the bounding box's axes of T(T(...T(x))), for the tent map T(x) = 1 - |2x - 1|.

    They know nothing of the operator, so they help only a solution with that structure.
    A label is (component, the number of factors on each axis).

    Args:
        depth: the most times that T is taken.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if `depth` is not a whole number from 1 to 30.
    """

    name = "tents"

    def __init__(self, depth: int = 4, *, name: str | None = None, cost: Cost | None = None) -> None:
        super().__init__(name=name, cost=cost)
        self._depth = whole_at_least("depth", depth, 1)
        if self._depth > _DEEPEST:
            raise ValueError(f"depth must be at most {_DEEPEST}, got {depth}")

    def proposal(self, problem: Problem) -> Proposal:
        components, periods = frames(problem, fade=False), 2.0 ** np.arange(self._depth)
        pools = []
        for frame in components:
            tables = [1 - np.abs(2 * (np.outer(axis, periods) % 1) - 1) for axis in frame.points.T]
            pools.append(TensorPool(frame, [np.where(table < 1e-9, 0, table) for table in tables]))
        indices = np.ndindex(len(components), *[self._depth] * components[0].points.shape[1])
        return self.offer(JoinedPool(pools), ((first, *(i + 1 for i in rest)) for first, *rest in indices))
