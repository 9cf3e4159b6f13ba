"""Arrays of intervals, with outward rounding.

An end may be infinite, and NaN marks a value that is undefined. Rounding is relative, so zeros and signs stay exact,
and underflow is ignored. Callers silence NumPy's warnings, since infinities are ordinary here.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..linalg.dense import EPSILON

_LARGEST = np.finfo(float).max


@dataclass(frozen=True)
class Interval:
    """[lower, upper], entry by entry. The result of each operation holds every value that its operands allow."""

    lower: NDArray
    upper: NDArray

    __array_ufunc__ = None  # so that an array times an Interval is an Interval

    @classmethod
    def of(cls, value: "Interval | ArrayLike") -> "Interval":
        return value if isinstance(value, Interval) else cls(np.asarray(value, float), np.asarray(value, float))

    @classmethod
    def rounded(cls, lower: ArrayLike, upper: ArrayLike, ulps: ArrayLike = 1) -> "Interval":
        """From ends that were computed to within so many units in the last place."""
        lower, upper, slack = np.minimum(lower, _LARGEST), np.maximum(upper, -_LARGEST), np.multiply(ulps, EPSILON)
        return cls(lower - slack * np.abs(lower), upper + slack * np.abs(upper))

    @cached_property
    def magnitude(self) -> NDArray:
        return np.maximum(-self.lower, self.upper)

    @cached_property
    def middle(self) -> NDArray:
        """Zero if the interval is unbounded."""
        middle = self.lower / 2 + self.upper / 2
        return np.where(np.isfinite(middle), middle, 0.0)

    @cached_property
    def radius(self) -> NDArray:
        return (self - self.middle).magnitude

    def __getitem__(self, index: NDArray | int | tuple) -> "Interval":
        return Interval(self.lower[index], self.upper[index])

    def __neg__(self) -> "Interval":
        return Interval(-self.upper, -self.lower)

    def __abs__(self) -> "Interval":
        return Interval(np.maximum(np.maximum(self.lower, -self.upper), 0), self.magnitude)

    def __add__(self, other: "Interval | ArrayLike") -> "Interval":
        other = Interval.of(other)
        return Interval.rounded(self.lower + other.lower, self.upper + other.upper)

    def __sub__(self, other: "Interval | ArrayLike") -> "Interval":
        return self + -Interval.of(other)

    def __mul__(self, other: "Interval | ArrayLike") -> "Interval":
        other = Interval.of(other)
        a, b, c, d = (mine * theirs for mine in (self.lower, self.upper) for theirs in (other.lower, other.upper))
        lower, upper = np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))
        if np.isnan(lower).any():  # zero times anything that is defined is zero
            is_zero = np.isnan(lower) & ~np.isnan(self.lower) & ~np.isnan(other.lower)
            lower, upper = np.where(is_zero, 0, lower), np.where(is_zero, 0, upper)
        return Interval.rounded(lower, upper)

    def __truediv__(self, other: "Interval | ArrayLike") -> "Interval":
        return self * Interval.of(other).reciprocal()

    def reciprocal(self) -> "Interval":
        is_split = (self.lower < 0) & (self.upper > 0)
        lower = np.where(is_split | (self.upper == 0), -np.inf, 1 / self.upper)
        return Interval.rounded(lower, np.where(is_split | (self.lower == 0), np.inf, 1 / self.lower))

    def square(self) -> "Interval":
        size = abs(self)
        return Interval.rounded(size.lower**2, size.upper**2)

    def widened(self, radius: ArrayLike) -> "Interval":
        return Interval.rounded(self.lower - radius, self.upper + radius)

    def maximum(self, other: "Interval") -> "Interval":
        return Interval(np.maximum(self.lower, other.lower), np.maximum(self.upper, other.upper))

    def hull(self, other: "Interval") -> "Interval":
        return Interval(np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper))

    def within(self, lower: ArrayLike, upper: ArrayLike) -> "Interval":
        """The intersection, which is undefined if it is empty."""
        common = Interval(np.maximum(self.lower, lower), np.minimum(self.upper, upper))
        return common.where(common.lower <= common.upper, UNDEFINED)

    def where(self, flags: NDArray, otherwise: "Interval") -> "Interval":
        return Interval(np.where(flags, self.lower, otherwise.lower), np.where(flags, self.upper, otherwise.upper))


UNDEFINED = Interval.of(np.nan)
EVERYTHING = Interval(np.array(-np.inf), np.array(np.inf))
