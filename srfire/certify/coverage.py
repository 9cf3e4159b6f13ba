"""What coverage and bulk selection guarantee for a finite run.

In a cycle, the *coverage* alpha is the share of the squared residual that the whole pool of candidates could remove.
The *bulk* theta is the share of that which the accepted ones do remove.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray


def envelope(initial: float, alphas: ArrayLike, thetas: ArrayLike) -> NDArray:
    """Bounds on the residual after each cycle: |r_N|^2 <= |r_0|^2 prod(1 - alpha_m theta_m)."""
    return initial * np.sqrt(np.cumprod(np.maximum(1 - np.multiply(alphas, thetas), 0)))


def cycles_needed(initial: float, target: float, alpha: float, theta: float) -> float:
    """The most cycles from `initial` to `target` while coverage and bulk stay above alpha and theta."""
    if target >= initial:
        return 0
    if alpha * theta >= 1:
        return 1
    if alpha * theta <= 0 or target <= 0:
        return math.inf
    return math.ceil(2 * math.log(initial / target) / -math.log1p(-alpha * theta))
