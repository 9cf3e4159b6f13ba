"""The arithmetic of enclosures: a Taylor model and a plain interval side by side, each tightening the other.

The model is sharp where a function is smooth across a piece. The interval keeps signs, and survives steep tails,
jumps and poles. Two more fields advise the subdivision, and no bound rests on them.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..linalg.dense import EPSILON
from .elementary import Elementary, angle
from .interval import EVERYTHING, UNDEFINED, Interval
from .monomials import Monomials
from .taylor import TaylorModel

_FLAT = 32  # how many times its linear part must exceed the rest of a function, for its level sets to count as planes
RECIPROCAL = Elementary("power", -1.0)


@dataclass(frozen=True)
class Cut:
    """Two planes along which to cut each piece, and the part of the remainder that this would remove.

    The planes are the zeros of affine functions, given at the corners as `planes[which, corner, piece]`.
    """

    planes: NDArray
    gain: NDArray


def best_cut(*offers: tuple[Cut | None, NDArray | float]) -> Cut | None:
    """Each cut comes with the factor by which its operand's remainder enters the result."""
    best = None
    for cut, factor in offers:
        if cut is not None:
            gain = np.fmax(cut.gain * factor, 0)
            planes = cut.planes if best is None else np.where(gain > best.gain, cut.planes, best.planes)
            best = Cut(planes, gain if best is None else np.maximum(gain, best.gain))
    return best


