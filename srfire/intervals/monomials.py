"""Tables for polynomials on the unit simplex, in the powers of the offset from its centroid."""

from functools import cache
from itertools import product
from math import comb

import numpy as np
from FIAT import create_quadrature, ufc_simplex
from numpy.typing import NDArray


class Monomials:
    """Up to the total degree `order`, the lower degrees first. None exceeds 1 in size on the simplex."""

    def __init__(self, dimension: int, order: int) -> None:
        self.dimension, self.order, self.centre = dimension, order, 1 / (dimension + 1)
        self.corners = np.vstack([np.zeros(dimension), np.eye(dimension)]) - self.centre
        self.exponents = [e for degree in range(order + 1) for e in _exponents(dimension, degree)]
        self.degrees = [sum(exponent) for exponent in self.exponents]
        self.counts = [comb(degree + dimension, dimension) for degree in range(order + 1)]
        places = {exponent: i for i, exponent in enumerate(self.exponents)}
        # For each monomial, its products with all those that keep it within the order.
        self.products = [
            np.array([places[tuple(np.add(mine, other))] for other in self.exponents[: self.counts[order - degree]]])
            for mine, degree in zip(self.exponents, self.degrees, strict=True)
        ]
        self.bernstein = [self._bernstein(degree) for degree in range(order + 1)]
        points, weights = np.zeros((1, 0)), np.ones(1)
        if dimension:
            rule = create_quadrature(ufc_simplex(dimension), 2 * order, "canonical")
            points, weights = np.asarray(rule.get_points()), np.asarray(rule.get_weights())
        # |root @ coefficients|^2 is a polynomial's mean square.
        self.root = np.linalg.qr(self.at(points).T * np.sqrt(weights / weights.sum())[:, None]).R

    def at(self, points: NDArray) -> NDArray:
        """Indexed [monomial, point]."""
        return np.array([np.prod((points - self.centre) ** np.array(e), axis=1) for e in self.exponents])

    def _bernstein(self, degree: int) -> NDArray:
        """The matrix to a polynomial's Bernstein coefficients, between which its values lie."""
        columns = []
        for exponent in self.exponents[: self.counts[degree]]:
            factors = [self.corners[:, axis] for axis, power in enumerate(exponent) for _ in range(power)]
            factors += [np.ones(self.dimension + 1)] * (degree - len(factors))
            coefficients = np.ones(1)
            for reached, corner_values in enumerate(factors):
                coefficients = corner_values @ (_raising(self.dimension, reached) @ coefficients)
            columns.append(coefficients)
        return np.array(columns).T


monomials = cache(Monomials)


@cache
def _exponents(dimension: int, degree: int) -> list[tuple[int, ...]]:
    return [e for e in product(range(degree, -1, -1), repeat=dimension) if sum(e) == degree]


@cache
def _raising(dimension: int, degree: int) -> NDArray:
    """Multiplication by each barycentric coordinate, from the Bernstein basis of this degree to the next."""
    before, after = _exponents(dimension + 1, degree), _exponents(dimension + 1, degree + 1)
    matrices, places = np.zeros((dimension + 1, len(after), len(before))), {e: i for i, e in enumerate(after)}
    for (column, exponent), corner in product(enumerate(before), range(dimension + 1)):
        raised = tuple(power + (i == corner) for i, power in enumerate(exponent))
        matrices[corner, places[raised], column] = raised[corner] / (degree + 1)
    return matrices
