"""A diffusion problem cell by cell, pulled back to the reference simplex."""

from dataclasses import dataclass
from itertools import combinations
from math import factorial

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ...cells import Ghosts
from ...linalg.blocks import largest_entries
from ...linalg.definite import random_vectors
from ...meshes.simplices import corners, jacobians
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
        self.facet_numbers = self.facets.dof_dset.lgmap.indices[self.facets.cell_node_map().values].astype(int)
        self._basis = self.reference.coefficients(space.finat_element.fiat_equivalent)
        self._nodes, self._ghosts = space.cell_node_map().values, Ghosts(space)

        simplices = corners(mesh)
        self.jacobians = jacobians(simplices)
        self.volumes = np.abs(np.linalg.det(self.jacobians)) / factorial(mesh.topological_dimension)
        sides = jacobians(simplices[:, self.reference.facet_vertices].reshape(-1, *self.jacobians.shape[1:]))
        areas = np.sqrt(np.linalg.det(sides.transpose(0, 2, 1) @ sides)) / factorial(sides.shape[2])
        self.areas = areas.reshape(simplices.shape[:2])

        conductivity, self._reaction, self._robin = coefficients(forms.form)
        conductivity /= self.volumes[:, None, None]
        self.resistivity, self.strengths = np.linalg.inv(conductivity), np.trace(conductivity, axis1=1, axis2=2)
        # In this metric the norm of a field on the reference cell is the K^-1 norm of its Piola image.
        self.metric = (
            self.jacobians.transpose(0, 2, 1) @ self.resistivity @ self.jacobians / self.volumes[:, None, None]
        )
        self._stiffness = np.linalg.inv(self.metric)
        edges = np.stack([simplices[:, i] - simplices[:, j] for i, j in combinations(range(simplices.shape[1]), 2)], 1)
        self.diameters = np.sqrt(((edges @ self.resistivity) * edges).sum(axis=2).max(axis=1))  # in the K^-1 norm
        self.dirichlet = dirichlet_facets(problem, forms.bcs)
        self._require_same_operator(problem)

    def action(self, values: NDArray) -> Functional:
        """a(u, .) for the function with these owned unknowns."""
        tables = self.reference
        u = self._ghosts.fill(values[:, None])[self._nodes, 0] @ self._basis
        gradient = np.tensordot(u, tables.derivatives[:, : tables.source_size], (1, 1))
        traces = np.tensordot(u, tables.traces[:, : tables.source_size], (1, 1))
        return Functional(self._reaction[:, None] * u, self._stiffness @ gradient, self._robin[:, :, None] * traces)

    def assemble(self, functional: Functional) -> NDArray:
        """Its values on the basis functions that this rank owns."""
        return self.sum_into_nodes(self._moments(functional) @ self._basis.T)

    def sum_into_nodes(self, by_cell: NDArray) -> NDArray:
        local = np.zeros(self._ghosts.local_size, np.result_type(by_cell, fd.utils.ScalarType))
        np.add.at(local, self._nodes, np.broadcast_to(by_cell, self._nodes.shape))
        return self._ghosts.sum_into_owners(local[:, None])[:, 0]

    def energies(self, values: NDArray) -> NDArray:
        """a(u, u) on each owned cell."""
        action = self.action(values)
        lower_order = [(action.source, self._reaction), (action.flux, self._robin)]
        masses = [(np.abs(part) ** 2).sum(axis=-1) / np.where(weight > 0, weight, 1) for part, weight in lower_order]
        return self.squared_norms(action.field) + masses[0] + masses[1].sum(axis=1)

    def squared_norms(self, field: NDArray) -> NDArray:
        return np.einsum("cin,cin->c", field.conj(), self.metric @ field).real

    def term_size(self, values: NDArray) -> float:
        """The size of the terms that cancel in a(u, v), which sets the rounding in it."""
        local = np.abs(self._ghosts.fill(values[:, None]))[self._nodes, 0].max(axis=1)
        sizes = np.trace(self._stiffness, axis1=1, axis2=2) + self._reaction + self._robin.sum(axis=1)
        return float(largest_entries(self.comm, (local * sizes)[:, None])[0])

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
