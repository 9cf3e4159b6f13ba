"""Local candidates on dyadic grids over the mesh's bounding box: hats and polynomial bubbles."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.special import eval_legendre

from ..problem import Problem
from ..schur.pools import SparsePool
from ..support.arguments import whole_at_least
from .shared.family import Cost, Family, Source, require_pool_size
from .shared.frame import frames

Grid = tuple[scipy.sparse.csc_array, NDArray]  # the functions of one level and component, and their labels


class _GridFamily(Family):
    """Products of one-dimensional hierarchical functions. Only those that touch marked unknowns are offered.

    Along an axis, index degree * i is the hat at grid node i, and the next degree - 1 indices are the
    bubbles of the cell to its right. A label is (component, level, index on each axis).
    """

    is_stateless = True
    _degree: int
    _levels: range

    @abstractmethod
    def _belongs(self, level: int, indices: NDArray) -> NDArray:
        """Which columns of per-axis indices are members of this family."""

    def functions(self, problem: Problem) -> scipy.sparse.csc_array:
        """All of them, as a sparse block."""
        return scipy.sparse.hstack([matrix for matrix, _ in self.grids(problem)], format="csc")

    def bind(self, problem: Problem) -> Source:
        pool, table = local_pool(problem, self.grids(problem), self._degree)
        proposal = self.offer(pool, (tuple(map(int, label)) for label in table))
        return lambda stage: [replace(proposal, offered=pool.touching(stage.marked))]

    def grids(self, problem: Problem) -> Iterator[Grid]:
        """The family's functions, one grid and one component at a time.

        Args:
            problem: one on a function space.

        Returns:
            For each, a sparse block with this rank's unknowns as rows, and an array with a label in each row.

        Raises:
            ValueError: if the problem is a matrix, or there would be more than 2,000,000 candidates.
        """
        components = frames(problem)
        finest = self._degree * 2 ** min(self._levels[-1], 64) + 1
        require_pool_size(self, sum(finest ** frame.points.shape[1] for frame in components))
        for component, frame in enumerate(components):
            for level in self._levels:
                last = self._degree * 2**level
                indices = np.indices([last + 1] * frame.points.shape[1]).reshape(frame.points.shape[1], -1)
                on_fixed_face = (indices == 0) & frame.fixed[:, :1] | (indices == last) & frame.fixed[:, 1:]
                kept = self._belongs(level, indices) & ~on_fixed_face.any(axis=0)
                values = _grid_values(frame.points, level, self._degree)[:, kept]
                prefix = np.tile([component, level], (values.shape[1], 1))
                yield (frame.embedding @ values).tocsc(), np.hstack([prefix, indices[:, kept].T])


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

    def _belongs(self, level: int, indices: NDArray) -> NDArray:
        return (indices % 2 == 1).any(axis=0) | (level == 0)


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

    def _belongs(self, level: int, indices: NDArray) -> NDArray:
        return (indices % self._degree != 0).any(axis=0)


def local_pool(problem: Problem, grids: Iterable[Grid], degree: int) -> tuple[SparsePool, NDArray]:
    """The functions of some grids, and their labels."""
    matrices, labels = zip(*grids, strict=True)
    table = np.vstack(labels)
    # Functions three cells apart on one grid have disjoint supports, with a cell to spare.
    keys = np.hstack([table[:, :2], table[:, 2:] % (3 * degree)])
    colours = np.ravel_multi_index(tuple(keys.T), keys.max(axis=0, initial=0) + 1)
    return SparsePool(problem.comm, scipy.sparse.hstack(matrices), colours), table


def _grid_values(points: NDArray, level: int, degree: int) -> scipy.sparse.csc_array:
    """Every function of one grid at the points."""
    count, cells = len(points), 2**level
    values, columns, width = np.ones((count, 1)), np.zeros((count, 1), dtype=int), 1
    for axis in points.T:
        cell = np.clip(np.floor(axis * cells), 0, cells - 1).astype(int)
        t = 2 * (axis * cells - cell) - 1
        bubbles = [eval_legendre(k, t) - eval_legendre(k - 2, t) for k in range(2, degree + 1)]
        shapes = np.column_stack([(1 - t) / 2, *bubbles, (1 + t) / 2])
        shapes[np.abs(shapes) < 1e-11] = 0  # a point on a grid line, up to rounding
        own = degree * cell[:, None] + np.arange(degree + 1)
        size, per_point = degree * cells + 1, values.shape[1] * (degree + 1)
        values = (values[:, :, None] * shapes[:, None, :]).reshape(count, per_point)
        columns = (size * columns[:, :, None] + own[:, None, :]).reshape(count, per_point)
        width *= size
    pointers = values.shape[1] * np.arange(count + 1)
    matrix = scipy.sparse.csr_array((values.ravel(), columns.ravel(), pointers), shape=(count, width))
    matrix.eliminate_zeros()
    return matrix.tocsc()
