"""Checks of the plain numbers that users pass."""

import math
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, NDArray


def real_in(name: str, value: object, low: float, high: float = math.inf, *, open_below: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not (low <= number <= high and math.isfinite(number)) or (open_below and number == low):
        limits = f"above {low}" if open_below else f"at least {low}"
        raise ValueError(
            f"{name} must be {limits} and {f'at most {high}' if high < math.inf else 'finite'}, got {value}"
        )
    return number


def whole_at_least(name: str, value: object, low: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, got {value}")
    return int(value)


def finite_array(name: str, values: ArrayLike, *, positive: bool = False) -> NDArray:
    """A copy with at least one entry."""
    array = np.array(values, ndmin=1)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real numbers, got {values!r}")
    if not (array.size and np.isfinite(array).all() and (array.min() > 0 or not positive)):
        raise ValueError(f"{name} must be one or more finite numbers{' above zero' * positive}")
    return array.astype(float)


def as_points(name: str, values: NDArray, dimension: int) -> NDArray:
    """Indexed [point, axis], from one point or several. On a line, plain numbers are points."""
    points = values.reshape(-1, 1) if dimension == 1 else np.atleast_2d(values)
    if points.shape[1:] != (dimension,):
        raise ValueError(f"{name} must have shape (count, {dimension}), got {values.shape}")
    return points


def probabilities(weights: ArrayLike | None, count: int, noun: str = "loads") -> NDArray:
    """Quadrature weights for so many loads, scaled to sum to one."""
    if count == 0:
        raise ValueError(f"there are no {noun}: give at least one")
    values = np.ones(count) if weights is None else np.asarray(weights, dtype=float)
    if values.shape != (count,):
        raise ValueError(f"there are {count} {noun}, but the weights have shape {values.shape}")
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise ValueError("weights must be finite and not negative, and not all zero")
    values = values / values.max()
    return values / values.sum()
