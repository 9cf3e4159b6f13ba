"""Label each node by where its streamline comes in: the inverse of the flow map, with an estimate of its error."""

import itertools
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.spatial
from mpi4py import MPI
from numpy.typing import NDArray

from ..fem.cells import cell_nodes_with_ghosts, point_keys
from ..fem.sampling import node_coordinates, periods
from ..fem.spaces import FunctionSpace, boundary_nodes, is_function_space, node_count
from ..fem.values import function_of
from ..linalg.blocks import chunks
from ..linalg.parallel import global_max, shared_failure
from ..support.arguments import real_in, whole_at_least
from .streamlines import ENTERS_ELSEWHERE, RECIRCULATES, STAGNATES, Streamlines
from .tracing import LEAST_TOLERANCE, GivenVelocity

MAX_STATIONS = 2_000_000
_SAMPLES = 256
_WIDEST = 4.0  # in spacings; a node in a wider simplex is traced itself
_NUDGE = 1e-9  # towards a cell's centre, so that a node on a wall without slip still has a streamline
_FAULTS = {
    RECIRCULATES: "recirculates",
    STAGNATES: "stagnates",
    ENTERS_ELSEWHERE: "does not come from the inflow face",
}


@dataclass(frozen=True)
class Characteristics:
    """Coordinates that follow a flow. Made by `characteristics`.

    Attributes:
        labels: the other coordinates of the place where a node's streamline crosses the inflow face, in the mesh's
            units. There is one Function in 2D, and two in 3D.
        distance: the streamline's length from there, in the unit bounding box.
        inflow: that face, as (axis, 0 for its low or 1 for its high side).
        error: an estimate, in the mesh's units: the largest difference, on a sample of nodes, from labels that are
            traced back with a tighter tolerance.
    """

    labels: list[fd.Function]
    distance: fd.Function
    inflow: tuple[int, int]
    error: float


def characteristics(
    space: FunctionSpace,
    velocity: GivenVelocity,
    labels: int | None = 65,
    *,
    tol: float = 1e-7,
    inflow: tuple[int, int] | None = None,
) -> Characteristics:
    """Coordinates s that are constant along a steady flow: velocity . grad s = 0, with s = x on the inflow face.

    Args:
        space: a scalar Lagrange space in 2D or 3D, on a mesh that is not extruded, immersed or periodic.
        velocity: as in `flow_map`.
        labels: the number of streamlines to a side of the inflow, at least 2. Nodes are interpolated between them, to
            second order. With None every node is traced back itself.
        tol: the error of one step along a streamline, relative to the bounding box, from 1e-11 to 1.
        inflow: a face of that box, as (axis, 0 for its low or 1 for its high side). The default has the most influx.

    Returns:
        The labels and the distance along the flow, as Functions of the space.

    Raises:
        ValueError: if the flow recirculates, stagnates or enters by another face, so that a node has no label. Also
            if the space is not as above, a number is out of its range, or labels ** dimension passes 2,000,000.
        TypeError: if `space` is no function space, or the velocity is of none of its kinds.
    """
    _require_scalar_lagrange(space)
    mesh, tol = space.mesh(), real_in("tol", tol, 100 * LEAST_TOLERANCE, 1)
    dimension = mesh.geometric_dimension
    if inflow is not None and (inflow := tuple(np.ravel(inflow).tolist())) not in list(np.ndindex(dimension, 2)):
        raise ValueError(f"inflow must be (axis, side), with an axis below {dimension} and a side of 0 or 1")
    if labels is not None and whole_at_least("labels", labels, 2) ** dimension > MAX_STATIONS:
        raise ValueError(f"{labels} labels would put more than {MAX_STATIONS:,} stations on the streamlines")
    places, owned = node_coordinates(space), node_count(space)
    flow = Streamlines(mesh, velocity, places[:owned], inflow)
    nodes = _Nodes(space, flow, places)

    sample = _sample(mesh.comm, places[:owned])
    exact = nodes.trace(sample, tol / 100)
    found = np.full((owned, dimension), np.nan)
    if labels is not None:
        found = _interpolate(flow, nodes.points, np.vstack(mesh.comm.allgather(exact)), labels, tol)
    missing = np.flatnonzero(np.isnan(found[:, 0]))
    found[missing] = nodes.trace(missing, tol)

    error = global_max(mesh.comm, np.abs(flow.physical(found[sample, 1:]) - flow.physical(exact[:, 1:])))
    distance, *across = (function_of(space, values) for values in (found[:, 0], *flow.physical(found[:, 1:]).T))
    return Characteristics(across, distance, flow.inflow, error)


