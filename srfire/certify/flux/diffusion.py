"""Recognise a diffusion problem in a form, and check all that the majorant assumes of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import factorial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from ...cells import Ghosts
from ...forms import constrained_rows
from ...geometry.energy import Energy
from ...kfold import FunctionSpace
from ...linalg.blocks import largest_entries
from ...linalg.definite import random_vectors
from ...linalg.parallel import anywhere
from ...meshes.simplices import corners, facets_in, jacobians, require_simplices
from ...problem import Problem
from .integrands import VALUE, factor, integrals, polynomial_degree, vanishes, weighted
from .reference import reference

_MISMATCH = 1e-10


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
        self.space = space = _lagrange_space(problem)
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

        conductivity, self._reaction, self._robin = self._coefficients(forms.form)
        self.resistivity, self.strengths = np.linalg.inv(conductivity), np.trace(conductivity, axis1=1, axis2=2)
        # In this metric the norm of a field on the reference cell is the K^-1 norm of its Piola image.
        self.metric = (
            self.jacobians.transpose(0, 2, 1) @ self.resistivity @ self.jacobians / self.volumes[:, None, None]
        )
        self._stiffness = np.linalg.inv(self.metric)
        edges = np.stack([simplices[:, i] - simplices[:, j] for i, j in combinations(range(simplices.shape[1]), 2)], 1)
        self.diameters = np.sqrt(((edges @ self.resistivity) * edges).sum(axis=2).max(axis=1))  # in the K^-1 norm
        self.dirichlet = self._dirichlet_facets(problem, forms.bcs)
        self._require_same_operator(problem)

    def on_cells(self, function: fd.Function | fd.Cofunction) -> NDArray:
        """The owned cells' unknowns, indexed [cell, node, ...]."""
        return function.dat.data_ro_with_halos[function.function_space().cell_node_map().values]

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

    def _coefficients(self, form: ufl.Form) -> tuple[NDArray, NDArray, NDArray]:
        """K, and the integrals of c and alpha over each cell and facet."""
        (test, trial), axes = form.arguments(), range(self.reference.dimension)
        tensors = fd.TensorFunctionSpace(self.mesh, "DG", 0)
        conductivity, reaction, robin = (
            np.zeros(shape) for shape in (self.jacobians.shape, len(self.areas), self.areas.shape)
        )
        for integral in integrals(form, self.mesh, "this form"):
            picks = product([VALUE, *axes], repeat=2)
            parts = {(i, j): factor(integral.integrand(), {test: i, trial: j}, len(axes)) for i, j in picks}
            if not all(vanishes(parts[i, VALUE]) and vanishes(parts[VALUE, i]) for i in axes):
                raise ValueError("the majorant is not valid for this form, which has first-order terms")
            if integral.integral_type() == "cell":
                matrix = ufl.as_matrix([[parts[i, j] for j in axes] for i in axes])
                conductivity += self._integrate(integral, matrix, tensors)[:, 0] / self.volumes[:, None, None]
                reaction += self._integrate(integral, parts[VALUE, VALUE], self.cells)[:, 0]
            else:
                robin += self._integrate(integral, parts[VALUE, VALUE], self.facets)
        skew = np.abs(conductivity - conductivity.transpose(0, 2, 1)).max(axis=(1, 2), initial=0)
        values = np.linalg.eigvalsh(conductivity)
        if anywhere(self.comm, np.any((values[:, 0] <= 0) | (skew > _MISMATCH * values[:, -1]))):
            raise ValueError(
                "the majorant needs a diffusion coefficient that is symmetric positive definite in every cell"
            )
        if anywhere(self.comm, np.any(reaction < 0) or np.any(robin < 0)):
            raise ValueError("the majorant is not valid for a negative reaction or Robin coefficient")
        return conductivity, reaction, robin

    def _integrate(self, integral: ufl.Integral, coefficient: Any, space: FunctionSpace) -> NDArray:
        if vanishes(coefficient):
            return self.on_cells(fd.Function(space)).real
        if polynomial_degree(coefficient) > 0:
            raise ValueError(
                "the majorant needs coefficients that are constant on each cell: "
                "interpolate them into the space DG 0, or give each material its own dx(marker)"
            )
        values = self.on_cells(fd.assemble(weighted(integral, ufl.inner(coefficient, fd.TestFunction(space)), 0)))
        if anywhere(self.comm, np.any(values.imag != 0)):
            raise ValueError("the majorant needs real coefficients")
        return values.real

    def _dirichlet_facets(self, problem: Problem, bcs: Sequence[fd.DirichletBC]) -> NDArray:
        on_facets = constrained_rows(self.space, [fd.DirichletBC(self.space, 0, bc.sub_domain) for bc in bcs])
        if anywhere(self.comm, not np.array_equal(on_facets, problem.constraints.rows)):
            raise ValueError("the majorant needs Dirichlet conditions on whole facets, and not on chosen nodes")
        for bc in bcs:
            _require_represented(bc, problem.unknowns.wrap(problem.lift))
        return facets_in(self.mesh, [bc.sub_domain for bc in bcs])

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


def _lagrange_space(problem: Problem) -> FunctionSpace:
    space = problem.function_space
    if not isinstance(problem.geometry, Energy):
        raise ValueError("the majorant bounds the energy error, so the problem must have no other geometry")
    if (
        len(space) > 1
        or space.value_shape
        or space.ufl_element().family() not in ("Lagrange", "Q", "TensorProductElement")
    ):
        raise ValueError(f"the majorant needs a scalar Lagrange space, and is not valid for {space.ufl_element()}")
    require_simplices(space.mesh(), "the majorant")
    if space.mesh().topological_dimension == 1 or space.finat_element.complex.is_macrocell():
        raise ValueError("the majorant needs one polynomial on each triangle or tetrahedron")
    return space


def _require_represented(bc: fd.DirichletBC, lift: fd.Function) -> None:
    """The error must vanish on the Dirichlet boundary."""
    data, space = ufl.as_ufl(bc._original_arg), lift.function_space()
    if vanishes(data) and not anywhere(space.comm, lift.dat.data_ro.any()):
        return
    # Data that vanish on the boundary do so only up to rounding, in the scale of their other values.
    values = np.append(lift.dat.data_ro, fd.Function(space).interpolate(data).dat.data_ro)
    size = largest_entries(space.comm, values[np.isfinite(values), None])[0]
    part = "everywhere" if "on_boundary" in bc.sub_domain else tuple(bc.sub_domain)
    boundary = fd.ds(part, domain=space.mesh(), degree=4 * space.ufl_element().degree() + 8)
    defect, length = (abs(fd.assemble(abs(f) ** 2 * boundary)) for f in (lift - data, fd.Constant(1)))
    if not defect <= (_MISMATCH * size) ** 2 * length:
        raise ValueError(
            "the majorant needs Dirichlet data that are continuous, and that the space holds exactly: "
            "interpolate them into one Function first, which then defines the PDE"
        )
