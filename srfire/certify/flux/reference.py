"""Polynomials on the reference simplex, in bases that are orthonormal in the mean.

Under the Piola map, divergences and normal fluxes do not depend on the cell, so these tables serve every cell.
"""

from dataclasses import dataclass
from functools import cache
from math import comb

import numpy as np
import scipy.linalg
from FIAT import FiniteElement, create_quadrature, polynomial_set, ufc_simplex
from numpy.typing import NDArray


class _Basis:
    """Polynomials up to a degree, the lower degrees first, with a rule that is exact for triple products with a hat."""

    def __init__(self, dimension: int, degree: int) -> None:
        cell = ufc_simplex(dimension)
        rule = create_quadrature(cell, 2 * degree + 1)
        self.points, self.weights = np.asarray(rule.get_points()), rule.get_weights() / cell.volume()
        self.hats = np.vstack([1 - self.points.sum(axis=1), self.points.T])
        self._set, self._scales = polynomial_set.ONPolynomialSet(cell, degree), np.ones(1)
        self._scales = np.sqrt(self.at(self.points) ** 2 @ self.weights)
        self.values = self.at(self.points)

    def at(self, points: NDArray, derivative: int | None = None) -> NDArray:
        orders = tuple(int(axis == derivative) for axis in range(points.shape[1]))
        return self._set.tabulate(points, sum(orders))[orders] / self._scales[:, None]

    def project(self, values: NDArray) -> NDArray:
        """Coefficients from values at the rule's points, along the last axis."""
        return (values * self.weights) @ self.values.T


@dataclass(frozen=True)
class Part:
    """What a patch problem needs of one of its cells. Rows are fields, and maps act from the right.

    Fields have no flux through any facet but the `facets`. Several patches share a facet, each in one of its `slots`.
    """

    facets: NDArray
    slots: NDArray
    hat: NDArray  # multiplication by the patch's function in the partition of unity
    facet_hats: NDArray  # the same on each of the facets
    slope: NDArray
    lifts: NDArray  # a field for each divergence
    solenoidal: NDArray
    fluxes: NDArray  # from a field to its normal flux on the facets


class Reference:
    """For Lagrange degree k: sources and facet fluxes of degree k, and vector fields of degree k + 1.

    A field is a flat row of `dimension` times `size` coefficients. A source has the first `source_size`.
    """

    def __init__(self, dimension: int, degree: int) -> None:
        self.dimension, self.degree = dimension, degree
        self.cell, self.facet = _Basis(dimension, degree + 1), _Basis(dimension - 1, degree)
        self.size, self.facet_size = len(self.cell.values), len(self.facet.values)
        self.source_size = comb(degree + dimension, dimension)
        simplex = ufc_simplex(dimension)
        self.facet_vertices = np.array(list(simplex.get_topology()[dimension - 1].values()))
        places = self.facet.hats.T @ np.array(simplex.get_vertices())[self.facet_vertices]
        self.traces = np.array([self.facet.project(self.cell.at(points)) for points in places])
        self.derivatives = np.array([self.cell.project(self.cell.at(self.cell.points, i)) for i in range(dimension)])
        self.slopes = np.vstack([-np.ones(dimension), np.eye(dimension)])
        self.divergences = self.derivatives.reshape(-1, self.size)[:, : self.source_size]
        self.corners = [self._part(np.arange(dimension + 1) == vertex) for vertex in range(dimension + 1)]
        self.whole = self._part(np.ones(dimension + 1, dtype=bool))

    def coefficients(self, element: FiniteElement) -> NDArray:
        """A row for each basis function of a FIAT element, as long as the polynomials of its degree need."""
        table = element.tabulate(0, self.cell.points)[(0,) * self.dimension]
        return self.cell.project(table)[:, : len(table)]

    def trace_coefficients(self, element: FiniteElement) -> NDArray:
        """The same for a trace element, whose functions come facet by facet."""
        facets = range(self.dimension + 1)
        tables = [element.tabulate(0, self.facet.points, entity=(self.dimension - 1, i)) for i in facets]
        return np.hstack([self.facet.project(table[(0,) * self.dimension]) for table in tables])

    def _raviart_thomas(self) -> NDArray:
        """Fields of degree k, and x times the polynomials of degree k."""
        cell, lower = self.cell, comb(self.degree - 1 + self.dimension, self.dimension)
        plain = np.kron(np.eye(self.dimension), np.eye(self.source_size, self.size))
        radial = np.hstack([cell.project(x * cell.values[lower : self.source_size]) for x in cell.points.T])
        return scipy.linalg.orth(np.vstack([plain, radial]).T).T

    def _part(self, vertices: NDArray) -> Part:
        """For the sum of the flagged vertices' hats."""
        on_facets = vertices[self.facet_vertices]
        facets = np.flatnonzero(on_facets.any(axis=1))
        # Facet i faces vertex i, and its area times its normal is -dimension * volume * the slope of that hat.
        fluxes = [np.kron(-self.dimension * self.slopes[i][:, None], trace) for i, trace in enumerate(self.traces)]
        fields = self._raviart_thomas()
        for closed in np.flatnonzero(~on_facets.any(axis=1)):
            fields = scipy.linalg.null_space((fields @ fluxes[closed]).T, 1e-10).T @ fields
        divergences = fields @ self.divergences
        return Part(
            facets=facets,
            slots=on_facets[facets].argmax(axis=1),
            hat=self.cell.project(vertices @ self.cell.hats * self.cell.values),
            facet_hats=self.facet.project((on_facets[facets] @ self.facet.hats)[:, None] * self.facet.values),
            slope=vertices @ self.slopes,
            lifts=np.linalg.pinv(divergences) @ fields,
            solenoidal=scipy.linalg.null_space(divergences.T, 1e-10).T @ fields,
            fluxes=np.hstack([fluxes[i] for i in facets]),
        )


reference = cache(Reference)
