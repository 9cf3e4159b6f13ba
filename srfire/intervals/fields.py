"""Functions as polynomials in each cell's reference coordinates."""

from functools import cache, reduce
from itertools import pairwise, product
from math import factorial, perm, prod
from typing import TypeAlias

import finat
import firedrake as fd
import numpy as np
import ufl
from FIAT import create_quadrature
from numpy.typing import NDArray

from ..fem.spaces import finat_element
from ..fem.values import on_cells
from ..linalg.dense import EPSILON
from ..linalg.parallel import anywhere
from .interval import EVERYTHING, Interval

FinatElement: TypeAlias = finat.finiteelementbase.FiniteElementBase
TRACE = "HDiv Trace"
_INTERPOLATION_ULPS = 64  # assumed of Firedrake's interpolation of a polynomial, beside its largest value in the cell


class NotEnclosed(ValueError):
    """An expression holds something for which there is no enclosure."""


class NodalField:
    """A nodal Function, in the powers of the offset from the reference cell's `centre`.

    A Function of a trace space has another polynomial for each facet.
    """

    def __init__(self, function: fd.Function, *, is_interpolant: bool = False) -> None:
        space, values = function.function_space(), on_cells(function)
        self._values = values.reshape(*values.shape[:2], space.block_size)
        self.is_complex = np.iscomplexobj(values) and anywhere(space.comm, values.imag.any())
        self.is_trace, self._element = space.ufl_element().family() == TRACE, finat_element(space)
        self._degree, self._is_continuous = space.ufl_element().degree(), function.ufl_element() in ufl.H1
        self.centre = np.mean(self._element.cell.get_vertices(), axis=0)
        self._exponents, self._expansions = (_on_facets if self.is_trace else _in_cell)(self._element, self._degree)
        self._noise = _INTERPOLATION_ULPS * EPSILON * (is_interpolant or (self.is_trace and self._degree > 0))

    def has(self, derivative: tuple[int, ...]) -> bool:
        """Whether this derivative may be other than zero."""
        return derivative in self._exponents

    def values(self, cells: NDArray, facets: NDArray | None, component: int, part: str) -> NDArray:
        """The real or imaginary parts of the unknowns, indexed [node, piece]."""
        values = getattr(self._values[cells, :, component], part).T
        return self._at_facet_nodes(values, facets) if self.is_trace else values

    def terms(
        self, values: NDArray, facets: NDArray | None, derivative: tuple[int, ...]
    ) -> tuple[list[tuple[int, ...]], NDArray, NDArray]:
        """The exponents of a reference derivative, its coefficients [term, piece], and a bound on their rounding."""
        offsets = values - values[0]  # so that a large mean costs the variation no digits
        kept = [i for i, exponent in enumerate(self._exponents) if min(np.subtract(exponent, derivative)) >= 0]
        factors = np.array([prod(map(perm, self._exponents[i], derivative)) for i in kept])
        rows = factors[:, None] * self._expansions[:, kept]
        coefficients = np.einsum("ptn,np->tp", rows[facets], offsets) if self.is_trace else rows[0] @ offsets
        uncertain = 4 * self._degree**2 * EPSILON * np.abs(offsets) + self._noise * np.abs(values).max(axis=0)
        exponents = [tuple(np.subtract(self._exponents[i], derivative)) for i in kept]
        reaches = np.array([(1 - self.centre.min()) ** sum(exponent) for exponent in exponents])
        error = reaches @ np.abs(rows).max(axis=(0, 2)) * uncertain.sum(axis=0)
        if not any(derivative):
            coefficients[0] += values[0]
            error += EPSILON / 2 * np.abs(coefficients[0])
        return exponents, coefficients, error

    def limits(self, values: NDArray, facets: NDArray | None) -> Interval:
        """Exact where the function is constant, or linear between its values at the vertices."""
        if self._noise or self._degree > self._is_continuous:
            return EVERYTHING
        if facets is not None and self._degree:
            values = self._at_facet_nodes(values, facets)
        return Interval(values.min(axis=0), values.max(axis=0))

    def _at_facet_nodes(self, values: NDArray, facets: NDArray | None) -> NDArray:
        nodes = np.array(list(self._element.entity_closure_dofs()[len(self.centre) - 1].values()))
        return np.take_along_axis(values, nodes[facets].T, axis=0)


@cache
def _in_cell(element: FinatElement, degree: int) -> tuple[list[tuple[int, ...]], NDArray]:
    """The exponents, and the basis functions' Taylor coefficients at the centre, indexed [0, exponent, node]."""
    centre, is_simplex = np.mean(element.cell.get_vertices(), axis=0), element.cell.is_simplex()
    exponents = [e for e in product(range(degree + 1), repeat=len(centre)) if sum(e) <= degree or not is_simplex]
    return exponents, np.array([[tabulate(element, centre, e) / prod(map(factorial, e)) for e in exponents]])


@cache
def _on_facets(element: FinatElement, degree: int) -> tuple[list[tuple[int, ...]], NDArray]:
    """The same for a trace element on a simplex, indexed [facet, exponent, the facet's node], by an exact fit."""
    cell, top, expansions = element.cell, element.cell.get_spatial_dimension(), []
    exponents = [e for e in product(range(degree + 1), repeat=top) if sum(e) <= degree]
    points = np.array(create_quadrature(cell.construct_subelement(top - 1), 2 * degree, "canonical").get_points())
    for facet, nodes in element.entity_dofs()[top - 1].items():
        table = element.fiat_equivalent.tabulate(0, points, entity=(top - 1, facet))[(0,) * top][nodes]
        offsets = cell.get_entity_transform(top - 1, facet)(points) - np.mean(cell.get_vertices(), axis=0)
        expansions.append(np.linalg.lstsq(np.prod(offsets[:, None] ** np.array(exponents), axis=2), table.T, 1e-10)[0])
    return exponents, np.array(expansions)


def tabulate(element: FinatElement, point: NDArray, derivative: tuple[int, ...]) -> NDArray:
    """A derivative of each basis function of a FInAT element. FIAT has no product of three, so it is formed here."""
    element = getattr(element, "product", element)
    if not hasattr(element, "factors"):
        return element.fiat_equivalent.tabulate(sum(derivative), point[None])[derivative][:, 0]
    ends = np.cumsum([0] + [factor.cell.get_spatial_dimension() for factor in element.factors])
    parts = zip(element.factors, pairwise(ends), strict=True)
    return reduce(np.kron, (tabulate(factor, point[i:j], derivative[i:j]) for factor, (i, j) in parts))
