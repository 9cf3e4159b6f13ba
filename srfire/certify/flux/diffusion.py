"""A diffusion problem cell by cell, pulled back to the reference simplex."""

from dataclasses import dataclass
from itertools import combinations
from math import factorial

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...fem.broken_forms import CellLayout
from ...fem.cells import cell_nodes
from ...fem.meshes.simplices import corners, jacobians
from ...fem.spaces import global_numbers, reference_element
from ...linalg.blocks import largest_entries
from ...linalg.definite import random_vectors
from ...linalg.parallel import global_min
from ...problem import Problem
from .assumptions import coefficients, dirichlet_facets, require_lagrange
from .reference import reference


@dataclass(frozen=True)
class Functional:
    """v -> the sum over cells of mean(source v + field . grad v) + the facets' mean(flux v), on the reference cell.

    The arrays hold coefficients in the bases of `Reference`, cell by cell.
    """

    source: NDArray
    field: NDArray
    flux: NDArray

    def __sub__(self, other: "Functional") -> "Functional":
        return Functional(self.source - other.source, self.field - other.field, self.flux - other.flux)


@dataclass(frozen=True)
class Sizes:
    """Of a functional's three parts on each cell. `field` is in the K^-1 norm, and `flux` has a column for each facet.

    The size of a source or a flux is its root mean square times the measure of its cell or facet.
    """

    source: NDArray
    field: NDArray
    flux: NDArray

    def __mul__(self, factor: float) -> "Sizes":
        return Sizes(factor * self.source, factor * self.field, factor * self.flux)


