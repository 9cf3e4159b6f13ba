"""A load's data: the polynomials that a flux can balance, and the oscillation that is left."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from ...cells import on_cells
from ...kfold import FunctionSpace
from ...unknowns import Loads, is_single
from .diffusion import Diffusion, Functional
from .integrands import VALUE, factor, integrals, polynomial_degree, vanishes, weighted


@dataclass(frozen=True)
class Data:
    """F(v) = (f, v) + (q, grad v) + (g, v) on the boundary.

    What `polynomial` leaves out is at most (oscillation + field_oscillation) |v| on each cell, and the second
    part is orthogonal to every polynomial field. `is_exact` says that no quadrature rule made an error.
    """

    polynomial: Functional
    oscillation: NDArray
    field_oscillation: NDArray
    is_exact: bool


def read_forms(loads: Loads) -> list[ufl.Form]:
    """The loads as forms that can be assembled again on another mesh."""
    forms = []
    for i, load in enumerate([loads] if is_single(loads) or getattr(loads, "ndim", 0) == 2 else loads):
        if not isinstance(load, ufl.Form):
            raise TypeError(
                f"load {i} must be a UFL form, got {type(load).__name__}: the majorant needs the PDE's data, "
                "which an assembled or point load has lost"
            )
        forms.append(_frozen(load) if isinstance(loads, Iterator) else load)
    return forms


def _frozen(form: ufl.Form) -> ufl.Form:
    """A generator may give its Constants and Functions new values for the next load."""
    constants = ufl.algorithms.analysis.extract_type(form, fd.Constant)
    copies = {c: fd.Constant(c.values().reshape(c.ufl_shape)) for c in constants}
    return ufl.replace(form, copies | {f: f.copy(deepcopy=True) for f in form.coefficients()})


class Projector:
    """Reads loads by quadrature rules of its own, whatever the forms ask for."""

    def __init__(self, diffusion: Diffusion) -> None:
        self._diffusion, mesh, tables = diffusion, diffusion.mesh, diffusion.reference
        self._sources = fd.FunctionSpace(mesh, "DG", tables.degree)
        self._fields = fd.VectorFunctionSpace(mesh, "DG", tables.degree + 1)
        self._fluxes = fd.FunctionSpace(mesh, "HDiv Trace", tables.degree)
        self._resistivity = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0))
        self._resistivity.dat.data_wo[self._resistivity.cell_node_map().values[:, 0]] = diffusion.resistivity
        # Poincare's constant on a convex cell (Payne and Weinberger), and with it a simplex's trace constant.
        self._poincare = diffusion.diameters / np.pi
        shape = diffusion.areas / diffusion.volumes[:, None] * (1 + 2 * np.pi / tables.dimension)
        self._trace = self._poincare[:, None] * np.sqrt(shape) * ~diffusion.dirichlet

    def __call__(self, load: ufl.Form, name: str, rule: int) -> Data:
        """`rule` is the quadrature degree for data that are not polynomials."""
        diffusion, tables, count = self._diffusion, self._diffusion.reference, len(self._poincare)
        shapes = (tables.source_size,), (tables.dimension, tables.size), (tables.dimension + 1, tables.facet_size)
        source, field, flux = (np.zeros((count, *shape), fd.utils.ScalarType) for shape in shapes)
        oscillation, field_oscillation, degrees = np.zeros(count), np.zeros(count), [0.0]
        for integral, space, datum in self._terms(load, name):
            degrees.append(polynomial_degree(datum))
            moments, remainder = self._project(integral, space, datum, degrees[-1], rule)
            if space is self._sources:
                source += moments
                oscillation += self._poincare * remainder[:, 0]
            elif space is self._fields:
                field += np.linalg.solve(diffusion.jacobians, moments.transpose(0, 2, 1))
                field_oscillation += remainder[:, 0]
            else:
                flux += moments.reshape(flux.shape)
                oscillation += (self._trace * remainder).sum(axis=1)
        return Data(Functional(source, field, flux), oscillation, field_oscillation, max(degrees) < math.inf)

    def _terms(self, load: ufl.Form, name: str) -> Iterator[tuple[ufl.Integral, FunctionSpace, Any]]:
        if all(vanishes(integral.integrand()) for integral in load.integrals()):
            return
        if len(load.arguments()) != 1:
            raise ValueError(f"{name} must be a linear form, but has {len(load.arguments())} arguments")
        (test,), dimension = load.arguments(), self._diffusion.reference.dimension
        if test.function_space() != self._diffusion.space:
            raise ValueError(f"{name} lives on another function space or mesh than the problem's")
        for integral in integrals(load, self._diffusion.mesh, name):
            value, *slopes = (factor(integral.integrand(), {test: pick}, dimension) for pick in range(VALUE, dimension))
            on_cells = [(self._sources, value), (self._fields, ufl.as_vector(slopes))]
            for space, datum in on_cells if integral.integral_type() == "cell" else [(self._fluxes, value)]:
                if not vanishes(datum):
                    yield integral, space, datum

    def _project(
        self, integral: ufl.Integral, space: FunctionSpace, datum: Any, degree: float, rule: int
    ) -> tuple[NDArray, NDArray]:
        """The integrals against the orthonormal basis, and the norms of the rest on each cell or facet."""
        diffusion, element, kept = self._diffusion, space.finat_element, space.ufl_element().degree()
        if space is self._fluxes:
            basis = diffusion.reference.trace_coefficients(element.fiat_equivalent)
            pieces, measures = diffusion.facets, np.repeat(diffusion.areas, diffusion.reference.facet_size, axis=1)
        else:
            basis = diffusion.reference.coefficients(getattr(element, "base_element", element).fiat_equivalent)
            pieces, measures = diffusion.cells, diffusion.volumes[:, None]
        rule = rule if degree == math.inf else 2 * int(max(degree, kept))
        inverse = np.linalg.inv(basis)
        nodal = on_cells(fd.assemble(weighted(integral, ufl.inner(datum, fd.TestFunction(space)), rule)))
        moments = np.einsum("ij,cj...->ci...", inverse, nodal, optimize=True)
        if degree <= kept:
            return moments, np.zeros(pieces.cell_node_map().values.shape)
        projection = fd.Function(space)
        values = np.einsum("ij,ci...->cj...", inverse, (moments.T / measures.T).T, optimize=True)
        projection.dat.data_wo_with_halos[space.cell_node_map().values] = values
        rest = datum - projection
        square = ufl.inner(self._resistivity * rest if space is self._fields else rest, rest)
        squares = on_cells(fd.assemble(weighted(integral, ufl.inner(square, fd.TestFunction(pieces)), rule)))
        return moments, np.sqrt(np.abs(squares))
