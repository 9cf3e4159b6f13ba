"""Dyadic cells that are split (h) or given polynomial bubbles (p), one function at a time."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..problem import Problem
from ..support.arguments import whole_at_least
from .local import Bubbles, Grid, Hats, local_pool
from .shared.family import Cost, Family, Proposal, Source
from .shared.frame import frames
from .shared.stage import Stage


@dataclass(frozen=True, eq=False)
class Tree:
    """`split[l]` flags the cells of the grid with 2**l a side that have children. The last grid has none."""

    split: tuple[NDArray, ...]

    @cached_property
    def present(self) -> list[NDArray]:
        """For each grid, the cells that are in the tree."""
        children = np.ones((2,) * self.split[0].ndim, dtype=bool)
        return [np.ones_like(self.split[0]), *(np.kron(flags, children) for flags in self.split[:-1])]

    @property
    def cells(self) -> NDArray:
        """The leaves in the unit bounding box, indexed [cell, low or high corner, axis]."""
        leaves = (np.argwhere(present & ~split) for present, split in zip(self.present, self.split, strict=True))
        return np.concatenate([np.stack([low, low + 1], axis=1) / 2**level for level, low in enumerate(leaves)])

    def holds(self, supports: scipy.sparse.csr_array) -> NDArray:
        """Which rows, of flags on the cells of all grids in turn, flag only cells of the tree."""
        return supports @ ~np.concatenate([flags.ravel() for flags in self.present]) == 0

    def splitting(self, cells: NDArray) -> "Tree":
        flags = np.concatenate([grid.ravel() for grid in self.split])
        flags[cells] = True
        parts = np.split(flags, np.cumsum([grid.size for grid in self.split])[:-1])
        grids = [part.reshape(grid.shape) for part, grid in zip(parts, self.split, strict=True)]
        for children, parents in itertools.pairwise(grids[::-1]):  # an exchange may replay a child before its parent
            parents[tuple(np.argwhere(children).T // 2)] = True
        return Tree(tuple(grids))


class Quadtree(Family):
    """A tree of dyadic cells over the bounding box, in any dimension, which grows one function at a time.

    The space starts with the hats of the first grid. An "h" candidate is a hat of the next grid, and splits the cells
    under it. A "p" candidate is an edge or interior bubble. Both are offered where the tree has their cells.
    A cycle's `mesh` is the tree, whose `cells` are its leaves. A label is ("h" or "p", level of those cells).

    Args:
        start, levels: the first grid has 2**start cells a side, and the finest 2**levels.
        degree: the bubbles' highest. With 1 there are none.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: unless 0 <= start <= levels and degree >= 1 are whole numbers.
    """

    is_stateless = True

    def __init__(
        self, start: int = 2, levels: int = 5, degree: int = 2, *, name: str | None = None, cost: Cost | None = None
    ) -> None:
        super().__init__(name=name, cost=cost)
        self._start = whole_at_least("start", start, 0)
        self._levels = whole_at_least("levels", levels, self._start)
        self._degree = whole_at_least("degree", degree, 1)

    def functions(self, problem: Problem) -> scipy.sparse.csc_array:
        """Those that the space starts with."""
        return Hats(self._start).functions(problem)

    def starting_proposal(self, problem: Problem) -> Proposal:
        dimension = frames(problem)[0].points.shape[1]
        next(Hats(self._levels, name="quadtree").grids(problem))  # refuses a tree that is too deep
        split = (np.full((2**level,) * dimension, level < self._start) for level in range(self._levels + 1))
        return replace(Family().propose(problem, self.functions(problem)), mesh=Tree(tuple(split)))

    def bind(self, problem: Problem) -> Source:
        hats = [(m, labels) for m, labels in Hats(self._levels).grids(problem) if np.all(labels[:, 1] > self._start)]
        levels = range(self._start, max(self._levels, self._start + 1)) if self._degree > 1 else []
        bubbles = [grid for level in levels for grid in Bubbles(self._degree, level).grids(problem)]
        kinds = ("h", hats, 1), ("p", bubbles, self._degree)
        offers = [self._offer(problem, kind, grids, degree) for kind, grids, degree in kinds if grids]

        def source(stage: Stage) -> list[Proposal]:
            if not isinstance(stage.mesh, Tree):
                raise ValueError("only refine keeps a Quadtree's cells: use Hats and Bubbles here")
            return [replace(proposal, offered=stage.mesh.holds(supports)) for proposal, supports in offers]

        return source

    def _offer(
        self, problem: Problem, kind: str, grids: list[Grid], degree: int
    ) -> tuple[Proposal, scipy.sparse.csr_array]:
        pool, table = local_pool(problem, grids, degree)
        # A hat lies on the cells of the grid before its own, where it is indexed like a quadratic.
        levels, per_cell = (table[:, 1] - 1, 2) if kind == "h" else (table[:, 1], degree)
        supports = _supports(levels, table[:, 2:], per_cell, self._levels)
        proposal = self.offer(pool, ((kind, int(level)) for level in levels))
        refines = partial(_split_under, supports) if kind == "h" else None
        return replace(proposal, family=f"{self.name} {kind}".strip(), refines=refines), supports


def _supports(levels: NDArray, indices: NDArray, per_cell: int, deepest: int) -> scipy.sparse.csr_array:
    """Flags on the cells under each function. On an axis, a node's function has two and a bubble one."""
    count, dimension = indices.shape
    sides, starts = 2 ** levels[:, None], np.cumsum([0, *2 ** (dimension * np.arange(deepest + 1))])
    ends = np.clip([(indices - 1) // per_cell, indices // per_cell], 0, sides - 1)
    strides, axes = sides ** np.arange(dimension)[::-1], np.arange(dimension)
    corners = itertools.product((0, 1), repeat=dimension)
    cells = np.concatenate([starts[levels] + (ends[corner, :, axes].T * strides).sum(axis=1) for corner in corners])
    owners = np.tile(np.arange(count), 2**dimension)
    return scipy.sparse.csr_array((np.ones(len(cells)), (owners, cells)), shape=(count, starts[-1]))


def _split_under(supports: scipy.sparse.csr_array, tree: Tree, accepted: NDArray) -> Tree:
    return tree.splitting(supports[accepted].indices)
