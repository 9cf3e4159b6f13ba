"""Plane waves, over the whole mesh or in smooth windows."""

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from ..arguments import real_in, whole_at_least
from ..box import bounding_box
from ..linalg.blocks import Block
from ..problem import Problem
from ..schur.pools import FormulaPool, JoinedPool
from .family import Cost, Pooled, Proposal, require_pool_size
from .frame import Frame, frames
from .modes import mode_table


class PlaneWaves(Pooled):
    """exp(i k d . x) for one or more wavenumbers k, tapered by a sine towards each Dirichlet face.

    `directions` is a count, which is spread over the circle or the sphere, or the vectors d. A real problem
    gets each wave's cosine and sine. A label is (component, window, wavenumber's index, direction's index, part).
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
        components = frames(problem)
        low, sides = bounding_box(components[0].nodes.mesh())
        low, sides = low[sides > 0], sides[sides > 0]
        count = self._directions if isinstance(self._directions, int) else np.size(self._directions) // len(sides)
        require_pool_size(self, len(components) * self._windows ** len(sides) * len(self._wavenumbers) * count)
        vectors = self._wavenumbers[:, None, None] * _unit_vectors(self._directions, len(sides))
        parts = 1 if problem.unknowns.is_complex else 2
        pools = [
            _WavePool(problem.comm, frame, low + frame.points * sides, self._envelopes(frame), vectors, parts)
            for frame in components
        ]
        return self.offer(JoinedPool(pools), np.ndindex(len(pools), *pools[0].shape))

    def _envelopes(self, frame: Frame) -> list[Block]:
        """For each axis, the windows' values at the nodes."""
        return [mode_table(position, fixed, 1) for position, fixed in zip(frame.points.T, frame.fixed, strict=True)]


class WindowedWaves(PlaneWaves):
    """`PlaneWaves` times sine windows, `windows` to a side, which overlap by half and vanish on the bounding box."""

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

    def _envelopes(self, frame: Frame) -> list[Block]:
        places = [np.subtract.outer(x * (self._windows + 1), np.arange(self._windows)) / 2 for x in frame.points.T]
        return [np.where(np.abs(t - 0.5) < 0.5 - 1e-11, np.sin(np.pi * t), 0) for t in places]


class _WavePool(FormulaPool):
    def __init__(
        self, comm: MPI.Intracomm, frame: Frame, points: NDArray, envelopes: list[Block], vectors: NDArray, parts: int
    ) -> None:
        self._embedding, self._points = frame.embedding, points
        self._envelopes, self._vectors = envelopes, vectors
        self.shape = (math.prod(table.shape[1] for table in envelopes), *vectors.shape[:2], parts)
        super().__init__(comm, math.prod(self.shape))

    def columns(self, indices: NDArray) -> Block:
        window, wavenumber, direction, part = np.unravel_index(indices, self.shape)
        phases = self._points @ self._vectors[wavenumber, direction].T
        if self.shape[-1] == 1:
            values = np.exp(1j * phases)
        else:
            values = np.cos(phases - np.pi / 2 * part)
            values[np.abs(values) < 1e-11] = 0  # a wave that the mesh aliases to zero must not survive as rounding
        places = np.unravel_index(window, [table.shape[1] for table in self._envelopes])
        for table, picked in zip(self._envelopes, places, strict=True):
            values *= table[:, picked]
        return self._embedding @ values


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
    return np.column_stack(
        [np.sqrt(1 - heights**2) * np.cos(angles), np.sqrt(1 - heights**2) * np.sin(angles), heights]
    )
