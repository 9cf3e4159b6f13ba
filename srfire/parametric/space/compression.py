"""Keep the fewest functions of a grown space that still meet the tolerances. All of it is in reduced coordinates.

Growth adds what the residuals ask for, cycle by cycle, and much of that is later made needless. The principal
directions of the training solutions are a better order. The answer takes the first of them, and the look-ahead as many
more as the outputs need, and as make the bound sharp.
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...linalg.blocks import Matrix
from ...linalg.dense import ratio
from ...runtime.contents import Demands
from ...runtime.least_squares import LeastSquaresSystem
from ...runtime.solved import Solved, lengths
from .goals import goal_weights, norms, sweep, with_floors
from .growth import GrowingSpace
from .methods import System

_BOUND_SHARE = 0.96  # of the tolerance, for the answer's bound, which other probes will move a little
_EFFECTIVITY = 1.4  # the most by which the median bound may exceed the part of the error that is known exactly
_REWEIGHTINGS = 4
_WITNESSES = 96  # of the hardest training values, and as many ordinary ones, on which a size is tried first


class Compressed(NamedTuple):
    """The `system`'s functions are the first of some `combinations` of the grown ones, and the answer takes `dim`.

    `excess` is that of each training value's bounds. `is_sharp` is false if the grown space was too small for that.
    """

    combinations: Matrix
    system: System
    dim: int
    demands: Demands
    excess: NDArray
    is_sharp: bool

    def excess_at(self, rows: NDArray) -> NDArray:
        return _excess(self.system, sweep(self.system, rows), self.dim, self.demands)


@np.errstate(invalid="ignore")  # a value without a bound compares infinity with infinity
def compress(space: GrowingSpace, max_dim: int, earlier: Compressed | None = None) -> Compressed:
    """An `earlier` compression's answer is kept and added to, so that it loses none of the values that it served."""
    if space.demands.tol is None:
        return _for_outputs(space, max_dim)
    kept = np.zeros((space.system.size, 0))
    if earlier and earlier.dim < max_dim:
        kept = np.zeros((space.system.size, earlier.dim))
        kept[: len(earlier.combinations)] = earlier.combinations[:, : earlier.dim]
    answer, solved = _answer(space, space.demands.tol, kept, max_dim)
    look_ahead = _ordered(space, answer, _weights(space, space.solved))
    return _shortest(space, solved, np.hstack([answer, look_ahead]), answer.shape[1], max_dim)


def _for_outputs(space: GrowingSpace, max_dim: int) -> Compressed:
    """Each side is weighed by the other's error after the last compression, which favours the side that is cheaper."""
    none, solved, trials = np.zeros((space.system.size, 0)), space.solved, []
    emphasis = np.ones((len(space.training.rows), 1))
    for _ in range(_REWEIGHTINGS):
        order = _ordered(space, none, emphasis * _weights(space, solved))
        trials.append(found := _shortest(space, solved, order, 0, max_dim))
        solved, excess = sweep(found.system, space.training.rows), np.nan_to_num(found.excess, posinf=0)[:, None]
        emphasis = _reweighted(emphasis, excess)
    return min(trials, key=lambda found: (found.dim, found.excess.max()))


def _shortest(space: GrowingSpace, solved: Solved, order: Matrix, dim: int, max_dim: int) -> Compressed:
    """The fewest leading combinations that serve. Without a tolerance on the answer, it takes them all.

    `solved` has the training values in any basis that starts with the answer's.
    """
    demands, rows, whole = with_floors(space.demands, solved), space.training.rows, space.system.in_basis(order)
    if not (has_look_ahead := demands.tol is not None):
        whole = whole.leading(dim := min(max_dim, whole.size))
        solved = sweep(whole, rows)
    excess, ordinary = _excess(whole, solved, dim, demands), np.arange(min(_WITNESSES, len(rows)))
    if has_look_ahead and _effectivity(sweep(whole, rows[ordinary]), dim) > _EFFECTIVITY:
        return Compressed(order, whole, dim, demands, excess, is_sharp=False)
    # What even the whole space leaves uncovered, as for rounding or a budget, may get a little worse.
    limits = np.where(excess <= 1, np.maximum(excess, _BOUND_SHARE * space.margin), 1.2 * excess)

    def excess_with(size: int, some: NDArray | slice) -> NDArray:
        system = whole.leading(size)
        return _excess(system, sweep(system, rows[some]), min(dim, size), demands)

    def serves(size: int) -> bool:
        if has_look_ahead and _effectivity(sweep(whole.leading(size), rows[ordinary]), dim) > _EFFECTIVITY:
            return False
        return bool(np.all(excess_with(size, witnesses) <= limits[witnesses]))

    witnesses, size = np.argsort(-excess, kind="stable")[:_WITNESSES], dim * has_look_ahead
    while (size := bisect_left(range(whole.size), True, size, key=serves)) < whole.size:
        found = excess_with(size, slice(None))
        if np.all(found <= limits):
            return Compressed(order, whole.leading(size), min(dim, size), demands, found, is_sharp=True)
        witnesses, size = np.argsort(-ratio(found, limits), kind="stable")[:_WITNESSES], size + 1
    return Compressed(order, whole, dim, demands, excess, is_sharp=True)


