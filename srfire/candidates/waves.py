"""Plane waves, over the whole mesh or in smooth windows."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..fem.meshes.box import bounding_box
from ..linalg.blocks import Block, Matrix
from ..problem import Problem
from ..schur.pools import FormulaPool, JoinedPool
from ..schur.protocols import Pool
from ..support.arguments import real_in, whole_at_least
from .modes import mode_table
from .shared.family import Cost, Pooled, Proposal, require_pool_size
from .shared.frame import Frame, frames
from .shared.separable import TensorPool

_ENTRIES_AT_ONCE = 2**18
Envelopes = Callable[[NDArray, NDArray], Block]  # windows on an axis, from the positions and its Dirichlet flags


class PlaneWaves(Pooled):
    """exp(i k d . x) for wavenumbers k and unit vectors d, tapered by a sine towards each Dirichlet face.

    A real problem gets each wave's cosine and sine, as parts 0 and 1. A label is (component, window, wavenumber's
    index, direction's index, part). Here there is one window.

    Args:
        wavenumber: one k or several, in the mesh's units.
        directions: a count, which is spread over the circle or the sphere, or vectors indexed [direction, axis].
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if a wavenumber is missing or not positive, or the count is not whole and positive.
    """

    name = "waves"
    _windows = 1

    def __init__(
        self,
        wavenumber: float | Sequence[float],
        directions: int | ArrayLike = 16,
        *,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(name=name, cost=cost)
        given = np.ravel(np.asarray(wavenumber, dtype=object))
        if not given.size:
            raise ValueError("give at least one wavenumber")
        self._wavenumbers = np.array([real_in("wavenumber", k, 0, open_below=True) for k in given])
        self._directions = whole_at_least("directions", directions, 1) if np.ndim(directions) == 0 else directions

    def proposal(self, problem: Problem) -> Proposal:
        pool, shape = self._pool(problem, self._windows, self._envelopes)
        return self.offer(pool, np.ndindex(shape))

    def _envelopes(self, position: NDArray, fixed: NDArray) -> Block:
        """The windows' values along one axis."""
        return mode_table(position, fixed, 1)

    def _pool(
        self, problem: Problem, windows: int, envelopes: Envelopes, index: NDArray | None = None
    ) -> tuple[Pool, tuple[int, ...]]:
        """For at most so many `windows` to a side; and the shape of its labels. `index` has a value for each window."""
        components = frames(problem)
        low, sides = bounding_box(components[0].nodes.mesh())
        low, sides = low[sides > 0], sides[sides > 0]
        count = self._directions if isinstance(self._directions, int) else np.size(self._directions) // len(sides)
        require_pool_size(self, len(components) * windows ** len(sides) * len(self._wavenumbers) * count)
        vectors = self._wavenumbers[:, None, None] * _unit_vectors(self._directions, len(sides))
        parts, pools = 1 if problem.unknowns.is_complex else 2, []
        for frame in components:
            tables, points = list(map(envelopes, frame.points.T, frame.fixed)), low + frame.points * sides
            pools.append(_WavePool(frame, tables, points=points, vectors=vectors, parts=parts, index=index))
        return JoinedPool(pools), (len(pools), *pools[0].shape)


