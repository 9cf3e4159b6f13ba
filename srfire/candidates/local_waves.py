"""Waves in single cells of a quadtree, and waves that spread from a point."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.special
from numpy.typing import ArrayLike, NDArray

from ..fem.forms import Expression
from ..fem.meshes.box import bounding_box
from ..fem.sampling import Sampler
from ..problem import Problem
from ..schur.pools import DensePool, JoinedPool
from ..support.arguments import as_points, finite_array, real_in, whole_at_least
from .modes import mode_table
from .optical import read_index
from .quadtree import Tree
from .shared.family import Cost, Pooled, Proposal, Source, require_pool_size
from .shared.frame import frames, require_mesh
from .shared.stage import Stage
from .waves import PlaneWaves, sine_windows


class LocalWaves(PlaneWaves):
    """`PlaneWaves` times a sine window on each cell of some dyadic grids over the bounding box.

    Beside a `Quadtree` they are offered only on its cells. They vanish on those cells' sides, so on their own they
    carry no phase from cell to cell. A label is the grid's level, and then that of `PlaneWaves`.

    Args:
        wavenumber, directions: as in `PlaneWaves`.
        start, levels: the grids have from 2**start to 2**levels cells a side.
        index: a scalar refractive index, whose value at each cell's centre multiplies the wavenumber.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: as `PlaneWaves`, or unless 0 <= start <= levels are whole and the index is a scalar.
    """

    name = "local waves"

    def __init__(
        self,
        wavenumber: float | Sequence[float],
        directions: int | ArrayLike = 8,
        start: int = 2,
        levels: int = 3,
        *,
        index: Expression | float | None = None,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(wavenumber, directions, name=name, cost=cost)
        self._index = None if index is None else read_index(index)
        self._levels = range(whole_at_least("start", start, 0), whole_at_least("levels", levels, start) + 1)

    def proposal(self, problem: Problem) -> Proposal:
        return self._by_level(problem)[0]

    def bind(self, problem: Problem) -> Source:
        proposal, shapes = self._by_level(problem)

        def source(stage: Stage) -> list[Proposal]:
            if not isinstance(stage.mesh, Tree):
                return [proposal]
            present, offered = stage.mesh.present, []
            for level, shape in zip(self._levels, shapes, strict=True):
                cells = present[level].reshape(-1, 1, 1, 1) if level < len(present) else False
                offered.append(np.broadcast_to(cells, shape).ravel())
            return [replace(proposal, offered=np.concatenate(offered))]

        return source

    def _by_level(self, problem: Problem) -> tuple[Proposal, list[tuple[int, ...]]]:
        mesh, grids = require_mesh(problem)[0].mesh(), []
        require_pool_size(self, 2 ** (min(self._levels[-1], 64) * mesh.topological_dimension))
        sampler = None if self._index is None else Sampler(self._index, mesh, "the refractive index")
        for cells in (2**level for level in self._levels):
            centres = (slice(1, None, 2),) * mesh.geometric_dimension
            index = sampler.on_grid(2 * cells)[centres].ravel() if sampler else None
            grids.append(self._pool(problem, cells, partial(sine_windows, count=cells, stride=1.0), index))
        pools, shapes = zip(*grids, strict=True)
        labels = ((level, *i) for level, shape in zip(self._levels, shapes, strict=True) for i in np.ndindex(shape))
        return self.offer(JoinedPool(pools), labels), list(shapes)


class FundamentalSolutions(Pooled):
    """The Helmholtz equation's, about some centres, tapered by a sine towards each Dirichlet face.

    They are exp(i k r) in 1D, the Hankel function H_0(k r) in 2D and exp(i k r) / (k r) in 3D, with the distance
    smoothed to r = (|x - centre|^2 + core^2)^(1/2). A complex problem gets each and its conjugate, and a real one
    the real and imaginary parts. A label is (component, centre's index, which of the two).

    Args:
        wavenumber: k, in the mesh's units.
        centres: points, indexed [point, axis].
        core: the smoothing length, by default 1 / k.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if a centre is not finite, or `wavenumber` or `core` is not a positive number.
    """

    name = "fundamental solutions"

    def __init__(
        self,
        wavenumber: float,
        centres: ArrayLike,
        core: float | None = None,
        *,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(name=name, cost=cost)
        self._wavenumber = real_in("wavenumber", wavenumber, 0, open_below=True)
        self._centres = finite_array("centres", centres)
        self._core = 1 / self._wavenumber if core is None else real_in("core", core, 0, open_below=True)

    def proposal(self, problem: Problem) -> Proposal:
        components, blocks = frames(problem), []
        low, sides = bounding_box(components[0].nodes.mesh())
        centres = as_points("centres", self._centres, len(low))
        if not sides.all():
            raise ValueError("fundamental solutions need a mesh that is not flat")
        for frame in components:
            squares = (((low + frame.points * sides)[:, None] - centres) ** 2).sum(axis=2)
            waves = _outgoing(self._wavenumber * np.sqrt(squares + self._core**2), len(low))
            waves *= np.prod([mode_table(*axis, 1) for axis in zip(frame.points.T, frame.fixed, strict=True)], axis=0)
            pair = (waves, waves.conj()) if problem.unknowns.is_complex else (waves.real, waves.imag)
            blocks.append(frame.embedding @ np.stack(pair, axis=2).reshape(len(waves), 2 * len(centres)))
        return self.offer(DensePool(problem.comm, np.hstack(blocks)), np.ndindex(len(blocks), len(centres), 2))


def _outgoing(phases: NDArray, dimension: int) -> NDArray:
    if dimension == 2:
        return scipy.special.hankel1(0, phases)
    return np.exp(1j * phases) / (phases if dimension == 3 else 1)
