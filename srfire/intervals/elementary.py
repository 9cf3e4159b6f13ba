"""The Taylor coefficients f^(j)(x) / j! of the elementary functions, enclosed for all x in an interval.

Each function is taken on its real domain, and is undefined on an interval that lies wholly outside it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb, factorial

import numpy as np
import scipy.special
from numpy.typing import NDArray

from ..linalg.dense import EPSILON
from .interval import Interval

_ULPS = 8  # assumed of NumPy's functions and SciPy's erf, which promise 4 or fewer
_BESSEL_ULPS = 4096  # assumed of SciPy's Bessel functions, beside their envelopes
_PI = Interval.rounded(np.pi, np.pi)


@dataclass(frozen=True)
class Elementary:
    """A function by UFL's name for it. `parameter` is a power's exponent, or a Bessel function's whole order."""

    name: str
    parameter: float = 0.0

    def __call__(self, x: Interval) -> Interval:
        return self.series(x, 0)[0]

    def series(self, x: Interval, order: int) -> list[Interval]:
        """Coefficients 0 to `order`."""
        if self.name == "power":
            return _power_series(x, order, self.parameter)
        if self.name in _BESSEL:
            return _bessel_series(x, order, self.name, int(self.parameter))
        return _SERIES[self.name](x, order)[: order + 1]


def angle(y: Interval, x: Interval) -> Interval:
    """atan2. Off its cut it takes its extremes at the corners of a box."""
    corners = np.array([np.arctan2(b + 0.0, a + 0.0) for b in (y.lower, y.upper) for a in (x.lower, x.upper)])
    meets_cut = (x.lower < 0) & (y.lower < 0) & (y.upper >= 0)
    return (-_PI).hull(_PI).where(meets_cut, Interval.rounded(corners.min(axis=0), corners.max(axis=0), _ULPS))


def _rising(function: Callable[[NDArray], NDArray], x: Interval, ulps: float = _ULPS) -> Interval:
    return Interval.rounded(function(x.lower), function(x.upper), ulps)


def _meets(x: Interval, phase: float, period: float) -> NDArray:
    """Whether x may hold the phase plus a whole number of periods."""
    turns = Interval(x.lower / period - phase / period, x.upper / period - phase / period)
    slack = 4 * EPSILON * (1 + turns.magnitude)
    return np.ceil(turns.lower - slack) <= turns.upper + slack


def _wave(function: Callable[[NDArray], NDArray], x: Interval, crest: float) -> Interval:
    ends = function(x.lower), function(x.upper)
    between = Interval.rounded(np.minimum(*ends), np.maximum(*ends), _ULPS)
    lower = np.where(_meets(x, crest + np.pi, 2 * np.pi), -1, between.lower)
    return Interval(lower, np.where(_meets(x, crest, 2 * np.pi), 1, between.upper))


def _power(x: Interval, exponent: float) -> Interval:
    if exponent == 0:
        return x * 0 + 1
    if exponent < 0:
        return _power(x, -exponent).reciprocal()
    if exponent % 2 == 1:
        return _rising(lambda end: np.sign(end) * np.abs(end) ** exponent, x)
    if exponent % 2 == 0:
        return _rising(lambda end: end**exponent, abs(x))
    # A fractional exponent may itself be rounded, which moves the result by |log| <= 745 times as much.
    return _rising(lambda end: end**exponent, x.within(0, np.inf), _ULPS + 745)


def _power_series(x: Interval, order: int, exponent: float) -> list[Interval]:
    binomial, series = Interval.of(1.0), []
    for j in range(order + 1):
        series.append(binomial * _power(x, exponent - j))
        binomial = binomial * (Interval.of(exponent) - j) / (j + 1)
    return series


def _cycle(derivatives: list[Interval], order: int) -> list[Interval]:
    """Of a function whose derivatives repeat."""
    return [derivatives[j % len(derivatives)] / factorial(j) if j > 1 else derivatives[j] for j in range(order + 1)]


def _sine(x: Interval, order: int, shift: int = 0) -> list[Interval]:
    sine, cosine = _wave(np.sin, x, np.pi / 2), _wave(np.cos, x, 0.0)
    return _cycle([sine, cosine, -sine, -cosine, sine][shift : shift + 4], order)


def _hyperbolic(x: Interval) -> list[Interval]:
    return [_rising(np.sinh, x), _rising(np.cosh, abs(x))]


def _logarithm(x: Interval, order: int) -> list[Interval]:
    x = x.within(0, np.inf)
    return [_rising(np.log, x)] + [_power(x, -j) / (j if j % 2 else -j) for j in range(1, order + 1)]


