"""The geometry of a mesh whose nodes are to be moved, as arrays, and what a move does to the functions on it."""

from functools import cached_property
from itertools import combinations, product
from math import factorial, prod
from typing import NamedTuple

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from finat.physically_mapped import NeedsCoordinateMappingElement
from numpy.typing import NDArray

from .cells import cell_nodes_with_ghosts, owned_cells
from .forms import Expression
from .spaces import FunctionSpace, discontinuous, finat_element, scalar_element, shaped_space
from .values import function_of, on_nodes, set_on_cells, set_on_nodes, values_of


class Places(NamedTuple):
    """Cells or facets that this rank owns, indexed [place, side]: the cells there, and the facet's number in each."""

    cells: NDArray
    facets: NDArray | None = None

    def only(self, chosen: NDArray) -> "Places":
        return Places(self.cells[chosen], None if self.facets is None else self.facets[chosen])


class CellGeometry:
    """A *nodal* array is indexed [cell, node of the coordinates, ...], and has the ghost cells too.

    A cell's Jacobian determinant is a polynomial. Its values at the `points` of the reference cell give its Bernstein
    coefficients, through `to_bernstein`.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        if mesh.extruded or mesh.geometric_dimension != mesh.topological_dimension:
            raise ValueError("a deformation cannot move an extruded or immersed mesh")
        space = mesh.coordinates.function_space()
        self.mesh, self.dimension, self.owned = mesh, mesh.geometric_dimension, owned_cells(mesh)
        self.element, self._basis = scalar_element(space), finat_element(space)
        self.degree, self._is_simplex = self.element.degree(), mesh.ufl_cell().is_simplex
        self._cell, self.is_affine = self._basis.cell, self._is_simplex and self.degree == 1
        self.is_hexahedral = self.dimension == 3 and not self._is_simplex
        self.nodes = self.nodal(mesh.coordinates)
        order = self.dimension * self.degree - (self.dimension if self._is_simplex else 1)
        self.points = self._lattice(order) / max(order, 1)
        # Then the Jacobian is linear or multilinear, and lies among its values at the points.
        self.has_plain_jacobian = self.degree <= (2 if self._is_simplex else 1)
        self.to_bernstein = np.linalg.inv(self._bernstein(order))

    def nodal(self, function: fd.Function) -> NDArray:
        """Of a Function with the coordinates' nodes, and any number of components."""
        space = function.function_space()
        return on_nodes(function, ghosts=True).reshape(-1, space.block_size)[cell_nodes_with_ghosts(space)]

    def jacobians(self, nodes: NDArray, points: NDArray) -> NDArray:
        """The derivatives of some cells' nodal array on the reference cell, indexed [cell, point, entry, axis]."""
        return np.einsum("cne,pna->cpea", nodes - nodes[:, :1], self._slopes(points), optimize=True)

    def basis_gradients(self, cells: NDArray | slice, points: NDArray) -> NDArray:
        """Indexed [cell, point, node, axis]."""
        return self._slopes(points) @ np.linalg.inv(self.jacobians(self.nodes[cells], points))

    def tangent_gradients(self, cells: NDArray) -> NDArray:
        """The same at the `points`, as if each cell were affine with the Jacobian of its centre."""
        centre = self.points.mean(axis=0)[None]
        return self._slopes(self.points) @ np.linalg.inv(self.jacobians(self.nodes[cells], centre))

    @cached_property
    def at_vertices(self) -> NDArray:
        """The basis, indexed [vertex, node]."""
        return self._values(np.array(self._cell.get_vertices())).round(12)

    def vertex_pairs(self, *, edges_only: bool) -> list[tuple[int, int]]:
        edges = [(int(a), int(b)) for a, b in self._cell.get_topology()[1].values()]
        return edges if edges_only else list(combinations(range(len(self.at_vertices)), 2))

    def places(self, integral_type: str, markers: object) -> Places:
        """Those that an integral is over."""
        if integral_type not in ("cell", "exterior_facet", "interior_facet"):
            raise ValueError(f"a deformation cannot move an integral of the type {integral_type!r}")
        chosen = self.mesh.measure_set(integral_type, markers)
        numbers = chosen.indices[: chosen.size] if hasattr(chosen, "superset") else np.arange(chosen.size)
        if integral_type == "cell":
            return Places(numbers[:, None])
        facets, sides = (
            (self.mesh.exterior_facets, 1) if "exterior" in integral_type else (self.mesh.interior_facets, 2)
        )
        both = facets.facet_cell, facets.local_facet_dat.data_ro_with_halos
        return Places(*(np.reshape(part, (-1, sides))[numbers].astype(int) for part in both))

    def sampled(self, nodal: NDArray, places: Places) -> NDArray:
        """Values that determine the functions on the places, indexed [place, sample, entry]."""
        if places.facets is None:
            return nodal[places.cells[:, 0]]
        return self._on_facets[places.facets[:, 0]] @ nodal[places.cells[:, 0]]

    def normals(self, places: Places) -> NDArray:
        """Of facets, at their centres, pointing out of their first cells."""
        assert places.facets is not None
        cells, facets, found = places.cells[:, 0], places.facets[:, 0], np.zeros((len(places.cells), self.dimension))
        for facet, (outward, points) in enumerate(self._facets):
            jacobians = self.jacobians(self.nodes[cells[facets == facet]], points.mean(axis=0)[None])[:, 0]
            found[facets == facet] = outward @ np.linalg.inv(jacobians)
        return found / np.linalg.norm(found, axis=1, keepdims=True)

    def cellwise(self, values: NDArray) -> fd.Function:
        """The Function that is constant on each cell, from values indexed [cell, ...]."""
        function = fd.Function(shaped_space(self.mesh, discontinuous(self.mesh, 0), values.shape[1:]))
        set_on_cells(function, values[: self.owned, None].reshape(self.owned, 1, *on_nodes(function).shape[1:]))
        return function

    def broken(self, shape: tuple[int, ...]) -> FunctionSpace:
        """With the coordinates' nodes, of which each cell has its own."""
        element = self.element
        if self.is_hexahedral:
            element = finat.ufl.FiniteElement("DQ", element.cell, self.degree, variant="equispaced")
        elif element.sobolev_space == ufl.H1:
            element = finat.ufl.BrokenElement(element)
        return shaped_space(self.mesh, element, shape)

    @cached_property
    def symbolic_basis(self) -> fd.Function:
        """With an entry for each node of a cell."""
        basis = fd.Function(self.broken(self.nodes.shape[1:2]))
        set_on_cells(basis, np.eye(self.nodes.shape[1]))
        return basis

    @cached_property
    def symbolic_gradients(self) -> Expression:
        """Of the basis, indexed [node, axis]."""
        if self.is_affine:
            return self.cellwise(self.basis_gradients(slice(None), self.points)[:, 0])
        return ufl.grad(self.symbolic_basis)

    def indicator(self, places: Places) -> Expression:
        """1 on the places, and 0 on the others of their kind."""
        if places.facets is None:
            return self.cellwise(1.0 * np.isin(np.arange(self.owned), places.cells))
        # Hexahedra have no traces, so there a facet's bubble marks it, at all of Gauss's points.
        has_traces = not self.is_hexahedral
        space = fd.FunctionSpace(self.mesh, *(("HDiv Trace", 0) if has_traces else ("Q", 2)))
        own = np.array([nodes[0] for _, nodes in sorted(space.finat_element.entity_dofs()[self.dimension - 1].items())])
        marked = cell_nodes_with_ghosts(space)[places.cells[:, 0], own[places.facets[:, 0]]]
        marker = fd.Function(space)
        set_on_nodes(marker, np.isin(np.arange(len(on_nodes(marker))), marked))
        found = marker if has_traces else ufl.conditional(marker > 1e-12, 1, 0)
        return found("+") if places.cells.shape[1] == 2 else found

    @cached_property
    def _facets(self) -> list[tuple[NDArray, NDArray]]:
        """The outward normal of each facet of the reference cell, and a lattice on it."""
        lattice, found = self._lattice(self.degree) / self.degree, []
        for facet in sorted(self._cell.get_topology()[self.dimension - 1]):
            heights = lattice @ (outward := self._cell.compute_reference_normal(self.dimension - 1, facet))
            found.append((outward, lattice[np.isclose(heights, heights.max())]))
        return found

    @cached_property
    def _on_facets(self) -> NDArray:
        return np.array([self._values(points) for _, points in self._facets])

    def _values(self, points: NDArray) -> NDArray:
        return self._derivatives(points, (0,) * self.dimension).T

    def _slopes(self, points: NDArray) -> NDArray:
        return np.array([self._derivatives(points, tuple(unit)) for unit in np.eye(self.dimension, dtype=int)]).T

    def _derivatives(self, points: NDArray, orders: tuple[int, ...]) -> NDArray:
        """Of the basis, indexed [node, point]. FIAT has no element for a hexahedron, only for its three intervals."""
        if not self.is_hexahedral:
            return self._basis.fiat_equivalent.tabulate(1, points)[orders]
        factors = enumerate(zip(self._basis.product.factors, orders, strict=True))
        tables = [own.fiat_equivalent.tabulate(1, points[:, [axis]])[order,] for axis, (own, order) in factors]
        return np.einsum("ip,jp,kp->ijkp", *tables).reshape(-1, len(points))

    def _lattice(self, order: int) -> NDArray:
        steps = np.array(list(product(range(order + 1), repeat=self.dimension)))
        return steps[steps.sum(axis=1) <= order] if self._is_simplex else steps

    def _bernstein(self, order: int) -> NDArray:
        """At the points, indexed [point, polynomial]. A box is a product of intervals."""
        table, powers = np.ones((len(self.points),) * 2), self._lattice(order)
        for axes in [list(range(self.dimension))] if self._is_simplex else [[a] for a in range(self.dimension)]:
            shares = np.column_stack([self.points[:, axes], 1 - self.points[:, axes].sum(axis=1)])
            counts = np.column_stack([powers[:, axes], order - powers[:, axes].sum(axis=1)])
            ways = [factorial(order) / prod(map(factorial, own)) for own in counts]
            table *= np.prod(shares[:, None] ** counts, axis=2) * ways
        return table


def pullback_of(field: FunctionSpace) -> ufl.pullback.AbstractPullback:
    """How a field's values follow a cell's Jacobian, when its unknowns stay as they are."""
    element = finat_element(field)
    parts = getattr(element, "elements", [element])  # of an enriched element
    if any(isinstance(part, NeedsCoordinateMappingElement) for part in parts):
        raise ValueError(
            f"a deformation cannot move the element {field.ufl_element().family()}, whose basis depends on the shape "
            "of each cell"
        )
    own = scalar_element(field).pullback
    return own if own.is_identity else field.ufl_element().pullback


def on_moved_mesh(function: fd.Function, nodes: NDArray) -> fd.Function:
    """The same unknowns on a new mesh, with its owned nodes at these points."""
    space = function.function_space()
    mesh = fd.Mesh(function_of(space[0].mesh().coordinates.function_space(), nodes.ravel()))
    moved = function_of(space.reconstruct(mesh=mesh), values_of(function))
    moved.rename(function.name())
    return moved
