"""Functions as polynomials in each cell's reference coordinates."""

from functools import cache, reduce
from itertools import pairwise, product
from math import factorial, perm, prod
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from ..cells import on_cells
from ..linalg.dense import EPSILON
from ..linalg.parallel import anywhere
from .interval import EVERYTHING, Interval

_INTERPOLATION_ULPS = 64  # assumed of Firedrake's interpolation of a polynomial, beside its largest value in the cell


class NotEnclosed(ValueError):
    """An expression holds something for which there is no enclosure."""


def scalar_finat_element(function: fd.Function) -> Any:
    element = function.function_space().finat_element
    return getattr(element, "base_element", element)


class Field:
    """A nodal Function, in the powers of the offset from the reference cell's `centre`."""

    def __init__(self, function: fd.Function, *, is_interpolant: bool = False) -> None:
        space, values = function.function_space(), on_cells(function)
        self._values = values.reshape(*values.shape[:2], space.block_size)
        self.is_complex = np.iscomplexobj(values) and anywhere(space.comm, values.imag.any())
        self._element = scalar_finat_element(function)
        self.centre, self._exponents, self._expansion = _expansion(self._element, space.ufl_element().degree())
        self._noise = _INTERPOLATION_ULPS * EPSILON * is_interpolant
        self._degree, self._is_continuous = space.ufl_element().degree(), function.ufl_element() in ufl.H1

    def has(self, derivative: tuple[int, ...]) -> bool:
        """Whether this derivative may be other than zero."""
        return derivative in self._exponents

    def terms(
        self, cells: NDArray, component: int, part: str, derivative: tuple[int, ...]
    ) -> tuple[list[tuple[int, ...]], NDArray, NDArray]:
        """The exponents of a reference derivative, its coefficients [term, cell], and a bound on their rounding."""
        values = getattr(self._values[cells, :, component], part).T
        offsets = values - values[0]  # so that a large mean costs the variation no digits
        kept = [i for i, exponent in enumerate(self._exponents) if min(np.subtract(exponent, derivative)) >= 0]
        factors = np.array([prod(map(perm, self._exponents[i], derivative)) for i in kept])
        rows = factors[:, None] * self._expansion[kept]
        coefficients = rows @ offsets
        uncertain = 4 * self._degree**2 * EPSILON * np.abs(offsets) + self._noise * np.abs(values).max(axis=0)
        exponents = [tuple(np.subtract(self._exponents[i], derivative)) for i in kept]
        reaches = np.array([(1 - self.centre.min()) ** sum(exponent) for exponent in exponents])
        error = reaches @ np.abs(rows).max(axis=1) * uncertain.sum(axis=0)
        if not any(derivative):
            coefficients[0] += values[0]
            error += EPSILON / 2 * np.abs(coefficients[0])
        return exponents, coefficients, error

    def limits(self, cells: NDArray, facets: NDArray | None, component: int, part: str) -> Interval:
        """Exact where the function is constant, or linear between its values at the vertices."""
        if self._noise or self._degree > self._is_continuous:
            return EVERYTHING
        values = getattr(self._values[cells, :, component], part)
        if facets is not None and self._degree:
            dimension = len(self.centre) - 1
            nodes = np.array(list(self._element.entity_closure_dofs()[dimension].values()))
            values = np.take_along_axis(values, nodes[facets], axis=1)
        return Interval(values.min(axis=1), values.max(axis=1))


@cache
def _expansion(element: Any, degree: int) -> tuple[NDArray, list[tuple[int, ...]], NDArray]:
    """The centre of the reference cell, the exponents, and the Taylor coefficients there of each basis function."""
    centre, is_simplex = np.mean(element.cell.get_vertices(), axis=0), element.cell.is_simplex()
    exponents = [e for e in product(range(degree + 1), repeat=len(centre)) if sum(e) <= degree or not is_simplex]
    return centre, exponents, np.array([tabulate(element, centre, e) / prod(map(factorial, e)) for e in exponents])


def tabulate(element: Any, point: NDArray, derivative: tuple[int, ...]) -> NDArray:
    """A derivative of each basis function of a FInAT element. FIAT has no product of three, so it is formed here."""
    element = getattr(element, "product", element)
    if not hasattr(element, "factors"):
        return element.fiat_equivalent.tabulate(sum(derivative), point[None])[derivative][:, 0]
    ends = np.cumsum([0] + [factor.cell.get_spatial_dimension() for factor in element.factors])
    parts = zip(element.factors, pairwise(ends), strict=True)
    return reduce(np.kron, (tabulate(factor, point[i:j], derivative[i:j]) for factor, (i, j) in parts))
