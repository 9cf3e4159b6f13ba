"""A load's data: polynomials that a flux can balance, the oscillation beyond them, and what is known only in size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives

from ...fem.cells import cell_nodes
from ...fem.forms import Expression
from ...fem.spaces import reference_element
from ...fem.unknowns import Loads, is_single
from ...fem.values import cell_constants, on_cells, set_on_nodes
from ...intervals import enclose, polynomial_degree
from ...linalg.parallel import anywhere
from .diffusion import Diffusion, Functional, Sizes
from .integrands import VALUE, factor, integrals, is_smooth_everywhere, vanishes, weighted

_EXTRA_ORDER = 3  # of the Taylor models over the elements, so that their remainders fall well below the error
_MAX_PIECES = 100_000


@dataclass
class LoadData:
    """F(v) = (f, v) + (q, grad v) + (g, v) on the boundary, as the sum of three parts.

    The `oscillation` is orthogonal to all polynomials like those of the first part. The `remainder` is what an
    enclosure leaves open, with the sizes `remainder_means` in L^1. It is zero for data that are polynomials.
    `accuracy` is the enclosures' relative remainder, or zero if no tighter tolerance would lessen it.
    """

    polynomial: Functional
    oscillation: Sizes
    remainder: Sizes
    remainder_means: Sizes
    accuracy: float = 0.0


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
    """Reads a polynomial by a rule that is exact for it, whatever its form asks for, and encloses any other datum.

    With `by_parts`, a smooth (q, grad v) is read as (-div q, v) + (q.n, v), which a strong reaction can weigh.
    """

    def __init__(self, diffusion: Diffusion, *, by_parts: bool) -> None:
        self._by_parts = by_parts
        self._diffusion, mesh, tables = diffusion, diffusion.mesh, diffusion.reference
        self._spaces = {
            "source": fd.FunctionSpace(mesh, "DG", tables.degree),
            "field": fd.VectorFunctionSpace(mesh, "DG", tables.degree + 1),
            "flux": fd.FunctionSpace(mesh, "HDiv Trace", tables.degree),
        }
        self._resistivity = cell_constants(fd.TensorFunctionSpace(mesh, "DG", 0), diffusion.resistivity)

    def __call__(self, load: ufl.Form, name: str, rtol: float) -> LoadData:
        """`rtol` is the tolerance of the enclosures."""
        diffusion, count = self._diffusion, len(self._diffusion.volumes)
        nothing = Sizes(np.zeros(count), np.zeros(count), np.zeros(diffusion.areas.shape))
        data = LoadData(diffusion.zero(), oscillation=nothing * 0, remainder=nothing * 0, remainder_means=nothing * 0)
        for integral, part, datum in self._terms(load, name):
            if (degree := polynomial_degree(datum, diffusion.mesh)) < math.inf:
                moments, oscillation = self._integrate(integral, part, datum, int(degree))
            else:
                moments, oscillation = self._enclose(integral, part, datum, rtol, data)
            if part == "field":
                moments = np.linalg.solve(diffusion.jacobians, moments)
            getattr(data.polynomial, part)[...] += moments
            getattr(data.oscillation, part)[...] += oscillation
        numbers = [*vars(data.polynomial).values(), *vars(data.oscillation).values(), *vars(data.remainder).values()]
        if anywhere(diffusion.comm, any(np.isnan(array).any() for array in numbers)):
            raise ValueError(f"{name} is not finite: it holds a NaN or an infinity")
        if anywhere(diffusion.comm, any(np.isinf(array).any() for array in numbers)):
            raise ValueError(
                f"{name} is not finite, or has a singularity that the majorant cannot prove square integrable: "
                "interpolate the datum first, which then defines the PDE"
            )
        return data

    def _terms(self, load: ufl.Form, name: str) -> Iterator[tuple[ufl.Integral, str, Expression]]:
        """Each datum, with the name of its part in a Functional."""
        if all(vanishes(integral.integrand()) for integral in load.integrals()):
            return
        if len(load.arguments()) != 1:
            raise ValueError(f"{name} must be a linear form, but has {len(load.arguments())} arguments")
        (test,), dimension = load.arguments(), self._diffusion.reference.dimension
        if test.function_space() != self._diffusion.space:
            raise ValueError(f"{name} lives on another function space or mesh than the problem's")
        for integral in integrals(load, self._diffusion.mesh, name):
            value, *slopes = (factor(integral.integrand(), {test: pick}, dimension) for pick in range(VALUE, dimension))
            field = ufl.as_vector(slopes)
            if integral.integral_type() != "cell":
                terms = [(integral, "flux", value)]
            elif self._by_parts and integral.subdomain_id() == "everywhere" and is_smooth_everywhere(field):
                mesh, boundary = self._diffusion.mesh, integral.reconstruct(integral_type="exterior_facet")
                divergence = expand_derivatives(ufl.div(field)) if ufl.domain.extract_domains(field) else 0
                outflow = ufl.dot(field, ufl.FacetNormal(mesh))
                terms = [(integral, "source", value - divergence), (boundary, "flux", outflow)]
            else:
                terms = [(integral, "source", value), (integral, "field", field)]
            yield from (term for term in terms if not vanishes(term[2]))

    def _integrate(
        self, integral: ufl.Integral, part: str, datum: Expression, degree: int
    ) -> tuple[NDArray, NDArray | float]:
        """The integrals against the orthonormal basis, and the size of the rest on each cell or facet."""
        diffusion, tables, space = self._diffusion, self._diffusion.reference, self._spaces[part]
        element, kept = reference_element(space), space.ufl_element().degree()
        if part == "flux":
            basis, measures = tables.trace_coefficients(element), diffusion.areas
        else:
            basis, measures = tables.coefficients(element), diffusion.volumes[:, None]
        rule, inverse = 2 * max(degree, kept), np.linalg.inv(basis)
        nodal = on_cells(fd.assemble(weighted(integral, ufl.inner(datum, fd.TestFunction(space)), rule)))
        moments = np.einsum("ij,cj...->c...i", inverse, nodal, optimize=True)
        shaped = moments.reshape(*measures.shape, tables.facet_size) if part == "flux" else moments
        if degree <= kept:
            return shaped, 0.0
        projection, means = fd.Function(space), (shaped.T / measures.T).T.reshape(moments.shape)
        values = np.einsum("ij,c...i->cj...", inverse, means, optimize=True)
        set_on_nodes(projection, values, cell_nodes(space))
        rest = datum - projection
        if part == "field":
            return shaped, np.sqrt(self._by_region(integral, ufl.inner(self._resistivity * rest, rest), rule))
        return shaped, np.sqrt(self._by_region(integral, ufl.inner(rest, rest), rule) * self._measures(part))

    def _enclose(
        self, integral: ufl.Integral, part: str, datum: Expression, rtol: float, data: LoadData
    ) -> tuple[NDArray, NDArray]:
        """The same for the model in an enclosure. Its remainder is added to `data`."""
        diffusion, tables, measures = self._diffusion, self._diffusion.reference, self._measures(part)
        where = self._by_region(integral, ufl.as_ufl(1), 0) > 0
        if part == "flux":
            where &= ~diffusion.dirichlet
        order, norm = tables.degree + _EXTRA_ORDER, 2 if part == "field" else 1
        found = enclose(datum, diffusion.mesh, where, order=order, norm=norm, rtol=rtol, max_pieces=_MAX_PIECES)
        data.accuracy = max(data.accuracy, found.accuracy * found.converged)
        basis = tables.facet if part == "flux" else tables.cell
        values, rests = found.project(tables.degree + (part == "field"), basis.points)
        moments = (basis.project(values).T * measures.T).T
        if part == "field":
            weakest = np.linalg.eigvalsh(diffusion.resistivity)[:, -1]
            data.remainder.field[...] += found.remainders(2) * np.sqrt(measures * weakest)
            return moments, np.sqrt(np.abs(measures * np.einsum("cij,cij->c", diffusion.resistivity, rests)))
        getattr(data.remainder, part)[...] += measures * found.remainders(2)
        getattr(data.remainder_means, part)[...] += measures * found.remainders(1)
        kept = tables.facet_size if part == "flux" else tables.source_size
        return moments[..., 0, :kept], measures * np.sqrt(rests[..., 0, 0])

    def _measures(self, part: str) -> NDArray:
        return self._diffusion.areas if part == "flux" else self._diffusion.volumes

    def _by_region(self, integral: ufl.Integral, integrand: Expression, rule: int) -> NDArray:
        """The integrals of something positive over each cell, or each of its facets."""
        is_cell = integral.integral_type() == "cell"
        test = fd.TestFunction(self._diffusion.cells if is_cell else self._diffusion.facets)
        integrals = np.abs(on_cells(fd.assemble(weighted(integral, ufl.inner(integrand, test), rule))))
        return integrals[:, 0] if is_cell else integrals