class WindowedWaves(PlaneWaves):
    """`PlaneWaves` times sine windows, which overlap by half and vanish on the bounding box.

    Args:
        wavenumber, directions: as in `PlaneWaves`.
        windows: how many to a side.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: as `PlaneWaves`, or if `windows` is not a whole number from 1.
    """

    name = "windowed waves"

    def __init__(
        self,
        wavenumber: float | Sequence[float],
        directions: int | ArrayLike = 16,
        windows: int = 1,
        *,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(wavenumber, directions, name=name, cost=cost)
        self._windows = whole_at_least("windows", windows, 1)

    def _envelopes(self, position: NDArray, fixed: NDArray) -> Block:
        return sine_windows(position, fixed, self._windows, 0.5)


class PartitionWaves(PlaneWaves):
    """`PlaneWaves` times the hats of a grid on the bounding box. Those sum to one, so the span holds the waves.

    Args:
        wavenumber, directions: as in `PlaneWaves`.
        cells: of the grid, to a side.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: as `PlaneWaves`, or if `cells` is not a whole number from 1.
    """

    name = "partition waves"

    def __init__(
        self,
        wavenumber: float | Sequence[float],
        directions: int | ArrayLike = 16,
        cells: int = 4,
        *,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(wavenumber, directions, name=name, cost=cost)
        self._windows = whole_at_least("cells", cells, 1) + 1

    def _envelopes(self, position: NDArray, fixed: NDArray) -> Block:
        hats = 1 - np.abs(np.subtract.outer(position * (self._windows - 1), np.arange(self._windows)))
        hats[:, [0, -1]] *= ~fixed
        return np.where(hats > 1e-11, hats, 0)


def sine_windows(position: NDArray, fixed: NDArray, count: int, stride: float) -> Block:
    """They fill the unit interval, each `stride` of its width after the last."""
    places = np.subtract.outer(position * (1 + stride * (count - 1)), stride * np.arange(count))
    return np.where(np.abs(places - 0.5) < 0.5 - 1e-11, np.sin(np.pi * places), 0)


class _WavePool(TensorPool):
    """Each window, which is a product from the tables, times each wave. `shape` counts both, as a label does.

    `vectors` are k d, indexed [wavenumber, direction, axis]. `parts` is 2 for a cosine and a sine, or 1 for exp.
    """

    def __init__(
        self, frame: Frame, tables: list[Block], *, points: NDArray, vectors: NDArray, parts: int, index: NDArray | None
    ) -> None:
        super().__init__(frame, tables)
        self._points, self._vectors, self._index = points, vectors, index
        self.shape = (math.prod(self._counts), *vectors.shape[:2], parts)
        self._counts.append(math.prod(self.shape[1:]))  # the waves are one more factor, which has no table
        self.size = math.prod(self.shape)

    def columns(self, indices: NDArray) -> Block:
        window, wave = np.divmod(indices, self._counts[-1])
        values = self._waves(self._points, wave, 1.0 if self._index is None else self._index[window])
        for table, picked in zip(self._tables, np.unravel_index(window, self._counts[:-1]), strict=True):
            values *= table[:, picked]
        return self._embedding @ values

    def products(self, duals: Block) -> Matrix:
        """Where the windows share their waves, each wave is evaluated once."""
        if self._index is not None or self.shape[0] == 1:
            return FormulaPool.products(self, duals)

        def waves(rows: slice) -> list[Block]:
            return [self._waves(self._points[rows], np.arange(self._counts[-1]), 1.0).conj()]

        return self._sum_over_nodes(duals, len(self._tables), waves, entries=_ENTRIES_AT_ONCE, least_rows=16)

    def _waves(self, points: NDArray, waves: NDArray, index: NDArray | float) -> Block:
        wavenumber, direction, part = np.unravel_index(waves, self.shape[1:])
        phases = index * (points @ self._vectors[wavenumber, direction].T)
        if self.shape[-1] == 1:
            return np.exp(1j * phases)
        values = np.cos(phases - np.pi / 2 * part)
        values[np.abs(values) < 1e-11] = 0  # a wave that the mesh aliases to zero must not survive as rounding
        return values


def _unit_vectors(directions: int | ArrayLike, dimension: int) -> NDArray:
    if not isinstance(directions, int):
        vectors = np.atleast_2d(np.asarray(directions, dtype=float))
        lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
        if vectors.shape[1:] != (dimension,) or not np.all(np.isfinite(lengths) & (lengths > 0)):
            raise ValueError(f"directions must be a count, or nonzero vectors with {dimension} entries")
        return vectors / lengths
    steps = np.arange(directions)
    if dimension == 1:
        return np.array([[1.0], [-1.0]])[:directions]
    if dimension == 2:
        angles = 2 * np.pi * steps / directions
        return np.column_stack([np.cos(angles), np.sin(angles)])
    heights, angles = 1 - (2 * steps + 1) / directions, np.pi * (3 - np.sqrt(5)) * steps  # a Fibonacci lattice
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
