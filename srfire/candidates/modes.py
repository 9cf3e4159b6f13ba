"""Global trigonometric modes, held as one small table per axis."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..linalg.blocks import Block, Matrix, chunks
from ..linalg.parallel import all_reduce
from ..problem import Problem
from ..schur.pools import FormulaPool, JoinedPool
from ..support.arguments import whole_at_least
from .shared.family import Cost, Pooled, Proposal, require_pool_size
from .shared.frame import Frame, frames

_ENTRIES_AT_ONCE = 2**16  # so that the row products stay in the cache


class Modes(Pooled):
    """Products of the first `count` sines or cosines on each side of the mesh's bounding box.

    A mode vanishes on a Dirichlet face and is flat on a free one. `count` may differ by axis.
    A label is (component, index on each axis), from 0.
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
        placed = zip(components, self._coordinates(problem, components), strict=True)
        pools = [
            TensorPool(
                problem.comm, frame, [mode_table(*axis) for axis in zip(points.T, frame.fixed, counts, strict=True)]
            )
            for frame, points in placed
        ]
        return self.offer(JoinedPool(pools), np.ndindex(len(components), *counts))

    def _coordinates(self, problem: Problem, components: list[Frame]) -> list[NDArray]:
        return [frame.points for frame in components]


class TensorPool(FormulaPool):
    """Every product of one real column from each axis's table of values at the nodes."""

    def __init__(self, comm: MPI.Intracomm, frame: Frame, tables: list[Block]) -> None:
        self._embedding, self._tables = frame.embedding, tables
        self._counts = [table.shape[1] for table in tables]
        super().__init__(comm, math.prod(self._counts))

    def columns(self, indices: NDArray) -> Block:
        factors = zip(self._tables, np.unravel_index(indices, self._counts), strict=True)
        return self._embedding @ math.prod(table[:, picked] for table, picked in factors)

    def products(self, duals: Block) -> Matrix:
        at_points = self._embedding.T.conj() @ duals
        # The last table joins whichever side of the product stays the narrower.
        split = len(self._tables) - (self._counts[-1] * duals.shape[1] < self.size)
        sides = self._tables[:split], [*self._tables[split:], at_points]
        widths = [math.prod(factor.shape[1] for factor in side) for side in sides]
        total = np.zeros(widths, at_points.dtype)
        for part in chunks(len(at_points), max(_ENTRIES_AT_ONCE // max(widths), 256)):
            ones = np.ones((part.stop - part.start, 1))
            left, right = (reduce(row_products, (factor[part] for factor in side), ones) for side in sides)
            total += left.T @ right
        return all_reduce(self._comm, total.reshape(self.size, duals.shape[1]))


def row_products(left: Block, right: Block) -> Block:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def mode_table(position: NDArray, fixed: NDArray, count: int) -> Block:
    phases = np.pi * np.outer(position, np.arange(count) + fixed.sum() / 2)
    waves = np.sin(phases) if fixed[0] else np.cos(phases)
    waves[np.abs(waves) < 1e-11] = 0  # a mode that the mesh aliases to zero must not survive as rounding
    return waves
