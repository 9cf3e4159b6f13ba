"""Bound the L^1 and L^2 means of an expression on pieces where it has no bound itself.

Around a centre z, let t be the largest |x_i - z_i| over some of the axes. Each step of the program is enclosed as
c + t^a [lower, upper], so that x / (x^2 + y^2)^(2/3) comes out as t^(-1/3) times a bounded factor. The mean of a power
of t then follows from how little of the piece has t < s. That covers poles and logarithms at a point, or on a line or
a plane that follows the axes. The centre is sought among the program's numbers and the short binary fractions.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray

from ..linalg.dense import EPSILON
from .elementary import Elementary, angle
from .evaluation import Evaluation
from .interval import EVERYTHING, Interval
from .taylor import UP

_LOGARITHM = 1 / 32  # the power of 1/t that stands in for a logarithm
_ORDER_ROUNDING = 1e-12


@dataclass(frozen=True)
class Growth:
    """constant + t^order factor, for 0 < t <= reach."""

    constant: NDArray
    order: NDArray
    factor: Interval
    reach: NDArray

    @classmethod
    def within(cls, limits: Interval, reach: NDArray) -> "Growth":
        is_exact = limits.lower == limits.upper
        return cls(np.where(is_exact, limits.lower, 0), 0 * reach, Interval.of(0).where(is_exact, limits), reach)

    @property
    def range(self) -> Interval:
        return self._factor_at(0 * self.order) + self.constant

    def __neg__(self) -> "Growth":
        return Growth(-self.constant, self.order, -self.factor, self.reach)

    def __add__(self, other: "Growth") -> "Growth":
        total = self.constant + other.constant
        shift = total - self.constant
        error = (self.constant - (total - shift)) + (other.constant - shift)  # exactly, by Knuth's two-sum
        return self._sum(total, self._varying(), other._varying(), self._term(0, Interval.of(error)))

    def __mul__(self, other: "Growth") -> "Growth":
        total = self.constant * other.constant
        is_exact = (np.abs(np.frexp(self.constant)[0]) == 0.5) | (np.abs(np.frexp(other.constant)[0]) == 0.5)
        return self._sum(
            total,
            self._term(self.order + other.order, self.factor * other.factor),
            self._term(self.order, self.factor * other.constant),
            self._term(other.order, other.factor * self.constant),
            self._term(0, Interval.of(0).widened(EPSILON * np.abs(total) * ~is_exact)),
        )

    def square(self) -> "Growth":
        general, is_pure = self * self, self.constant == 0
        factor = self.factor.square().where(is_pure, general.factor)
        return Growth(general.constant, np.where(is_pure, 2 * self.order, general.order), factor, self.reach)

    def __abs__(self) -> "Growth":
        pure = self.pure()
        return self._term(pure.order, abs(pure.factor))

    def apply(self, function: Elementary) -> "Growth":
        pure = self.pure()
        if function.name == "power":
            return self._term(pure.order * function.parameter, function(pure.factor))
        if function.name == "ln":  # -1 / (e a) <= t^a ln t
            logarithm = Interval(np.array(-UP / (np.e * _LOGARITHM)), np.maximum(self.reach - 1, 0) * self.reach)
            return self._term(0, function(pure.factor)) + self._term(-_LOGARITHM, logarithm * pure.order)
        # A function that vanishes at zero keeps its argument's order, by the mean value theorem.
        vanishes = (function(Interval.of(0.0)).magnitude == 0) & (pure.order > 0)
        slopes = function.series(self.range.hull(Interval.of(0.0)), 1)[1]
        return self._term(pure.order * vanishes, (pure.factor * slopes).where(vanishes, function(self.range)))

    def select(self, above: "Growth", otherwise: "Growth", *, is_polynomial: bool) -> "Growth":
        sign, (order, yes, no) = self.pure().factor, above._aligned(otherwise)
        either = EVERYTHING.where(np.isnan(yes.lower) != np.isnan(no.lower), yes.hull(no))
        return self._term(order, yes.where(sign.lower > 0, no.where(sign.upper <= 0, either)))

    def maximum(self, other: "Growth") -> "Growth":
        order, mine, theirs = self._aligned(other)
        return self._term(order, mine.maximum(theirs))

    def angle(self, x: "Growth") -> "Growth":
        return self._term(0, angle(*self._aligned(x)[1:]))

    def pure(self) -> "Growth":
        """The same with no constant."""
        return self._sum(0 * self.constant, self._varying(), self._term(0, Interval.of(self.constant)))

    def _term(self, order: NDArray | float, factor: Interval) -> "Growth":
        return Growth(0 * self.reach, order + 0 * self.reach, factor, self.reach)

    def _varying(self) -> "Growth":
        return self._term(self.order, self.factor)

    def _factor_at(self, order: NDArray) -> Interval:
        """The factor that goes with another power of t."""
        if not np.nan_to_num(excess := self.order - order).any():
            return self.factor
        end = Interval.rounded(self.reach**excess, self.reach**excess, 1024)
        scale = Interval(np.where(excess > 0, 0, end.lower), np.where(excess < 0, np.inf, end.upper))
        return self.factor.where(excess == 0, self.factor * scale)

    def _lowest(self, *terms: "Growth") -> NDArray:
        orders = np.min([np.where(term.factor.magnitude == 0, np.inf, term.order) for term in terms], axis=0)
        return np.where(orders < np.inf, orders, 0)

    def _sum(self, constant: NDArray, *terms: "Growth") -> "Growth":
        terms = tuple(term for term in terms if term.factor.magnitude.any()) or terms[:1]
        order = self._lowest(*terms)
        return Growth(constant, order, sum((term._factor_at(order) for term in terms), Interval.of(0)), self.reach)

    def _aligned(self, other: "Growth") -> tuple[NDArray, Interval, Interval]:
        mine, theirs = self.pure(), other.pure()
        order = self._lowest(mine, theirs)
        return order, mine._factor_at(order), theirs._factor_at(order)


def singular_means(evaluation: Evaluation, measures: NDArray) -> NDArray:
    """Indexed [L^1 L^2 or L^infinity, output, piece], for affine pieces of at least these physical measures."""
    program, coordinates = evaluation.program, evaluation.coordinates()
    box = Interval(*(np.array([getattr(x.range, end) for x in coordinates]) for end in ("lower", "upper")))
    centre = _centre(box, [step.detail for step in program.tape.steps if isinstance(step.detail, Fraction)])
    widths = np.array([x.least_variation for x in coordinates])
    dimension, means = evaluation.regions.dimension, np.full((3, len(program.outputs), len(measures)), np.inf)
    for count in range(len(centre), 0, -1):  # a point first, and then lines and planes
        if np.isfinite(means[1]).all():
            break
        for axes in map(list, combinations(range(len(centre)), count)):
            # The share of a piece with t < s is at most (s / scale)^power.
            if dimension == len(centre):
                power, across = count, np.delete(box.upper - box.lower, axes, axis=0).prod(axis=0)
                scale = (measures / across) ** (1 / count) / 2
            elif count == len(centre):  # a flat section of a cube is within half of its surface
                power, scale = dimension, (measures / count) ** (1 / dimension) / 2
            else:
                power, scale = 1, 0 * measures
            if count == 1:  # a simplex's largest section is at most `dimension` times its mean one
                scale = np.maximum(scale, widths[axes[0]] / (2 * dimension))
            for i, growth in enumerate(_grow(evaluation, box, centre, axes)):
                means[:, i] = np.fmin(means[:, i], _means(growth.pure(), power, scale / UP))
    return means


def _centre(box: Interval, numbers: list[Fraction]) -> NDArray:
    """In each interval, one of the numbers or its negative, or else the shortest binary fraction."""
    step = 2.0 ** np.ceil(np.log2(box.upper - box.lower))
    coarse, fine = (np.ceil(box.lower / size) * size for size in (step, step / 2))
    centre = np.where(step > 0, np.where(coarse <= box.upper, coarse, fine), box.lower)
    for number in np.outer([-1, 1], np.array(numbers, float)).flat:
        centre = np.where((box.lower <= number) & (number <= box.upper), number, centre)
    return centre


def _grow(evaluation: Evaluation, box: Interval, centre: NDArray, axes: list[int]) -> list[Growth]:
    """The outputs, indexed [sector, piece]. A sector is where one signed offset from the centre is the largest."""
    offsets, sectors = box - centre, list(product(axes, (-1, 1)))
    reach = np.array([offsets.upper[axis] if sign > 0 else -offsets.lower[axis] for axis, sign in sectors])
    reach = np.where(reach > 0, reach, np.nan)
    positions: dict[Hashable, int] = {evaluation.program.position(axis): axis for axis in axes}

    def leaf(detail: Hashable) -> Growth:
        if (axis := positions.get(detail)) is None:
            return Growth.within(evaluation.leaf(detail).range, reach)
        signs = np.array([[sign * (axis == leading)] for leading, sign in sectors])
        free = Interval(np.sign(offsets.lower[axis]), np.sign(offsets.upper[axis])).hull(Interval.of(0))
        return Growth(centre[axis] + 0 * reach, 1 + 0 * reach, Interval.of(signs).where(signs != 0, free), reach)

    return evaluation.program.tape.run(evaluation.program.outputs, leaf)


def _means(growth: Growth, power: int, scale: NDArray) -> NDArray:
    """The mean of t^b for b < 0 is at most scale^b power / (power + b), if that is positive."""
    order, means = np.where(growth.order == 0, 0, growth.order - _ORDER_ROUNDING), []
    for p in (1, 2, np.inf):
        singular = np.where(power + p * order > 0, scale**order * (power / (power + p * order)) ** (1 / p), np.inf)
        by_sector = growth.factor.magnitude * np.where(order < 0, singular, growth.reach**order) * (1 + 1e-9)
        # A sector that is empty, or in which the expression is undefined, holds no part of the domain.
        by_sector = np.where(np.isnan(growth.reach) | np.isnan(growth.factor.lower), np.nan, np.fmin(by_sector, np.inf))
        # The sectors of the lowest order share one power of t, and the others add to it.
        is_lowest = order == np.fmin.reduce(np.where(np.isnan(by_sector), np.nan, order))
        lowest = np.fmax.reduce(np.where(is_lowest, by_sector, np.nan))
        means.append(lowest + np.nansum(np.where(is_lowest, 0, by_sector), axis=0))
    return np.array(means)