class Diffusion:
    """a(u, v) = (K grad u, grad v) + (c u, v) + (alpha u, v) on the boundary, with constants on each cell and facet."""

    def __init__(self, problem: Problem) -> None:
        if (forms := problem.system.forms) is None:
            raise ValueError("the majorant needs the PDE, and this problem is only a matrix")
        self.space = space = require_lagrange(problem)
        self.mesh = mesh = space.mesh()
        self.comm = problem.comm
        self.reference = reference(mesh.topological_dimension, space.ufl_element().degree())
        self.cells, self.facets = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "HDiv Trace", 0)
        self.facet_numbers = global_numbers(self.facets)[cell_nodes(self.facets)].astype(int)
        self._basis = self.reference.coefficients(reference_element(space))
        self._nodes, self._sides = CellLayout(space), CellLayout(self.facets)

        simplices = corners(mesh)
        self.jacobians = jacobians(simplices)
        self.volumes = np.abs(np.linalg.det(self.jacobians)) / factorial(mesh.topological_dimension)
        sides = jacobians(simplices[:, self.reference.facet_vertices].reshape(-1, *self.jacobians.shape[1:]))
        areas = np.sqrt(np.linalg.det(sides.transpose(0, 2, 1) @ sides)) / factorial(sides.shape[2])
        self.areas = areas.reshape(simplices.shape[:2])

        conductivity, self.reaction, self.robin = coefficients(forms.form)
        conductivity /= self.volumes[:, None, None]
        self.resistivity, self.strengths = np.linalg.inv(conductivity), np.trace(conductivity, axis1=1, axis2=2)
        self.contrasts = self.strengths / global_min(self.comm, self.strengths)
        # In this metric the norm of a field on the reference cell is the K^-1 norm of its Piola image.
        pulled_back = self.jacobians.transpose(0, 2, 1) @ self.resistivity @ self.jacobians
        self.metric = pulled_back / self.volumes[:, None, None]
        self.stiffness = np.linalg.inv(self.metric)
        edges = np.stack([simplices[:, i] - simplices[:, j] for i, j in combinations(range(simplices.shape[1]), 2)], 1)
        self.diameters = np.sqrt(((edges @ self.resistivity) * edges).sum(axis=2).max(axis=1))  # in the K^-1 norm
        # About the energy of a basis function on each cell.
        self.diagonal = np.trace(self.stiffness, axis1=1, axis2=2) + self.reaction + self.robin.sum(axis=1)
        self.dirichlet, self.dirichlet_misfits = dirichlet_facets(problem, forms.bcs)
        self._require_same_operator(problem)

    def zero(self) -> Functional:
        tables = self.reference
        shapes = (tables.source_size,), (tables.dimension, tables.size), (tables.dimension + 1, tables.facet_size)
        return Functional(*(np.zeros((len(self.volumes), *shape), PETSc.ScalarType) for shape in shapes))

    def on_cells(self, values: NDArray) -> NDArray:
        """From the owned unknowns to those of each owned cell."""
        return self._nodes.gather(values[:, None])[:, :, 0]

    def action(self, values: NDArray) -> Functional:
        """a(u, .) for the function with these owned unknowns."""
        tables, nodal = self.reference, self.on_cells(values)
        u = (nodal - nodal[:, :1]) @ self._basis  # so that a large offset costs the gradient no digits
        gradient = np.tensordot(u, tables.derivatives[:, : tables.source_size], (1, 1))
        u[:, 0] += nodal[:, 0]
        traces = np.tensordot(u, tables.traces[:, : tables.source_size], (1, 1))
        return Functional(self.reaction[:, None] * u, self.stiffness @ gradient, self.robin[:, :, None] * traces)

    def assemble(self, functional: Functional) -> NDArray:
        """Its values on the basis functions that this rank owns."""
        return self.sum_into_nodes(self._moments(functional) @ self._basis.T)

    def sum_into_nodes(self, by_cell: NDArray) -> NDArray:
        return self._nodes.scatter(np.broadcast_to(by_cell, self._nodes.slots.shape)[:, :, None])[:, 0]

    def as_sources(self, vector: NDArray) -> NDArray:
        """Sources that assemble to this vector."""
        return self.on_cells(vector / self._nodes.valences[:, 0]) @ np.linalg.inv(self._basis).T

    def sum_across_facets(self, by_side: NDArray) -> NDArray:
        """The sum over both sides of each facet, for each side. It is indexed [cell, facet] or [cell, facet, i]."""
        return self._sides.gather(self._sides.scatter(np.atleast_3d(by_side))).reshape(by_side.shape)

    def energies(self, values: NDArray) -> NDArray:
        """a(u, u) on each owned cell."""
        action = self.action(values)
        lower_order = [(action.source, self.reaction), (action.flux, self.robin)]
        masses = [(np.abs(part) ** 2).sum(axis=-1) / np.where(weight > 0, weight, 1) for part, weight in lower_order]
        return self.squared_norms(action.field) + masses[0] + masses[1].sum(axis=1)

    def squared_norms(self, field: NDArray) -> NDArray:
        return np.einsum("cin,cin->c", field.conj(), self.metric @ field).real

    def sizes(self, functional: Functional) -> Sizes:
        source, flux = (np.linalg.norm(part, axis=-1) for part in (functional.source, functional.flux))
        return Sizes(source, np.sqrt(self.squared_norms(functional.field)), flux)

    def nodal_norms(self, sizes: NDArray) -> NDArray:
        """About the largest energy norm on each cell of a function whose unknowns there have these sizes."""
        return np.sqrt(self.diagonal * self.reference.source_size) * sizes

    def _moments(self, functional: Functional) -> NDArray:
        tables, size = self.reference, self.reference.source_size
        from_field = np.tensordot(functional.field, tables.derivatives[:, :size], ((1, 2), (0, 2)))
        return functional.source + from_field + np.tensordot(functional.flux, tables.traces[:, :size], ((1, 2), (0, 2)))

    def _require_same_operator(self, problem: Problem) -> None:
        roots = np.sqrt(problem.operator.diagonal().real)
        vector = random_vectors(problem.operator, 1)[:, 0] / roots
        vector[problem.constraints.rows] = 0
        defect = (self.assemble(self.action(vector)) - problem.operator.apply(vector[:, None])[:, 0]) / roots
        defect[problem.constraints.rows] = 0
        if largest_entries(self.comm, defect[:, None])[0] > 1e-6:  # the geometry of a tiny cell has few digits
            raise ValueError(
                "the majorant needs the form integrated exactly: remove its quadrature degree, or raise it"
            )