def _riccati(value: Interval, sign: int, order: int) -> list[Interval]:
    """Of the solution of y' = 1 + sign y^2."""
    series = [value, value.square() * sign + 1]
    for j in range(1, order):
        series.append(sum((series[i] * series[j - i] for i in range(j + 1)), Interval.of(0)) / (sign * (j + 1)))
    return series


def _tangent(x: Interval, order: int) -> list[Interval]:
    pole = Interval.of(0.0).reciprocal()
    return _riccati(pole.where(_meets(x, np.pi / 2, np.pi), _rising(np.tan, x)), 1, order)


def _arctangent(x: Interval, order: int) -> list[Interval]:
    """The j-th coefficient is sin(j (atan x + pi/2)) / (j (1 + x^2)^(j/2))."""
    value, square = _rising(np.arctan, x), x.square() + 1
    waves = [_wave(np.sin, (value + _PI / 2) * j, np.pi / 2) for j in range(1, order + 1)]
    return [value] + [wave * _power(square, -j / 2) / j for j, wave in enumerate(waves, 1)]


def _arcsine(x: Interval, order: int) -> list[Interval]:
    """From (1 - x^2) y'' = x y'."""
    x = x.within(-1, 1)
    gap = (-x.square() + 1).within(0, 1)
    series = [_rising(np.arcsin, x), _power(gap, -0.5)]
    for j in range(order - 1):
        series.append((x * series[j + 1] * ((j + 1) * (2 * j + 1)) + series[j] * j**2) / (gap * ((j + 1) * (j + 2))))
    return series


def _arccosine(x: Interval, order: int) -> list[Interval]:
    x = x.within(-1, 1)
    return [Interval.rounded(np.arccos(x.upper), np.arccos(x.lower), _ULPS)] + [-c for c in _arcsine(x, order)[1:]]


def _error_function(x: Interval, order: int) -> list[Interval]:
    """From y'' = -2 x y'."""
    series = [_rising(scipy.special.erf, x), _rising(np.exp, -x.square()) * 2 / _power(_PI, 0.5)]
    for j in range(order - 1):
        series.append((x * series[j + 1] * (2 * j + 2) + series[j] * (2 * j)) / (-(j + 1) * (j + 2)))
    return series


def _bessel_j(x: Interval, n: int) -> Interval:
    """Neither J_n nor its slope exceeds 1."""
    around = Interval.of(scipy.special.jv(n, x.middle)).widened(x.radius + _BESSEL_ULPS * EPSILON)
    return around.within(-1, 1)


def _bessel_y(x: Interval, n: int) -> Interval:
    """The slope is at most the modulus of the Hankel function of order |n| + 1, which falls."""
    x = x.within(0, np.inf)
    slope = np.nan_to_num(np.abs(scipy.special.hankel1(abs(n) + 1, x.lower)), nan=np.inf, posinf=np.inf)
    return Interval.of(scipy.special.yv(n, x.middle)).widened(1.01 * slope * (x.radius + _BESSEL_ULPS * EPSILON))


def _bessel_i(x: Interval, n: int) -> Interval:
    return _rising(lambda end: scipy.special.iv(abs(n), end), x if n % 2 else abs(x), _BESSEL_ULPS)


def _bessel_k(x: Interval, n: int) -> Interval:
    return -_rising(lambda end: -scipy.special.kv(n, end), x.within(0, np.inf), _BESSEL_ULPS)


def _bessel_series(x: Interval, order: int, name: str, n: int) -> list[Interval]:
    """From 2 Z_n' = below Z_(n-1) + above Z_(n+1)."""
    function, below, above = _BESSEL[name]
    values, series = {i: function(x, n + i) for i in range(-order, order + 1)}, []
    for j in range(order + 1):
        terms = (values[2 * i - j] * (comb(j, i) * above**i * below ** (j - i)) for i in range(j + 1))
        series.append(sum(terms, Interval.of(0)) / (2**j * factorial(j)))
    return series


_BESSEL = {
    "bessel_j": (_bessel_j, 1, -1),
    "bessel_y": (_bessel_y, 1, -1),
    "bessel_i": (_bessel_i, 1, 1),
    "bessel_k": (_bessel_k, -1, -1),
}
_SERIES: dict[str, Callable[[Interval, int], list[Interval]]] = {
    "exp": lambda x, order: _cycle([_rising(np.exp, x)] * 2, order),
    "ln": _logarithm,
    "sin": _sine,
    "cos": lambda x, order: _sine(x, order, shift=1),
    "tan": _tangent,
    "sinh": lambda x, order: _cycle(_hyperbolic(x), order),
    "cosh": lambda x, order: _cycle(_hyperbolic(x)[::-1], order),
    "tanh": lambda x, order: _riccati(_rising(np.tanh, x), -1, order),
    "asin": _arcsine,
    "acos": _arccosine,
    "atan": _arctangent,
    "erf": _error_function,
}
