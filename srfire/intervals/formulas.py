"""Enclose the results of `runtime.formulas`, and their slopes, for all arguments in some intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.formulas import Formulas
from .elementary import Elementary, angle
from .interval import EVERYTHING, Interval

_ZERO, _ONE = Interval.of(0.0), Interval.of(1.0)


class Sloped(NamedTuple):
    """Between any two arguments a function changes by their difference times some `slopes`, indexed [column, ...].

    They are None if it does not depend on those columns, and unbounded where it may jump.
    """

    value: Interval
    slopes: Interval | None = None


@np.errstate(all="ignore")
def enclose_formulas(formulas: Formulas, columns: Sequence[Interval], by: Sequence[int] = ()) -> list[Sloped]:
    """`columns` has intervals for each column of a row, all with as many axes. The slopes are `by` some of them."""
    units = np.eye(len(by)).reshape(len(by), len(by), *[1] * max((c.lower.ndim for c in columns), default=0))
    seeds, found = dict(zip(by, map(Interval.of, units), strict=True)), list[Sloped]()
    for name, *operands in formulas.steps:
        if name == "parameter":
            found.append(Sloped(columns[operands[0]], seeds.get(operands[0])))
        elif name == "number":
            found.append(Sloped(Interval.of(operands[0])))
        else:
            given = [found[place] for place in operands]
            numbers = [formulas.steps[place][1] for place in operands if formulas.steps[place][0] == "number"]
            is_fixed_power = name == "power" and formulas.steps[operands[1]][0] == "number"
            if is_fixed_power or name.startswith("bessel"):
                function = Elementary(name, numbers[-1 if is_fixed_power else 0])
                found.append(_through(function, given[0 if is_fixed_power else 1]))
            else:
                found.append(_OPERATIONS[name](*given) if name in _OPERATIONS else _through(Elementary(name), *given))
    return [found[place] for place in formulas.results]


def _chained(value: Interval, *links: tuple[Sloped, Interval]) -> Sloped:
    """From each operand, with the partial derivative by it."""
    parts = [operand.slopes * partial for operand, partial in links if operand.slopes is not None]
    return Sloped(value, sum(parts[1:], parts[0]) if parts else None)


def _through(function: Elementary, x: Sloped) -> Sloped:
    if function.parameter % 1 and function.name != "power":  # only whole orders have enclosures
        return _chained(EVERYTHING, (x, EVERYTHING))
    if x.slopes is None:
        return Sloped(function(x.value))
    value, slope = function.series(x.value, 1)
    return Sloped(value, x.slopes * slope)


def _product(a: Sloped, b: Sloped) -> Sloped:
    return _chained(a.value.square() if a is b else a.value * b.value, (a, b.value), (b, a.value))


def _negated(a: Sloped) -> Sloped:
    return _chained(-a.value, (a, -_ONE))


def _division(a: Sloped, b: Sloped) -> Sloped:
    reciprocal = b.value.reciprocal()
    return _chained(quotient := a.value * reciprocal, (a, reciprocal), (b, -quotient * reciprocal))


def _truth(surely: NDArray, perhaps: NDArray, *operands: Sloped) -> Sloped:
    """A condition is 1 or 0, and jumps where it may be either."""
    jump = EVERYTHING.where(surely != perhaps, _ZERO)
    return _chained(Interval(1.0 * surely, 1.0 * perhaps), *((operand, jump) for operand in operands))


def _less(a: Sloped, b: Sloped) -> Sloped:
    return _truth(a.value.upper < b.value.lower, ~(a.value.lower >= b.value.upper), a, b)


def _at_most(a: Sloped, b: Sloped) -> Sloped:
    return _truth(a.value.upper <= b.value.lower, ~(a.value.lower > b.value.upper), a, b)


def _both(a: Sloped, b: Sloped) -> Sloped:
    return _truth(a.value.lower * b.value.lower > 0, a.value.upper * b.value.upper > 0, a, b)


def _not(a: Sloped) -> Sloped:
    return _truth(a.value.upper == 0, a.value.lower == 0, a)


def _either(test: Sloped, a: Interval, b: Interval) -> Interval:
    return a.where(test.value.lower > 0, b.where(test.value.upper == 0, a.hull(b)))


def _joined(value: Interval, test: Sloped, a: Sloped, b: Sloped) -> Sloped:
    """Of a continuous function that is `a` where the test holds, and `b` elsewhere."""
    if a.slopes is None and b.slopes is None:
        return Sloped(value)
    return Sloped(value, _either(test, a.slopes or _ZERO, b.slopes or _ZERO))


def _conditional(test: Sloped, a: Sloped, b: Sloped) -> Sloped:
    joined = _joined(_either(test, a.value, b.value), test, a, b)
    return _chained(joined.value, (joined, _ONE), (test, _ONE))


def _larger(a: Sloped, b: Sloped) -> Sloped:
    return _joined(a.value.maximum(b.value), _at_most(b, a), a, b)


def _angle(y: Sloped, x: Sloped) -> Sloped:
    value, square = angle(y.value, x.value), x.value.square() + y.value.square()
    cut = EVERYTHING.where(value.upper - value.lower > np.pi, _ZERO)
    return _chained(value, (y, x.value / square + cut), (x, -y.value / square + cut))


_OPERATIONS: dict = {
    "sum": lambda a, b: _chained(a.value + b.value, (a, _ONE), (b, _ONE)),
    "product": _product,
    "division": _division,
    "power": lambda a, b: _through(Elementary("exp"), _product(b, _through(Elementary("ln"), a))),
    "sqrt": lambda a: _through(Elementary("power", 0.5), a),
    "abs": lambda a: Sloped(abs(a.value), _larger(a, _negated(a)).slopes),
    "atan2": _angle,
    "max_value": _larger,
    "min_value": lambda a, b: _negated(_larger(_negated(a), _negated(b))),
    "lt": _less,
    "le": _at_most,
    "gt": lambda a, b: _less(b, a),
    "ge": lambda a, b: _at_most(b, a),
    "eq": lambda a, b: _both(_at_most(a, b), _at_most(b, a)),
    "ne": lambda a, b: _not(_both(_at_most(a, b), _at_most(b, a))),
    "and_condition": _both,
    "or_condition": lambda a, b: _not(_both(_not(a), _not(b))),
    "not_condition": _not,
    "conditional": _conditional,
}
