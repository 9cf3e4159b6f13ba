"""Keep the fewest functions of a grown space that still meet the tolerances. All of it is in reduced coordinates.

Growth adds what the residuals ask for, cycle by cycle, and much of that is later made needless. The principal
directions of the training solutions are a better order. The answer takes the first of them, and the look-ahead as many
more as the outputs need, and as make the bound sharp.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import Matrix
from ..linalg.dense import ratio
from ..runtime.contents import Demands
from ..runtime.galerkin import ReducedSystem, Solved, lengths
from .goals import goal_weights, norms, sweep, with_floors
from .growth import GrowingSpace

_ANSWER_SHARE = 0.85  # of the tolerance, for the answer's true error
_BOUND_SHARE = 0.96  # for its bound, which other probes will move a little
_EFFECTIVITY = 1.4  # the most by which the median bound may exceed the part of the error that is known exactly
_REWEIGHTINGS = 3


class Compressed(NamedTuple):
    """`combinations` of the grown functions give the `system`'s, of which the answer takes `dim`.

    `excess` is that of each training value's bounds. `is_sharp` is false if the grown space had too few functions for
    it.
    """

    combinations: Matrix
    system: ReducedSystem
    dim: int
    demands: Demands
    excess: NDArray
    is_sharp: bool

    def excess_at(self, rows: NDArray) -> NDArray:
        return _excess(self.system, sweep(self.system, rows), self.dim, self.demands)


def compress(space: GrowingSpace, max_dim: int) -> Compressed:
    demands, rows = with_floors(space.demands, space.solved), space.training.rows
    order, dim = (np.zeros((space.system.size, 0)), max_dim) if demands.tol is None else _answer(space, max_dim)
    order = np.hstack([order, _look_ahead(space, order)])
    whole = space.system.in_basis(order)

    def keeping(size: int) -> Compressed:
        system, kept = whole.leading(size), min(dim, size)
        solved = sweep(system, rows)
        is_sharp = demands.tol is None or _effectivity(solved, kept) <= _EFFECTIVITY
        return Compressed(order[:, :size], system, kept, demands, _excess(system, solved, kept, demands), is_sharp)

    # Without an answer's tolerance there is no look-ahead, so the budget is for all the functions.
    best = keeping(min(whole.size, max_dim) if demands.tol is None else whole.size)
    # What even the whole space leaves uncovered, as for rounding or a budget, may get a little worse.
    limits = np.where(best.excess <= 1, np.maximum(best.excess, _BOUND_SHARE), 1.2 * best.excess)
    low, high, needs_sharp = 0 if demands.tol is None else dim, best.system.size, best.is_sharp
    while high - low > high // 50 and (needs_sharp or demands.tol is None):
        trial = keeping(middle := (low + high) // 2)
        if np.all(trial.excess <= limits) and trial.is_sharp:
            best, high = trial, middle
        else:
            low = middle + 1
    return best


def _answer(space: GrowingSpace, max_dim: int) -> tuple[Matrix, int]:
    """Principal directions, reweighted towards the values that their truncation serves worst, and how many suffice."""
    system, solved, tol = space.system, space.solved, space.demands.tol or 0.0
    solutions = np.nan_to_num(solved.coefficients[:, 0, system.lifts :])
    allowed = np.maximum(_ANSWER_SHARE * tol * norms(solved)[:, 0], np.nan_to_num(solved.rounding[:, 0], nan=np.inf))
    allowed = np.where(np.isfinite(allowed) & (allowed > 0), allowed, np.inf)
    weights = np.sqrt(space.training.weights) * ratio(np.nan_to_num(solved.sizes[:, 0]), lengths(solutions)) / allowed
    best = np.eye(system.size), (system.size + 1, 0.0)
    for _ in range(_REWEIGHTINGS):
        order = _principal_directions(weights[:, None] * solutions)
        gains = np.nan_to_num(sweep(system.in_basis(order), space.training.rows).parts / allowed[:, None]) ** 2
        tails = np.pad(np.cumsum(gains[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))  # the squared excess, by dimension
        dim = min(int(np.argmax(tails.max(axis=0) <= 1)), max_dim)
        if (dim, tails[:, dim].max()) < best[1]:
            best = order, (dim, tails[:, dim].max())
        left = tails[:, max(dim - 1, 0)]
        weights = weights * (0.3 + ratio(left, left.mean())) ** 0.35
    return best[0][:, : best[1][0]], best[1][0]


def _look_ahead(space: GrowingSpace, answer: Matrix) -> Matrix:
    """The principal directions of what the answer's functions leave of all sides, each by the weight of its goal."""
    system, solved = space.system, space.solved
    rest = np.linalg.qr(answer, mode="complete")[0][:, answer.shape[1] :]
    weights = goal_weights(space.demands, solved._replace(rounding=0 * solved.errors))
    weights *= np.sqrt(space.training.weights)[:, None]
    solutions = weights[:, :, None] * np.nan_to_num(solved.coefficients[:, :, system.lifts :])
    return rest @ _principal_directions(solutions.reshape(weights.size, system.size) @ rest)


def _principal_directions(samples: NDArray) -> Matrix:
    """All of them, as orthonormal columns. A covariance matrix would lose half the digits of the last."""
    if not samples.shape[1]:
        return np.zeros((0, 0))
    return np.linalg.svd(np.linalg.qr(ratio(samples, np.abs(samples).max()), mode="r"))[2].T


def _excess(system: ReducedSystem, solved: Solved, dim: int, demands: Demands) -> NDArray:
    """Of what is covered, and of the duals that make the other outputs' bounds of second order."""
    found = demands.excess(system.relative_errors(solved, dim), solved.outputs, solved.output_bounds)
    lacks_own = [1 + number for number, tol in enumerate(demands.output_tols) if tol is None]
    if demands.tol and lacks_own:
        duals = ratio(solved.errors - solved.rounding, demands.tol * norms(solved))[:, lacks_own]
        found = np.fmax(found, duals.max(axis=1))
    return found


def _effectivity(solved: Solved, dim: int) -> float:
    """At least the median bound over the true error, where rounding is not most of the bound."""
    gains, rest, rounding = lengths(solved.parts[:, dim:]), solved.errors[:, 0], solved.rounding[:, 0]
    counts = np.isfinite(rest) & (rest > 2 * rounding)
    if counts.sum() <= len(rest) / 2:
        return 1.0
    with np.errstate(divide="ignore"):
        return float(np.median(np.hypot(gains, rest)[counts] / gains[counts]))
