"""Global trigonometric modes, held as one small table per axis."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import Block
from ..problem import Problem
from ..schur.pools import JoinedPool
from ..support.arguments import whole_at_least
from .shared.family import Cost, Pooled, Proposal, require_pool_size
from .shared.frame import Frame, frames
from .shared.separable import TensorPool


class Modes(Pooled):
    """Products of sines or cosines over the axes of the mesh's bounding box, which is scaled to the unit cube.

    On an axis with m Dirichlet faces, mode j is sin(pi (j + m / 2) x) if the low face is one of them, and otherwise
    the cosine. So it vanishes on a Dirichlet face and is flat on a free one. A label is (component, j on each axis).

    Args:
        count: how many on each axis, from j = 0. It is one number, or one for each axis.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if a count is not a whole number from 1.
    """

    name = "modes"

    def __init__(self, count: int | Sequence[int] = 8, *, name: str | None = None, cost: Cost | None = None) -> None:
        super().__init__(name=name, cost=cost)
        self._counts = [whole_at_least("count", c, 1) for c in (count if isinstance(count, Sequence) else [count])]

    def proposal(self, problem: Problem) -> Proposal:
        components = frames(problem)
        axes = components[0].points.shape[1]
        if len(self._counts) not in (1, axes):
            raise ValueError(f"count needs one number, or one for each of the {axes} axes, got {self._counts}")
        counts = self._counts * (axes // len(self._counts))
        require_pool_size(self, len(components) * math.prod(counts))
        pools = []
        for frame, points in zip(components, self._coordinates(problem, components), strict=True):
            pools.append(TensorPool(frame, list(map(mode_table, points.T, frame.fixed, counts))))
        return self.offer(JoinedPool(pools), np.ndindex(len(components), *counts))

    def _coordinates(self, problem: Problem, components: list[Frame]) -> list[NDArray]:
        """Where each component's nodes lie in the unit cube. A subclass composes the modes with a map here."""
        return [frame.points for frame in components]


def mode_table(position: NDArray, fixed: NDArray, count: int) -> Block:
    """The first modes of one axis, indexed [point, mode]. `fixed` flags its low and high face as Dirichlet."""
    phases = np.pi * np.outer(position, np.arange(count) + fixed.sum() / 2)
    waves = np.sin(phases) if fixed[0] else np.cos(phases)
    waves[np.abs(waves) < 1e-11] = 0  # a mode that the mesh aliases to zero must not survive as rounding
    return waves
