"""Transported responses: what the flow makes of some fixed inflow profiles."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from ..candidates.shared.family import Cost, Family, require_pool_size
from ..linalg.blocks import Block, chunks
from ..problem import Problem
from ..support.arguments import real_in, whole_at_least
from .transport import Profile, Transport


class TransportedResponses(Family):
    """Candidates that are the full solutions for some fixed inflows and no source.

    Each inflow is a function of s = along(points). They are solved for once, for all runs that use the family.

    Args:
        transport: the family serves its `problem` and no other.
        along: from points, indexed [point, axis], to an s for each, which runs from 0 to 1 over the inflow.
        count: without `widths`, the inflows are broad: cos(k pi s) for k below this.
        widths: with these, they are Gaussians in s at `count` even places, for each standard deviation. That should
            span a few cells.
        name, cost: as in `Family`.

    Raises:
        ValueError: if `count` or a width is not positive, or the family would have more than 2,000,000 candidates.
    """

    name = "transported"

    def __init__(
        self,
        transport: Transport,
        along: Profile,
        count: int = 12,
        widths: Sequence[float] | None = None,
        *,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(name=name, cost=cost)
        self._transport, numbers = transport, range(whole_at_least("count", count, 1))
        if widths is None:
            self.profiles = [partial(_cosine, along, k) for k in numbers]
        else:
            sizes = [real_in("a width", width, 0, open_below=True) for width in widths]
            self.profiles = [partial(_gaussian, along, (k + 0.5) / count, size) for size in sizes for k in numbers]
        require_pool_size(self, len(self.profiles))

    def functions(self, problem: Problem) -> Block:
        if problem is not self._transport.problem:
            raise ValueError("these responses belong to another Transport's problem")
        return self._responses

    @cached_property
    def _responses(self) -> Block:
        problem, loads = self._transport.problem, self._transport.inflow_loads(self.profiles)
        responses = np.empty((problem.unknowns.local_size, loads.shape[1]), problem.unknowns.dtype, order="F")
        for part in chunks(loads.shape[1], 16):
            responses[:, part] = problem.geometry.respond(problem.read_loads(loads[:, part]), remember=True)
        return responses


def _cosine(along: Profile, frequency: int, points: NDArray) -> NDArray:
    return np.cos(frequency * np.pi * along(points))


def _gaussian(along: Profile, centre: float, width: float, points: NDArray) -> NDArray:
    return np.exp(-(((along(points) - centre) / width) ** 2) / 2)
