"""The graph-residual majorant by a lifting that is linear in time along each streamline of each cell."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from numpy.polynomial.polynomial import polyvander
from numpy.typing import NDArray
from scipy.special import exprel, roots_sh_legendre

from ..fem.spaces import nodes_of
from ..linalg.blocks import chunks
from ..linalg.dense import ratio
from ..linalg.parallel import all_reduce
from ..support.arguments import whole_at_least
from .cell_data import CellData
from .polynomials import Polynomials
from .transport import Forcing, Inflow, Transport

# A point is (xi, eta) in the unit square. Edge 2 * axis + side lies where that coordinate equals the side.
_EDGES = [(axis, side) for axis in (0, 1) for side in (0, 1)]
# A tube is the streamlines that enter a cell through a piece of an edge. These are the cells, and the pieces' two ends.
_Tubes = tuple[NDArray, NDArray, NDArray]


class Estimate(NamedTuple):
    """A majorant as quadrature gives it, which is therefore no bound. Made by `characteristic_majorant`.

    Attributes:
        value: the estimate of the bound on the residual's dual norm.
        area_defect: the relative error of the same quadrature in the domain's area.
    """

    value: float
    area_defect: float


def characteristic_majorant(
    transport: Transport, u: fd.Function, source: Forcing = None, inflow: Inflow = None, *, order: int = 14
) -> Estimate:
    """Estimate a bound on the residual's dual norm, by the sharper relative of `graph_majorant`.

    It integrates |R|^2 <= |f - A l|^2 + |l - u|^2 for the lifting l that is linear in time along each streamline of
    each cell. The quadrature is not exact, so compare two orders. With edgewise traces the integral is infinite, and
    the estimate grows with the order.

    Args:
        transport: on parallelograms, with a lowest-order Raviart-Thomas velocity that has no divergence.
        u, source, inflow: as in `graph_majorant`.
        order: the number of Gauss points across each tube of streamlines, and along it.

    Returns:
        The estimate, with a check on its quadrature.

    Raises:
        ValueError: if the mesh or the velocity is of another kind, the flow stagnates in a cell, or `u` or the data are
            not as `graph_majorant` needs them.
    """
    if transport.mesh.ufl_cell().is_simplex:
        raise ValueError("the characteristic lifting needs a mesh of quadrilaterals")
    order = whole_at_least("order", order, 1)
    data = CellData.of(transport, u, source, inflow)
    speeds = _edge_speeds(data)
    sums = np.zeros(2)
    for edge in _EDGES:
        cells, low, high = _tubes(speeds, *edge)
        for part in chunks(len(cells), 1024):
            sums += _integrate(data, speeds, edge, (cells[part], low[part], high[part]), order)
    squared, area, exact_area = all_reduce(data.cells.comm, [*sums, data.cells.volumes.sum()])
    if not np.isfinite(squared) or data.cells.largest(np.abs(speeds).max(axis=(1, 2)) == 0):
        raise ValueError("the flow stagnates in a cell, so its streamlines do not cover the domain")
    return Estimate(float(np.sqrt(squared)) + data.oscillation, float(abs(area / exact_area - 1)))


def _edge_speeds(data: CellData) -> NDArray:
    """The rate of each reference coordinate on its two edges, indexed [cell, axis, side]."""
    cells = data.cells
    rates = (cells.inverses @ cells.vertex_values(data.velocity, "the velocity")).reshape(-1, 2, 2, 2)
    rates = np.stack([rates[:, 0], rates[:, 1].swapaxes(1, 2)], axis=1)  # [cell, axis, side, end of the edge]
    speeds, sizes = rates.mean(axis=3), np.abs(rates).max(axis=(1, 2, 3))
    defects = np.ptp(rates, axis=3).max(axis=(1, 2)) + np.abs(np.diff(speeds).sum(axis=(1, 2)))
    if cells.largest(defects - 1e-7 * sizes) > 0:
        raise ValueError("the characteristic lifting needs a lowest-order Raviart-Thomas velocity without divergence")
    return np.where(np.abs(speeds) > 1e-13 * sizes[:, None, None], speeds, 0.0)


def _tubes(speeds: NDArray, axis: int, side: int) -> _Tubes:
    """Cut an inflow edge where its streamlines meet a corner or a saddle, so that each piece has one way out."""
    cells = np.flatnonzero(speeds[:, axis, side] * (1 - 2 * side) > 0)
    (near, far), (bottom, top) = speeds[cells, axis].T, speeds[cells, 1 - axis].T

    def stream(across: NDArray | int, along: NDArray | int) -> NDArray:
        return near * along - bottom * across + (far - near) * across * along

    saddle = np.clip([ratio(near, near - far), ratio(bottom, bottom - top)], 0, 1)
    levels = np.array([stream(1 - side, 0), stream(1 - side, 1), stream(*saddle)])
    cuts = np.clip((levels - stream(side, 0)) / speeds[cells, axis, side], 0, 1)
    ends = np.sort(np.vstack([np.zeros(len(cells)), cuts, np.ones(len(cells))]), axis=0)
    pieces, members = np.nonzero(np.diff(ends, axis=0) > 1e-12)
    return cells[members], ends[pieces, members], ends[pieces + 1, members]


def _integrate(data: CellData, speeds: NDArray, edge: tuple, tubes: _Tubes, order: int) -> tuple[float, float]:
    """The squared majorant and the area of some tubes. Each coordinate is an exponential of time."""
    (axis, side), (cells, low, high), (nodes, weights) = edge, tubes, roots_sh_legendre(order)
    start = np.full((2, len(cells), len(nodes)), float(side))  # [axis, tube, streamline]
    start[1 - axis] = low[:, None] + np.outer(high - low, nodes)
    first, second = speeds[cells].T[:, :, :, None]
    slope = second - first
    speed = first * (1 - start) + second * start
    exit_side, exit_speed = speed > 0, np.where(speed > 0, second, first)
    with np.errstate(all="ignore"):
        growth = np.log(exit_speed / speed)
        times = np.where(exit_speed * speed > 0, (exit_side - start) / (speed * exprel(growth)), np.inf)
        exit_axis, duration = times.argmin(axis=0), times.min(axis=0)
        elapsed = duration[:, :, None] * np.append(nodes, 1)
        path = start[..., None] + speed[..., None] * elapsed * exprel(slope[..., None] * elapsed)
    end, path = path[..., -1], path[..., :-1]

    entering = _on_edge(data.trace, cells, 2 * axis + side, start[1 - axis])
    leaving = np.zeros_like(entering)
    for number, (other, other_side) in enumerate(_EDGES):
        here = (exit_axis == other) & (exit_side[other] == other_side)
        leaving[here] = _on_edge(data.trace, cells, number, end[1 - other])[here]
    lifting = entering[:, :, None] + (leaving - entering)[:, :, None] * nodes
    source, reaction, u = (_inside(field, cells, path) for field in (data.source, data.reaction, data.u))
    squares = (source - reaction * lifting - ((leaving - entering) / duration)[:, :, None]) ** 2 + (lifting - u) ** 2
    flux = data.cells.volumes[cells] * np.abs(speeds[cells, axis, side]) * (high - low)
    areas = np.outer(flux, weights) * duration
    return float(np.sum(areas * (squares @ weights))), float(areas.sum())


def _on_edge(trace: Polynomials, cells: NDArray, edge: int, places: NDArray) -> NDArray:
    positions = nodes_of(trace.basis.element)
    axis, side = _EDGES[edge]
    members = np.flatnonzero(np.abs(positions[:, axis] - side) < 1e-12)
    powers = np.linalg.inv(polyvander(positions[members, 1 - axis], len(members) - 1))
    return np.einsum("tsk,tk->ts", polyvander(places, len(members) - 1), trace.values[cells, 0][:, members] @ powers.T)


def _inside(field: Polynomials, cells: NDArray, path: NDArray) -> NDArray:
    line = roots_sh_legendre(field.degree + 1)[0]
    grid = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
    values = (field.values[cells, 0] @ field.basis.at(grid)).reshape(len(cells), len(line), len(line))
    first, second = polyvander(path, field.degree) @ np.linalg.inv(polyvander(line, field.degree))
    return np.einsum("tsqi,tij,tsqj->tsq", first, values, second, optimize=True)