def _require_scalar_lagrange(space: FunctionSpace) -> None:
    if not is_function_space(space):
        raise TypeError(f"expected a function space, got {type(space).__name__}")
    if len(space) > 1 or space.value_shape or space.ufl_element().family() not in ("Lagrange", "Q"):
        raise ValueError("characteristic coordinates need a scalar Lagrange space on a mesh that is not extruded")
    mesh = space.mesh()
    if mesh.extruded or not 2 <= mesh.geometric_dimension == mesh.topological_dimension or periods(mesh).any():
        raise ValueError(
            "characteristic coordinates need a mesh in 2D or 3D that is not extruded, immersed or periodic"
        )


class _Nodes:
    """The owned nodes in the flow's box. Construction refuses a flow that stands still inside the mesh."""

    def __init__(self, space: FunctionSpace, flow: Streamlines, places: NDArray) -> None:
        self._flow, cells, owned = flow, cell_nodes_with_ghosts(space), node_count(space)
        unit, centres = flow.to_box(places), np.zeros(places.shape)
        # The cell is picked by its place, so that it is the same on any partition.
        cells = cells[np.lexsort(unit[cells].mean(axis=1).round(9).T)]
        centres[cells] = unit[cells].mean(axis=1, keepdims=True)
        self._centres, self.points = centres[:owned], (unit + _NUDGE * (centres - unit))[:owned]
        inside = ~np.isin(np.arange(owned), boundary_nodes(space))
        self._refuse(np.arange(owned), STAGNATES * (flow.is_still & inside))

    def trace(self, members: NDArray, tol: float) -> NDArray:
        found, comm = np.zeros((len(members), self.points.shape[1])), self._flow.comm
        for part in chunks(comm.allreduce(len(members), MPI.MAX), 4096):
            rows, faults = self._flow.upstream(self.points[members[part]], tol)
            # A node on a wall or a separatrix may run into a corner that the flow beside it passes.
            again = members[part][faults > 0]
            rows[faults > 0], faults = self._flow.upstream(self._centres[again], tol)
            self._refuse(again, faults)
            found[part] = rows
        return found

    def _refuse(self, members: NDArray, faults: NDArray) -> None:
        with shared_failure(self._flow.comm):
            if faults.any():
                fault = faults[faults > 0].min()
                place = self._flow.from_box(self.points[members[faults == fault]])[0].round(6).tolist()
                raise ValueError(f"the flow {_FAULTS[fault]} at {place}, so that point has no inflow label")


def _sample(comm: MPI.Intracomm, places: NDArray) -> NDArray:
    """This rank's part of a random sample that is the same on any partition."""
    keys = point_keys(places.round(12))
    lowest = np.sort(np.concatenate(comm.allgather(np.sort(keys)[:_SAMPLES])))[:_SAMPLES]
    return np.flatnonzero(keys <= lowest[-1])


def _interpolate(flow: Streamlines, points: NDArray, known: NDArray, count: int, tol: float) -> NDArray:
    """Rows as `upstream` gives them, linear between the stations, and NaN where those are too far apart."""
    low, high = known[:, 1:].min(axis=0), known[:, 1:].max(axis=0)
    lines = np.linspace(low - 0.02, high + 0.02, count).T
    labels, spacing = np.array(list(itertools.product(*lines))), float(np.max(lines[:, 1] - lines[:, 0]))
    length = 1.02 * known[:, 0].max() + 2 * spacing
    spacing = max(spacing, len(labels) * length / MAX_STATIONS)
    stations, rows = flow.downstream(labels, spacing, length, tol)
    near = np.abs(stations - 0.5).max(axis=1) <= 0.5 + _WIDEST * spacing
    # Stations form near-squares, and without a slant rounding would choose their diagonals.
    slant = np.eye(points.shape[1]) + 0.013 * np.tri(points.shape[1], k=-1)
    try:
        net = scipy.spatial.Delaunay(stations[near] @ slant)
    except (scipy.spatial.QhullError, ValueError):  # too few streamlines to span the box
        return np.full(points.shape, np.nan)
    homes = net.find_simplex(points @ slant)
    corners, rows = stations[near][net.simplices[homes]], rows[near][net.simplices[homes]]
    weights = np.einsum("pij,pj->pi", net.transform[homes, :-1], points @ slant - net.transform[homes, -1])
    found = np.einsum("pc,pcv->pv", np.column_stack([weights, 1 - weights.sum(axis=1)]), rows)
    widths = np.maximum(np.ptp(corners, axis=1), np.ptp(rows, axis=1)).max(axis=1)
    return np.where(((homes >= 0) & (widths <= _WIDEST * spacing))[:, None], found, np.nan)
