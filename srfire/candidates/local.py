"""Local candidates on dyadic grids over the mesh's bounding box: hats and polynomial bubbles."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..linalg.parallel import shared_failure
from ..problem import Problem
from ..schur.sharing import Spread
from ..schur.sparse_pool import Lattice, SparsePool, widened
from ..support.arguments import whole_at_least
from .shared.dyadic import DyadicGrid
from .shared.family import MAX_CANDIDATES, Cost, Family, Proposal, Source, name_of, prices_of, require_pool_size
from .shared.frame import frames

Grid = tuple[scipy.sparse.csc_array, NDArray]  # the functions of one level and component, and their labels

_MOST_LEVELS = 64
_CANDIDATES_AN_UNKNOWN = 8  # the first dyadic grid that is as fine as a uniform mesh has up to so many, in 3D
_LARGEST_WHOLE = MAX_CANDIDATES  # up to here a proposal's flags and costs are plain arrays, as any other family's are


class _GridFamily(Family):
    """The functions of some `DyadicGrid`s. Only those that touch marked unknowns are offered."""

    is_stateless = True
    _degree: int
    _levels: range

    @abstractmethod
    def _step(self, level: int) -> int | None:
        """A function is no member of this family if this divides its index on every axis."""

    def functions(self, problem: Problem) -> scipy.sparse.csc_array:
        """All of them, as a sparse block."""
        return scipy.sparse.hstack([matrix for matrix, _ in self.grids(problem)], format="csc")

    def bind(self, problem: Problem) -> Source:
        grids = self._dyadic_grids(problem, max(MAX_CANDIDATES, _CANDIDATES_AN_UNKNOWN * problem.operator.size))
        starts = np.cumsum([0] + [grid.size for grid in grids])
        matrices, tables = zip(*(grid.held() for grid in grids), strict=True)
        indices = np.concatenate([starts[i] + grid.numbers(tables[i]) for i, grid in enumerate(grids)])
        matrix, table = scipy.sparse.hstack(matrices), np.vstack(tables)
        pool = SparsePool(problem.comm, matrix, _lattice(table, self._degree), indices=indices, size=int(starts[-1]))
        is_whole = pool.size <= _LARGEST_WHOLE
        if is_whole or not callable(self.cost):
            proposal = self.offer(pool, (label for grid in grids for label in _tuples(grid.labels())))
        else:
            with shared_failure(problem.comm):
                prices = prices_of(self, _tuples(table), len(table))
            proposal = Proposal(name_of(self), pool, Spread(pool.sharing, prices, elsewhere=1.0))

        def offer(marked: NDArray) -> Proposal:
            flags = pool.touching(marked)
            return replace(proposal, offered=np.asarray(flags) if is_whole else flags)

        return lambda stage: [offer(stage.marked)]

    def grids(self, problem: Problem) -> Iterator[Grid]:
        """The family's functions, one grid and one component at a time.

        Args:
            problem: one on a function space.

        Returns:
            For each, a sparse block with this rank's unknowns as rows, and an array with a label in each row.

        Raises:
            ValueError: if the problem is a matrix, or there would be more than 2,000,000 candidates.
        """
        for grid in self._dyadic_grids(problem, MAX_CANDIDATES):
            matrix, labels = grid.held()
            yield widened(matrix, grid.numbers(labels), grid.size), grid.labels()

    def _dyadic_grids(self, problem: Problem, limit: int) -> list[DyadicGrid]:
        components = frames(problem)
        finest = self._degree * 2 ** min(self._levels[-1], 64) + 1
        require_pool_size(self, sum(finest ** frame.points.shape[1] for frame in components), limit)
        return [
            DyadicGrid(frame, component, level, self._degree, self._step(level))
            for component, frame in enumerate(components)
            for level in self._levels
        ]


class Hats(_GridFamily):
    """Hierarchical multilinear hats on dyadic grids over the bounding box, offered where they touch marked unknowns.

    Each grid has the hats of the nodes that the one before lacks. A label is (component, level, node on each axis).

    Args:
        levels: the grids have 1, 2, 4, ... up to 2**levels cells a side.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if `levels` is not a whole number from 0.
    """

    name = "hats"

    def __init__(self, levels: int = 4, *, name: str | None = None, cost: Cost | None = None) -> None:
        super().__init__(name=name, cost=cost)
        self._degree, self._levels = 1, range(whole_at_least("levels", levels, 0) + 1)

    def _step(self, level: int) -> int | None:
        return 2 if level else None


class Bubbles(_GridFamily):
    """Edge, face and interior polynomials on one dyadic grid, offered where they touch marked unknowns.

    They are products of hats and of the bubbles P_k - P_(k-2) in Legendre polynomials. With `Hats(level)` they span
    that grid's continuous elements. A label is (component, level, index on each axis), where the index degree * i is
    the hat at node i, and the next degree - 1 are the bubbles of the cell to its right.

    Args:
        degree: the highest on each axis, at least 2.
        level: the grid has 2**level cells a side, so 0 gives global polynomials.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if either is not a whole number in its range.
    """

    name = "bubbles"

    def __init__(self, degree: int = 4, level: int = 0, *, name: str | None = None, cost: Cost | None = None) -> None:
        super().__init__(name=name, cost=cost)
        level = whole_at_least("level", level, 0)
        self._degree, self._levels = whole_at_least("degree", degree, 2), range(level, level + 1)

    def _step(self, level: int) -> int:
        return self._degree


def local_pool(problem: Problem, grids: Iterable[Grid], degree: int) -> tuple[SparsePool, NDArray]:
    """The functions of some grids, and their labels."""
    matrices, labels = zip(*grids, strict=True)
    table = np.vstack(labels)
    return SparsePool(problem.comm, scipy.sparse.hstack(matrices), _lattice(table, degree)), table


def _lattice(labels: NDArray, degree: int) -> Lattice:
    """Functions three cells apart on one grid have disjoint supports, with a cell to spare."""
    return Lattice(grids=_MOST_LEVELS * labels[:, 0] + labels[:, 1], places=labels[:, 2:], period=3 * degree)


def _tuples(labels: NDArray) -> Iterator[tuple]:
    return (tuple(label.tolist()) for label in labels)
