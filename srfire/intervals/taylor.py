"""Taylor models (Berz and Makino): a polynomial on each of many simplices, and a bound on the distance to it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..linalg.dense import EPSILON
from .interval import Interval
from .monomials import Monomials

UP = 1 + 2.0**-40  # covers the rounding of any short sum of products that are not negative


@dataclass(frozen=True)
class TaylorModel:
    """|f - polynomial| <= remainder on each piece. `coefficients` are indexed [monomial, piece], up to some degree."""

    basis: Monomials
    coefficients: NDArray
    remainder: NDArray

    @classmethod
    def constant(cls, basis: Monomials, values: Interval) -> "TaylorModel":
        return cls(basis, values.middle[None], values.radius)

    @property
    def degree(self) -> int:
        return self.basis.degrees[len(self.coefficients) - 1]

    @property
    def polynomial(self) -> "TaylorModel":
        return replace(self, remainder=np.zeros_like(self.remainder))

    @cached_property
    def weight(self) -> NDArray:
        """The sum of the coefficients' sizes, which sets the rounding in any use of them."""
        return np.abs(self.coefficients).sum(axis=0)

    @cached_property
    def sizes(self) -> NDArray:
        """Bounds on the polynomial's homogeneous parts, indexed [degree, piece]."""
        sizes, counts = [np.abs(self.coefficients[0])], self.basis.counts
        for degree in range(1, self.degree + 1):
            sizes.append(self._bernstein_range(counts[degree - 1], degree).magnitude)
        return np.array(sizes)

    @cached_property
    def range(self) -> Interval:
        return (self.range_from(1) + self.coefficients[0]).widened(self.remainder)

    def range_from(self, lowest: int) -> Interval:
        """Of the polynomial's terms of this degree and above."""
        if lowest > self.degree:
            return Interval.of(np.zeros_like(self.remainder))
        return self._bernstein_range(self.basis.counts[lowest - 1], self.degree)

    def padded(self, count: int) -> NDArray:
        """A copy of the coefficients, with this many rows."""
        coefficients = np.zeros((count, len(self.remainder)))
        coefficients[: len(self.coefficients)] = self.coefficients
        return coefficients

    def __neg__(self) -> "TaylorModel":
        return replace(self, coefficients=-self.coefficients)

    def __add__(self, other: "TaylorModel") -> "TaylorModel":
        short, long = sorted((self, other), key=lambda model: model.degree)
        coefficients = long.coefficients.copy()
        changed = coefficients[: len(short.coefficients)]
        changed += short.coefficients
        rounding = EPSILON / 2 * np.abs(changed).sum(axis=0)
        return TaylorModel(self.basis, coefficients, (self.remainder + other.remainder + rounding) * UP)

    def __mul__(self, other: "TaylorModel") -> "TaylorModel":
        """Terms above the order go into the remainder."""
        basis, (short, long) = self.basis, sorted((self, other), key=lambda model: model.degree)
        coefficients = np.zeros((basis.counts[min(self.degree + other.degree, basis.order)], len(self.remainder)))
        coefficients[: len(long.coefficients)] = short.coefficients[0] * long.coefficients
        for factor, places in zip(short.coefficients[1:], basis.products[1:], strict=False):
            coefficients[places[: len(long.coefficients)]] += factor * long.coefficients[: len(places)]
        remainder = short.remainder * (long.weight + long.remainder) + long.remainder * short.weight
        if self.degree + other.degree > basis.order:
            mine, theirs = short.sizes, long.sizes
            remainder = short.remainder * (theirs.sum(axis=0) + long.remainder) + long.remainder * mine.sum(axis=0)
            remainder += sum(size * theirs[basis.order + 1 - i :].sum(axis=0) for i, size in enumerate(mine))
        rounding = (len(short.coefficients) + 1) * EPSILON / 2 * self.weight * other.weight
        return TaylorModel(basis, coefficients, (remainder + rounding) * UP)

    def scaled(self, factor: ArrayLike) -> "TaylorModel":
        remainder = np.abs(factor) * (self.remainder + EPSILON / 2 * self.weight) * UP
        return TaylorModel(self.basis, self.coefficients * factor, remainder)

    def widened(self, radius: NDArray) -> "TaylorModel":
        return replace(self, remainder=(self.remainder + radius) * UP)

    def where(self, flags: NDArray, otherwise: "TaylorModel") -> "TaylorModel":
        if flags.all() or not flags.any():
            return self if flags.all() else otherwise
        count = max(len(self.coefficients), len(otherwise.coefficients))
        coefficients = np.where(flags, self.padded(count), otherwise.padded(count))
        return TaylorModel(self.basis, coefficients, np.where(flags, self.remainder, otherwise.remainder))

    def hull(self, other: "TaylorModel") -> "TaylorModel":
        """A model of every function that equals one of the two at each point."""
        gap = (self.polynomial + -other.polynomial).range.magnitude / 2
        mean = (self.polynomial + other.polynomial).scaled(0.5)
        return mean.widened(gap + np.maximum(self.remainder, other.remainder))

    def series(self, coefficients: list[Interval]) -> "TaylorModel":
        """The sum of c_j (p - p(centroid))^j for this model's polynomial p, by Horner's rule."""
        offset = replace(self.polynomial, coefficients=self.coefficients.copy())
        offset.coefficients[0] = 0
        total = TaylorModel.constant(self.basis, coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = total * offset + TaylorModel.constant(self.basis, coefficient)
        return total

    def _bernstein_range(self, start: int, degree: int) -> Interval:
        stop = self.basis.counts[degree]
        terms = self.coefficients[start:stop]
        values = self.basis.bernstein[degree][:, start:] @ terms
        rounding = (len(terms) + 3 * degree) * EPSILON * np.abs(terms).sum(axis=0)
        return Interval(values.min(axis=0) - rounding, values.max(axis=0) + rounding)


class Powers:
    """Models of the monomials in y - centre, each made once, on simplices whose corners in y are known to a `drift`."""

    def __init__(self, basis: Monomials, corners: NDArray, centre: NDArray | float, drift: NDArray) -> None:
        slopes = corners[:, 1:] - corners[:, :1]
        middles = corners[:, :1] - centre + basis.centre * slopes.sum(axis=1, keepdims=True)
        coefficients = np.ascontiguousarray(np.concatenate([middles, slopes], axis=1).transpose(2, 1, 0))
        self._offsets = [TaylorModel(basis, rows, 3 * drift + 4 * EPSILON) for rows in coefficients]
        self._known = {(0,) * len(coefficients): TaylorModel(basis, np.ones((1, len(drift))), 0 * drift)}

    def __call__(self, exponent: tuple[int, ...]) -> TaylorModel:
        if exponent not in self._known:
            axis = int(np.argmax(exponent))
            lower, offset = tuple(power - (i == axis) for i, power in enumerate(exponent)), self._offsets[axis]
            self._known[exponent] = self(lower) * offset if any(lower) else offset
        return self._known[exponent]
