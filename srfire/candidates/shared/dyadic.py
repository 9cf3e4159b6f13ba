"""The hats and bubbles of one dyadic grid, of which a rank builds and numbers only those that meet its own unknowns."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.special import eval_legendre

from .frame import Frame


@dataclass(frozen=True)
class DyadicGrid:
    """Products of one-dimensional hierarchical functions on 2**level cells a side, in one component.

    Along an axis, index degree * i is the hat at grid node i, and the next degree - 1 indices are the bubbles of the
    cell to its right. A label is (component, level, index on each axis). The *members* are the functions that vanish on
    the fixed faces, less those whose indices `step` all divides. They are numbered in the order of their labels.
    """

    frame: Frame
    component: int
    level: int
    degree: int
    step: int | None

    @property
    def size(self) -> int:
        return self._count(1) - (self._count(self.step) if self.step else 0)

    def labels(self) -> NDArray:
        """Of all the members."""
        dimension = len(self.frame.fixed)
        indices = np.indices([self.degree * 2**self.level + 1] * dimension).reshape(dimension, -1).T
        return self._labelled(indices[self._are_members(indices)])

    def held(self) -> tuple[scipy.sparse.csc_array, NDArray]:
        """The members that are not zero on this rank's unknowns, in order, and their labels."""
        values, corner, shape = _values_in_box(self.frame.points, self.level, self.degree)
        matrix = (self.frame.embedding @ values).tocsc()
        filled = np.flatnonzero(np.diff(matrix.indptr))
        indices = np.column_stack(np.unravel_index(filled, shape)) + corner
        kept = self._are_members(indices)
        return matrix[:, filled[kept]], self._labelled(indices[kept].astype(np.int32))

    def numbers(self, labels: NDArray) -> NDArray:
        """The places of some members among all, which are counted and never listed."""
        indices = labels[:, 2:].astype(np.int64)
        return self._count_before(indices, 1) - (self._count_before(indices, self.step) if self.step else 0)

    def _multiples(self, step: int) -> list[range]:
        """On each axis, the indices that `step` divides, but for those on a fixed face."""
        last = self.degree * 2**self.level
        return [range(step * int(low), last + 1 - int(high), step) for low, high in self.frame.fixed]

    def _count(self, step: int) -> int:
        return math.prod(map(len, self._multiples(step)))

    def _count_before(self, indices: NDArray, step: int) -> NDArray:
        """How many rows of `_multiples` come before each of these rows, which lie on no fixed face."""
        counts, is_prefix = np.zeros(len(indices), np.int64), np.ones(len(indices), bool)
        for index, multiples in zip(indices.T, self._multiples(step), strict=True):
            counts = counts * len(multiples) - is_prefix * ((multiples.start - index) // step)
            is_prefix &= index % step == 0
        return counts

    def _are_members(self, indices: NDArray) -> NDArray:
        low, high = self.frame.fixed.T
        is_free = ~((indices == 0) & low | (indices == self.degree * 2**self.level) & high).any(axis=1)
        return is_free & (indices % self.step != 0).any(axis=1) if self.step else is_free

    def _labelled(self, indices: NDArray) -> NDArray:
        return np.hstack([np.tile(np.array([self.component, self.level], indices.dtype), (len(indices), 1)), indices])


def _values_in_box(points: NDArray, level: int, degree: int) -> tuple[scipy.sparse.csr_array, list[int], list[int]]:
    """At the points, every function in the least box of indices that they need; its low corner; and its shape."""
    count, cells = len(points), 2**level
    values, columns = np.ones((count, 1)), np.zeros((count, 1), dtype=int)
    corner, shape = [], []
    for axis in points.T:
        cell = np.clip(np.floor(axis * cells), 0, cells - 1).astype(int)
        t = 2 * (axis * cells - cell) - 1
        bubbles = [eval_legendre(k, t) - eval_legendre(k - 2, t) for k in range(2, degree + 1)]
        shapes = np.column_stack([(1 - t) / 2, *bubbles, (1 + t) / 2])
        shapes[np.abs(shapes) < 1e-11] = 0  # a point on a grid line, up to rounding
        first = int(cell.min(initial=cells - 1))
        own = degree * (cell[:, None] - first) + np.arange(degree + 1)
        corner.append(degree * first)
        shape.append(int(own.max(initial=0)) + 1)
        per_point = values.shape[1] * (degree + 1)
        values = (values[:, :, None] * shapes[:, None, :]).reshape(count, per_point)
        columns = (shape[-1] * columns[:, :, None] + own[:, None, :]).reshape(count, per_point)
    kind = np.int32 if max(values.size, math.prod(shape)) < 2**31 else np.int64
    entries = values.ravel(), columns.ravel().astype(kind), values.shape[1] * np.arange(count + 1, dtype=kind)
    return scipy.sparse.csr_array(entries, shape=(count, math.prod(shape))), corner, shape
