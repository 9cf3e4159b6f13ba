"""Prove a bound on an interpolant's error for all values in the box, so that no query need read the mesh.

At each point the error is a linear combination of the coefficient's values there and at the interpolant's points. Each
of those is a smooth function of the parameters, and so lies within a *remainder* of its polynomials on a Chebyshev
grid, which interval arithmetic bounds. The error's own polynomials are at most Lebesgue's constant times its largest
value on the grid. The grid grows as a power of the number of parameters, so this serves about three of them.
"""

import math
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.special import factorial

from ...intervals import Interval
from ...intervals.derivatives import taylor_sizes
from ...linalg.dense import EPSILON
from ...linalg.parallel import all_reduce
from ...runtime.defects import EnclosedError
from ...runtime.parameters import Box
from .empirical import Fit, Interpolator

MAX_NODES, _MAX_ORDER, _MOST_PANELS = 10_000, 32, 256
_MOST_PARAMETERS = 6
_PIECES, _CLUSTERS = 64, 256  # of the box and of the points, on which the derivatives are enclosed


class Grid(NamedTuple):
    """Its `nodes` are rows, which differ in some `columns`. The `remainder` is in the coefficient's units."""

    nodes: NDArray
    columns: list[int]
    lebesgue: float
    remainder: float


def grid_for(interpolator: Interpolator, remainder: float) -> Grid | None:
    """The coarsest that leaves no more, if the coefficient is smooth enough and has few enough parameters."""
    box, comm, steps = interpolator.part.box, interpolator.part.comm, interpolator.part.coefficient.formulas.steps
    columns = sorted(column for name, column, *_ in steps if name == "parameter" and column < box.size)
    if not 0 < len(columns) <= _MOST_PARAMETERS:
        return None
    axes, lebesgue, total = list[NDArray](), 1.0, 0.0
    counts, panels = np.arange(1, _MAX_ORDER + 1), np.arange(1.0, _MOST_PANELS + 1)[:, None]
    for column in columns:
        sizes = all_reduce(comm, _derivative_sizes(interpolator, box, columns, column), MPI.MAX)
        # With n nodes on each of p panels, a polynomial is off by at most 2 (2 p)^-n times the n-th Taylor coefficient.
        errors = 2 * lebesgue * sizes * (2 * panels) ** -counts
        costs = np.where(errors <= remainder / len(columns), panels * counts, np.inf)
        if costs.min() * math.prod(len(axis) for axis in axes) > MAX_NODES:
            return None
        best = np.unravel_index(costs.argmin(), costs.shape)
        axes.append(_nodes(panels=int(best[0]) + 1, count=(count := counts[best[1]])))
        total, lebesgue = total + errors[best], lebesgue * (1.01 + 2 / np.pi * np.log(count))
    return Grid(_rows_at(box, columns, axes), columns, lebesgue, 1.01 * total)  # the nodes are rounded


def enclosed(interpolator: Interpolator, fit: Fit, grid: Grid) -> EnclosedError:
    """An entry's *gain* is the most by which its interpolant amplifies the remainders at the interpolation points."""
    (error, _, reaches), box, comm = fit, interpolator.part.box, interpolator.part.comm
    amplitudes, (on_grid, gains) = error.amplitudes(grid.nodes), np.zeros((2, len(error.scales)))
    for strip in interpolator.part.strips(grid.nodes):
        on_grid = np.maximum(on_grid, error.misses(grid.nodes, amplitudes, strip).max(axis=(0, 2)))
        gains = np.maximum(gains, np.tensordot(reaches, np.abs(error.fields[:, :, strip]), 1).max(axis=1))
    on_grid, gains = all_reduce(comm, np.nan_to_num([on_grid, gains], nan=np.inf, posinf=np.inf), MPI.MAX)
    size = grid.lebesgue * np.abs(amplitudes).sum(axis=1).max()
    rounding = error.noise * size + 4 * EPSILON * size * gains.sum()
    is_held = np.isin(np.arange(box.size), grid.columns)
    low, high = np.where(is_held, box.from_unit(np.array([[0.0], [1.0]]) * np.ones(box.size)), [[-np.inf], [np.inf]])
    return EnclosedError(float((grid.lebesgue * on_grid + (1 + gains) * grid.remainder).sum() + rounding), low, high)


def _derivative_sizes(interpolator: Interpolator, box: Box, columns: list[int], along: int) -> NDArray:
    """The largest Taylor coefficient of each order at this rank's points, as the range runs from -1 to 1."""
    coefficient, clusters = interpolator.part.coefficient, interpolator.clusters.merged(_CLUSTERS)
    if not coefficient.points:
        return np.zeros(_MAX_ORDER)
    edges = np.linspace(0, 1, max(round(_PIECES ** (1 / len(columns))), 2) + 1)
    low, high = (_rows_at(box, columns, [ends] * len(columns)).T[:, :, None] for ends in (edges[:-1], edges[1:]))
    orders, half_width = np.arange(1, _MAX_ORDER + 1)[:, None, None], box.widths[along] / 2
    tail = high[along] * half_width**orders / factorial(orders) if box.is_log[along] else half_width * (orders == 1)
    ranges = [*map(Interval.rounded, low, high), *map(Interval, *clusters.ranges(coefficient.data))]
    sizes = taylor_sizes(coefficient.formulas, ranges, along, tail)
    return (sizes / clusters.ranges(interpolator.units.scales)[0][:, None, None, :]).max(axis=(0, 2, 3))


def _nodes(*, panels: int, count: int) -> NDArray:
    """Chebyshev's, on equal parts of the unit interval."""
    return np.add.outer(np.arange(panels), (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2).ravel() / panels


def _rows_at(box: Box, columns: list[int], axes: list[NDArray]) -> NDArray:
    """A product of points of the unit interval in some columns."""
    points = np.full((math.prod(map(len, axes)), box.size), 0.5)
    points[:, columns] = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1)).T
    return box.from_unit(points)
