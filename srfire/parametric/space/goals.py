"""What the tolerances ask of each side at each training value, as a weight on its error.

An error times its weight is its *excess*, and the goal is met where no excess is above 1.
"""

import numpy as np
from numpy.typing import NDArray

from ...linalg.blocks import chunks
from ...linalg.dense import EPSILON, ratio
from ...runtime.contents import Demands
from ...runtime.solved import Solved
from .methods import System

# The shares of a tolerance that the grown space aims at. What is left pays for the compression.
_FIELD_SHARE, _DUAL_SHARE, _OUTPUT_SHARE = 0.4, 0.7, 0.6


def sweep(system: System, rows: NDArray) -> Solved:
    """The reduced solutions at many values."""
    return joined([system.solve(rows[part]) for part in chunks(len(rows), system.chunk)])


def joined(parts: list[Solved]) -> Solved:
    return Solved(*map(np.concatenate, zip(*parts, strict=True)))


def with_floors(demands: Demands, solved: Solved) -> Demands:
    """No relative tolerance can be met where an output passes through zero, so there its median size counts."""
    outputs = np.nan_to_num(solved.outputs)
    changes_sign = (outputs.min(axis=0) < 0) & (outputs.max(axis=0) > 0)
    return demands._replace(floors=np.where(changes_sign, np.median(np.abs(outputs), axis=0), 0).tolist())


@np.errstate(invalid="ignore")
def error_products(solved: Solved) -> NDArray:
    """Each output's bound, but for rounding: the dual's error times the norm of the load's residual."""
    return solved.errors[:, :1] * solved.errors[:, 1:] * (solved.spread / solved.reach)[:, None]


def norms(solved: Solved) -> NDArray:
    """Of each side's solution, or of its error as long as the space holds nothing of it."""
    found = np.column_stack([solved.whole, solved.sizes[:, 1:]])
    return np.where(found > 0, found, solved.errors)


@np.errstate(invalid="ignore", over="ignore")
def goal_weights(demands: Demands, solved: Solved, aim: float = 1.0) -> NDArray:
    """Indexed [value, side]. An error that is unbounded, or mostly rounding, has none. `aim` scales the tolerances."""
    errors, weights = solved.errors, np.zeros(solved.errors.shape)
    has_own = np.array([tol is not None for tol in demands.output_tols], bool)
    if demands.tol is not None:
        # An output without a tolerance gets a dual as accurate as the field, so that its bound is of second order.
        shares = np.append(_FIELD_SHARE, _DUAL_SHARE * ~has_own)
        weights = ratio(np.ones(errors.shape), aim * max(demands.tol, EPSILON) * shares * norms(solved))
    if has_own.any():
        # The dual-weighted gain: an output's bound is the product of two errors, so each is weighed by the other.
        products = error_products(solved)
        allowed = aim * _OUTPUT_SHARE * with_floors(demands, solved).allowed(solved.outputs)
        excess = np.sqrt(ratio(products, np.maximum(allowed, EPSILON * products)))
        excess[products <= solved.output_bounds / 2] = 0
        weights = np.maximum(weights, ratio(np.column_stack([excess.max(axis=1), excess]), errors))
    return np.where(np.isfinite(errors) & (errors > 2 * solved.rounding), np.nan_to_num(weights), 0)


def excess_of(solved: Solved, weights: NDArray) -> NDArray:
    return weights * np.where(weights > 0, solved.errors, 0)