def _answer(space: GrowingSpace, tol: float, kept: Matrix, max_dim: int) -> tuple[Matrix, Solved]:
    """Those `kept`, and enough principal directions of the rest. The training values are solved in that order."""
    system, solved, allowed, rest = space.system, space.solved, _allowed(space, tol), _complement(kept)
    solutions = np.nan_to_num(solved.coefficients[:, 0, system.lifts :])
    # The directions are principal in the reference's norm, so each solution is scaled as its own energy would scale it.
    samples = (ratio(np.nan_to_num(solved.sizes[:, 0]), lengths(solutions)) / allowed)[:, None] * solutions @ rest
    weights = np.sqrt(space.training.weights)
    for _ in range(_REWEIGHTINGS):
        directions = _principal_directions(weights[:, None] * samples)
        tails = _tails(samples @ directions)
        left = tails[:, max(_fewest(tails, max_dim - kept.shape[1]) - 1, 0)]
        weights = _reweighted(weights, left)
    order = np.hstack([kept, rest @ directions])
    if isinstance(system, LeastSquaresSystem):  # its parts are its coefficients, so they only turn with the basis
        solved = solved._replace(parts=solved.parts @ order)
    else:
        solved = sweep(system.in_basis(order), space.training.rows)
    return order[:, : _fewest(_tails(np.nan_to_num(solved.parts) / allowed[:, None]), max_dim)], solved


def _reweighted(weights: NDArray, shortfalls: NDArray) -> NDArray:
    """A damped step towards the values that a truncation serves worst."""
    return weights * (0.3 + ratio(shortfalls, shortfalls.mean())) ** 0.35


def _complement(columns: Matrix) -> Matrix:
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


def _allowed(space: GrowingSpace, tol: float) -> NDArray:
    """Each training value's absolute error in the answer. One that has no bound, or no solution, asks nothing."""
    solved, share = space.solved, space.method.answer_share * space.margin * tol
    with np.errstate(invalid="ignore"):
        allowed = np.maximum(share * norms(solved)[:, 0], solved.rounding[:, 0] + solved.blur)
    return np.where(np.isfinite(allowed) & (allowed > 0), allowed, np.inf)


def _tails(coordinates: NDArray) -> NDArray:
    """The squared length that each row has beyond its first entries, indexed [row, number of entries]."""
    return np.pad(np.cumsum(coordinates[:, ::-1] ** 2, axis=1)[:, ::-1], ((0, 0), (0, 1)))


def _fewest(tails: NDArray, max_dim: int) -> int:
    return min(int(np.argmax(tails.max(axis=0) <= 1)), max_dim)


def _weights(space: GrowingSpace, solved: Solved) -> NDArray:
    """Those of the goals. A side that has reached its rounding keeps its weight, so that it keeps its functions."""
    return goal_weights(space.demands, solved._replace(rounding=np.zeros(solved.errors.shape)))


def _ordered(space: GrowingSpace, answer: Matrix, weights: NDArray) -> Matrix:
    """The principal directions of what the answer's functions leave of all sides, each by its weight."""
    system, solved = space.system, space.solved
    rest = _complement(answer)
    weights = weights * np.sqrt(space.training.weights)[:, None]
    solutions = weights[:, :, None] * np.nan_to_num(solved.coefficients[:, :, system.lifts :])
    return rest @ _principal_directions(solutions.reshape(weights.size, system.size) @ rest)


def _principal_directions(samples: NDArray) -> Matrix:
    """All of them, as orthonormal columns. A covariance matrix would lose half the digits of the last."""
    if not samples.shape[1]:
        return np.zeros((0, 0))
    return np.linalg.svd(np.linalg.qr(ratio(samples, np.abs(samples).max()), mode="r"))[2].T


@np.errstate(invalid="ignore")
def _excess(system: System, solved: Solved, dim: int, demands: Demands) -> NDArray:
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
