"""Bound the high derivatives of `runtime.formulas` along one column, for all arguments in some intervals.

A step's *tail* has bounds on the sizes of its Taylor coefficients of order 1, 2 and so on, indexed [order - 1, ...].
Those past its end are zero. Tails are added and multiplied as series, so nothing in them cancels.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.formulas import Formulas
from .elementary import Elementary
from .formulas import enclose_formulas
from .interval import Interval

_ROUNDING = 1 + 1e-9  # far more than sums and products of positive numbers lose
_SMOOTH = ("exp", "ln", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "erf")


class _Series(NamedTuple):
    value: Interval
    tail: NDArray


@np.errstate(all="ignore")
def taylor_sizes(formulas: Formulas, columns: Sequence[Interval], along: int, tail: NDArray) -> NDArray:
    """The results' tails, indexed [result, order - 1, ...], if the column `along` has this one, and the others none.

    They are infinite where a result may have a kink or a jump.
    """
    order, shape = len(tail), np.broadcast_shapes(*(column.lower.shape for column in columns))
    values = enclose_formulas(replace(formulas, results=list(range(len(formulas.steps)))), columns)
    found: list[_Series] = []
    for (name, *operands), (value, _) in zip(formulas.steps, values, strict=True):
        own = np.zeros((0, *shape))
        if name == "parameter" and operands[0] == along:
            own = _trimmed(np.broadcast_to(tail, (order, *shape)))
        elif name not in ("parameter", "number") and any(len(found[place].tail) for place in operands):
            own = _tail_of(name, [found[place] for place in operands], value, order)
        found.append(_Series(value, own))
    tails = np.array([_padded(found[place].tail, order) for place in formulas.results])
    return np.where(np.isnan(tails), np.inf, _ROUNDING * tails)


def _tail_of(name: str, operands: list[_Series], value: Interval, order: int) -> NDArray:
    first, last = operands[0], operands[-1]
    if name == "sum":
        return _sum(first.tail, last.tail)
    if name == "product":
        return _product(first, last, order)
    if name == "division":
        return _product(first, _through(Elementary("power", -1), last, order), order)
    if name == "power":
        if not len(last.tail) and last.value.lower.size == 1 and last.value.lower == last.value.upper:
            return _through(Elementary("power", last.value.lower.item()), first, order).tail
        logarithm = _through(Elementary("ln"), first, order)
        return _through(
            Elementary("exp"), _Series(logarithm.value * last.value, _product(logarithm, last, order)), order
        ).tail
    if name == "sqrt" or name in _SMOOTH:
        return _through(Elementary("power", 0.5) if name == "sqrt" else Elementary(name), first, order).tail
    if name.startswith("bessel") or name == "atan2":
        return _unless(np.array(False), first.tail[:0], order)
    # What is left chooses between its operands, and is smooth wherever the choice is clear.
    if name == "abs":
        return _unless((first.value.lower > 0) | (first.value.upper < 0), first.tail, order)
    if name in ("min_value", "max_value"):
        is_clear = (first.value.lower > last.value.upper) | (first.value.upper < last.value.lower)
        return _unless(is_clear, _sum(first.tail, last.tail), order)
    if name == "conditional":
        return _sum(first.tail, _sum(operands[1].tail * (first.value.upper > 0), last.tail * (first.value.lower < 1)))
    return _trimmed(_unless(value.lower == value.upper, first.tail[:0], order))


def _unless(is_smooth: NDArray, tail: NDArray, order: int) -> NDArray:
    return tail if is_smooth.all() else np.where(is_smooth, _padded(tail, order), np.inf)


def _through(function: Elementary, x: _Series, order: int) -> _Series:
    """By Horner's rule in the change of x."""
    value, *coefficients = function.series(x.value, order if len(x.tail) else 0)
    sizes, tail = [coefficient.magnitude for coefficient in coefficients], x.tail[:0]
    while sizes and not sizes[-1].any():
        sizes.pop()
    for power, size in reversed(list(enumerate(sizes))):
        tail = _sum(size * x.tail, _convolved(tail, x.tail, order - power))[: order - power]
    return _Series(value, tail)


def _product(a: _Series, b: _Series, order: int) -> NDArray:
    return _sum(_sum(a.value.magnitude * b.tail, b.value.magnitude * a.tail), _convolved(a.tail, b.tail, order))


def _convolved(a: NDArray, b: NDArray, order: int) -> NDArray:
    short, long = sorted((a, b), key=len)
    found = np.zeros((min(len(a) + len(b), order) if len(short) else 0, *a.shape[1:]))
    for place, factor in enumerate(short[: len(found)], 1):
        found[place : place + len(long)] += factor * long[: len(found) - place]
    return found


def _sum(a: NDArray, b: NDArray) -> NDArray:
    return _padded(a, len(b)) + _padded(b, len(a))


def _padded(tail: NDArray, order: int) -> NDArray:
    return tail if len(tail) >= order else np.concatenate([tail, np.zeros((order - len(tail), *tail.shape[1:]))])


def _trimmed(tail: NDArray) -> NDArray:
    return tail[: np.flatnonzero(tail.any(axis=tuple(range(1, tail.ndim)))).max(initial=-1) + 1]