@dataclass(frozen=True)
class Value:
    """A real function on many pieces. `floor` estimates the part of its remainder that no subdivision removes."""

    model: TaylorModel
    range: Interval
    floor: NDArray
    cut: Cut | None = None

    @classmethod
    def constant(cls, basis: Monomials, values: Interval) -> "Value":
        return cls(TaylorModel.constant(basis, values), values, values.radius)

    @classmethod
    def of(cls, model: TaylorModel, limits: Interval, floor: NDArray, cut: Cut | None = None) -> "Value":
        """The range narrows to the model's, and a model that says less than the range gives way to it."""
        lower, upper = np.fmax(limits.lower, model.range.lower), np.fmin(limits.upper, model.range.upper)
        is_sound = np.isfinite(model.weight + model.remainder) & ~np.isnan(limits.lower)
        limits = Interval(lower, upper).where(is_sound & (lower <= upper), limits)
        is_kept = is_sound & (model.remainder < limits.radius)
        if not is_kept.all():
            model = model.where(is_kept, TaylorModel.constant(model.basis, limits))
        return cls(model, limits, np.where(np.isfinite(floor), floor, 0), cut)

    @property
    def least_variation(self) -> NDArray:
        """A lower bound on the largest value less the smallest."""
        corners, rest = self._affine_part()
        return np.maximum(np.ptp(corners, axis=0) - 3 * rest, 0)

    def __neg__(self) -> "Value":
        return replace(self, model=-self.model, range=-self.range)

    def __add__(self, other: "Value") -> "Value":
        model = self.model + other.model
        floor = self.floor + other.floor + EPSILON * model.weight
        return Value.of(model, self.range + other.range, floor, best_cut((self.cut, 1), (other.cut, 1)))

    def __mul__(self, other: "Value") -> "Value":
        return self._product(other, self.range * other.range)

    def square(self) -> "Value":
        return self._product(self, self.range.square())

    def apply(self, function: Elementary) -> "Value":
        """For p + r with p(centroid) = c: the series at c in p - c, Lagrange's remainder, and |r| times the slope."""
        basis, limits = self.model.basis, function(self.range)
        order, centre = basis.order if self.model.degree else 0, self.model.coefficients[0]
        at_centre = function.series(Interval.of(centre), max(order, 1))
        throughout = function.series(self.model.range, order + 1)
        lagrange = throughout[-1].magnitude * self.model.range_from(1).magnitude ** (order + 1)
        inherited = throughout[1].magnitude * self.model.remainder
        model = self.model.series(at_centre[: order + 1]).widened(lagrange + inherited)
        slope = at_centre[1].magnitude
        value = Value.of(model, limits, slope * self.floor + 16 * EPSILON * at_centre[0].magnitude)
        # A function of an affine argument varies across its level planes alone, so halve the piece along one.
        own = np.fmin(np.where(np.isnan(lagrange), np.inf, lagrange), value.model.remainder)
        return replace(value, cut=best_cut((self.cut, throughout[1].magnitude), (self._halving(own), 1)))

    def select(self, above: "Value", otherwise: "Value", *, is_polynomial: bool) -> "Value":
        """`above` where this is positive. A polynomial that varies is zero on a null set, which is ignored."""
        is_above, is_below = self.range.lower > 0, self.range.upper <= 0
        if is_polynomial:
            is_above |= (self.range.lower >= 0) & (self.least_variation > 0)
        either = above.range.hull(otherwise.range)
        # A branch may be undefined where it is not taken, so only a smaller piece can tell.
        either = EVERYTHING.where(np.isnan(above.range.lower) != np.isnan(otherwise.range.lower), either)
        limits = above.range.where(is_above, otherwise.range.where(is_below, either))
        return self._switch(is_above, is_below, above, otherwise, UNDEFINED.where(np.isnan(self.range.lower), limits))

    def maximum(self, other: "Value") -> "Value":
        lead, limits = self + -other, self.range.maximum(other.range)
        return lead._switch(lead.range.lower >= 0, lead.range.upper <= 0, self, other, limits)

    def __abs__(self) -> "Value":
        return self._switch(self.range.lower >= 0, self.range.upper <= 0, self, -self, abs(self.range))

    def angle(self, x: "Value") -> "Value":
        """atan2(self, x), as the angle at the centroid plus the arctangent in axes that are turned by it."""
        y, limits = self, angle(self.range, x.range)
        centre = [Interval.of(np.clip(v.model.coefficients[0], v.range.lower, v.range.upper)) for v in (y, x)]
        y0, x0, start = (Value.constant(x.model.basis, part) for part in (*centre, angle(*centre)))
        along, across = x0 * x + y0 * y, x0 * y + -(y0 * x)
        turned = start + (across * along.apply(RECIPROCAL)).apply(Elementary("atan"))
        meets_cut = limits.upper - limits.lower > 2 * np.pi
        model = turned.model.where((along.range.lower > 0) & ~meets_cut, TaylorModel.constant(x.model.basis, limits))
        return Value.of(model, limits, turned.floor, y._isolating(np.where(meets_cut & (x.range.upper < 0), np.pi, 0)))

    def _product(self, other: "Value", limits: Interval) -> "Value":
        mine, theirs = self.range.magnitude, other.range.magnitude
        rounding = len(min(self.model.coefficients, other.model.coefficients, key=len)) * EPSILON
        floor = self.floor * other.model.weight + (other.floor + rounding * other.model.weight) * self.model.weight
        return Value.of(self.model * other.model, limits, floor, best_cut((self.cut, theirs), (other.cut, mine)))

    def _switch(
        self, is_above: NDArray, is_below: NDArray, above: "Value", below: "Value", limits: Interval
    ) -> "Value":
        """One of two branches by this function's sign, and the hull of both where that is open."""
        is_open, model = ~(is_above | is_below), above.model.where(is_above, below.model)
        if is_open.any():
            model = above.model.hull(below.model).where(is_open, model)
        floor = np.maximum(above.floor * ~is_below, below.floor * ~is_above)
        value = Value.of(model, limits, floor)
        jump = np.where(is_open, value.model.remainder, 0)
        inherited = np.where(is_open, np.maximum(above.model.remainder, below.model.remainder), 0)
        offers = [(above.cut, ~is_below), (below.cut, ~is_above)]
        if is_open.any():
            own = np.where(jump > 2 * inherited, jump, jump / 2)
            # A kink in this function must go before its zeros can be found.
            kink = self.cut and Cut(self.cut.planes, np.where(self.cut.gain > self.model.remainder / 4, own / 2, 0))
            offers += [(self._isolating(own), is_open), (kink, is_open)]
        return replace(value, cut=best_cut(*offers))

    def _affine_part(self) -> tuple[NDArray, NDArray]:
        """An affine function's values at the corners, and a bound on this function's distance from it."""
        basis, curved = self.model.basis, self.model.range_from(2)
        linear = TaylorModel(basis, self.model.coefficients[: basis.dimension + 1], self.model.remainder)
        terms = linear.padded(basis.dimension + 1)
        rest = curved.radius + self.model.remainder + 16 * EPSILON * self.model.weight
        return terms[0] + curved.middle + basis.corners @ terms[1:], rest

    def _isolating(self, gain: NDArray) -> Cut:
        """Along both sides of a thin slab that holds this function's zeros."""
        corners, rest = self._affine_part()
        planes = np.array([corners - 2 * rest, corners + 2 * rest])
        crosses = ((planes.min(axis=1) < 0) & (planes.max(axis=1) > 0)).any(axis=0)
        return Cut(planes, np.where(crosses & (np.ptp(corners, axis=0) > 4 * _FLAT * rest), gain, 0))

    def _halving(self, gain: NDArray) -> Cut:
        corners, rest = self._affine_part()
        plane = corners - (corners.min(axis=0) + corners.max(axis=0)) / 2
        return Cut(np.array([plane, plane]), np.where(np.ptp(corners, axis=0) > _FLAT * rest, gain, 0))
