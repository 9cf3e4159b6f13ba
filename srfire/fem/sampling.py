"""A field's values at any points, many at a time, and the places of a space's nodes."""

import firedrake as fd
import numpy as np
import scipy
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from ..linalg.parallel import all_reduce, anywhere
from .cells import cell_nodes_with_ghosts
from .forms import Expression
from .meshes.box import bounding_box
from .meshes.nesting import carry
from .meshes.triangulation import point_tree
from .spaces import FunctionSpace, discontinuous, reference_element, scalar_element

_HIGHEST_DEGREE = 6


def node_coordinates(nodes: FunctionSpace) -> NDArray:
    """Of a scalar space's nodes, ghosts included."""
    mesh = nodes.mesh()
    position = mesh.coordinates
    if scalar_element(position.function_space()) != nodes.ufl_element():
        position = fd.Function(fd.VectorFunctionSpace(mesh, nodes.ufl_element())).interpolate(
            fd.SpatialCoordinate(mesh)
        )
    return position.dat.data_ro_with_halos.real.reshape(-1, mesh.geometric_dimension)


def periods(mesh: fd.MeshGeometry) -> NDArray:
    """The length of each periodic side of the bounding box, and zero for the others."""
    sides = bounding_box(mesh)[1]
    if mesh.extruded or mesh.coordinates.ufl_element().degree() != 1:
        return 0 * sides
    # On a seam, two cells give one vertex places that are a period apart.
    vertices = cell_nodes_with_ghosts(fd.FunctionSpace(mesh, "CG", 1))
    places = _local_corners(mesh)
    one_place = np.zeros((vertices.max(initial=-1) + 1, len(sides)))
    one_place[vertices] = places
    gaps = all_reduce(mesh.comm, np.abs(places - one_place[vertices]).max(axis=(0, 1), initial=0), MPI.MAX)
    return np.where(gaps > (1 - 1e-9) * sides, sides, 0)


def _local_corners(mesh: fd.MeshGeometry) -> NDArray:
    """The coordinate nodes of the owned and the ghost cells, indexed [cell, node, axis]."""
    places = mesh.coordinates.dat.data_ro_with_halos.real.reshape(-1, mesh.geometric_dimension)
    return places[cell_nodes_with_ghosts(mesh.coordinates.function_space())]


def between(table: NDArray, points: NDArray) -> NDArray:
    """Multilinear interpolation in values on a grid of the unit box."""
    lines = [np.linspace(0, 1, count) for count in table.shape[: points.shape[1]]]
    return scipy.interpolate.RegularGridInterpolator(lines, table)(np.clip(points, 0, 1))


class Sampler:
    """A real Function or UFL expression, as one polynomial in each cell of the degree that UFL estimates.

    A point outside the mesh is wrapped where that is periodic, and otherwise takes a nearby value.
    """

    def __init__(self, expression: Expression, mesh: fd.MeshGeometry, name: str) -> None:
        expression = carry(expression, mesh)
        if mesh.extruded or mesh.geometric_dimension > mesh.topological_dimension:
            raise ValueError(f"{name} cannot be sampled on an extruded or immersed mesh")
        if not set(ufl.domain.extract_domains(expression)) <= {mesh}:
            raise ValueError(f"{name} lives on another mesh: interpolate it first")
        degree = ufl.algorithms.estimate_total_polynomial_degree(ufl.algorithms.expand_derivatives(expression))
        element = discontinuous(mesh, int(np.clip(np.max(degree), 1, _HIGHEST_DEGREE)))
        entries = ufl.as_vector([expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)])
        field = fd.Function(fd.VectorFunctionSpace(mesh, element, dim=len(entries))).interpolate(entries)
        values = field.dat.data_ro_with_halos.reshape(-1, len(entries))
        if anywhere(mesh.comm, not np.isfinite(values).all() or values.imag.any()):
            raise ValueError(f"{name} is not finite and real")
        nodes = fd.FunctionSpace(mesh, element)
        self._mesh, self._shape = mesh, expression.ufl_shape
        self._values = values.real[cell_nodes_with_ghosts(nodes)]
        self._element = reference_element(nodes)
        (self._low, self._sides), self._periods = bounding_box(mesh), periods(mesh)
        self._centres = point_tree(_local_corners(mesh).mean(axis=1))

    def __call__(self, points: NDArray) -> NDArray:
        """Collective. Each rank passes its own points, and every rank looks for all of them."""
        comm, offsets = self._mesh.comm, points - self._low
        inside = self._low + np.where(self._periods > 0, offsets % self._sides, np.clip(offsets, 0, self._sides))
        parts = comm.allgather(inside) if comm.size > 1 else [inside]
        start = sum(map(len, parts[: comm.rank]))
        return self._everywhere(np.concatenate(parts))[start : start + len(points)].reshape(len(points), *self._shape)

    def on_grid(self, cells: int) -> NDArray:
        """The values on a grid of the bounding box, indexed by its axes first, on every rank."""
        comm, shape = self._mesh.comm, (cells + 1,) * len(self._low)
        own = np.array_split(np.indices(shape).reshape(len(shape), -1).T, comm.size)[comm.rank]
        return np.concatenate(comm.allgather(self(self._low + own / cells * self._sides))).reshape(shape + self._shape)

    def _everywhere(self, points: NDArray) -> NDArray:
        values, distances = np.zeros((len(points), self._values.shape[2])), np.full(len(points), np.inf)
        if not len(points):
            return values
        cells, places, gaps = self._mesh.locate_cells_ref_coords_and_dists(points)
        if (found := cells >= 0).any():
            table = self._element.tabulate(0, places[found])[(0,) * points.shape[1]]
            values[found], distances[found] = np.einsum("np,pnv->pv", table, self._values[cells[found]]), gaps[found]
        nearest = all_reduce(self._mesh.comm, distances, MPI.MIN).copy()
        if (lost := np.isinf(nearest)).any():
            if len(self._values):
                distances[lost], cells = self._centres.query(points[lost])
                values[lost] = self._values[cells].mean(axis=1)
            nearest = all_reduce(self._mesh.comm, distances, MPI.MIN)
        holds = (distances == nearest)[:, None]
        sums = all_reduce(self._mesh.comm, np.hstack([values * holds, holds]))
        return sums[:, :-1] / sums[:, -1:]
