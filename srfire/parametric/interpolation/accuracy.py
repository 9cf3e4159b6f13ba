"""Interpolate a problem's sampled parts as accurately as the tolerances need, and no more.

How far a coefficient's error moves an answer depends on the solution and on the stability constant. A rough model of a
rough surrogate, the *pilot*, shows both.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...linalg.dense import EPSILON, ratio
from ...runtime.contents import Demands
from ...runtime.defects import FORM, Defect, Defects, EnclosedError, MeasuredError
from ...runtime.solved import Solved
from ..reading.affine import AffineProblem
from ..reading.separation import MAX_TERMS
from ..space.goals import sweep, with_floors
from ..space.growth import GrowingSpace
from ..space.methods import method_for
from ..space.training import Training
from .empirical import HELD, Interpolator, spaced
from .enclosure import enclosed, grid_for
from .surrogates import Expansion, with_expansions

SHARE, LEEWAY = 0.15, 1.3  # the share of the tolerances that all interpolation aims at, and how far it may overshoot
_PILOT_ACCURACIES, _PILOT_TOL, _PILOT_SIZE = (1e-2, 1e-4, 1e-7), 0.1, 200
_MOST = 0.9  # of the rows, at which a pilot must have a bound
_FITTED = 1200  # rows
_REMAINDER = 1e-4  # of what is allowed. An interpolant may amplify a remainder a thousand times.
_ROOMS = (1, 5)  # a fit sees only some nodes and points, so an enclosure may find it worse than it seemed
_NUDGE = 1e-100  # a size of a defect that acts linearly


class _Choice(NamedTuple):
    """A part's interpolant with its `error` on this rank's points, and the `bound` that a model will hold."""

    interpolator: Interpolator
    error: MeasuredError
    bound: EnclosedError | MeasuredError
    shortfall: str | None = None


def interpolated(problem: AffineProblem, demands: Demands, training: Training, seed: int) -> AffineProblem:
    """The surrogate with its `defects`, and with a `shortfall` if those must be too large."""
    if not problem.sampled:
        return problem
    fitted, held = spaced(np.vstack([training.rows, training.more()]), _FITTED), spaced(training.more(), HELD)
    rows = np.vstack([fitted, held])
    interpolators = [Interpolator(problem, part, rows) for part in problem.sampled]
    for accuracy in _PILOT_ACCURACIES:
        rough = [_roughly(interpolator, rows, accuracy) for interpolator in interpolators]
        if accuracy == _PILOT_ACCURACIES[0] and any(choice.shortfall for choice in rough):
            return _surrogate(problem, [_given_up(choice, problem.centre) for choice in rough])
        try:
            allowed = _allowed(_surrogate(problem, rough), demands, rows, seed)
        except ValueError:  # a rough surrogate may be indefinite where the form is not
            if accuracy == _PILOT_ACCURACIES[-1]:
                raise
            continue
        if np.isfinite(allowed).mean() > _MOST:
            break
    allowed[np.isnan(allowed)] = np.inf  # nothing is asked where there is no stability constant
    pairs = zip(interpolators, allowed.T, strict=True)
    return _surrogate(
        problem, [_with_enclosure(own, rows, at.min()) or _on_the_mesh(own, rows, at) for own, at in pairs]
    )


def _surrogate(problem: AffineProblem, choices: list[_Choice]) -> AffineProblem:
    expansions, parts = [], []
    for interpolator, error, bound, _ in choices:
        expansions.append(Expansion(error.amplitudes, map(partial(np.multiply, error.scales), error.fields)))
        part, lifts = interpolator.part, interpolator.units.lifts
        parts.append(Defect(problem.side_of(part), len(error.fields), part.factor, bound, lifts))
    shortfall = next((choice.shortfall for choice in choices if choice.shortfall), None)
    return replace(with_expansions(problem, expansions), defects=Defects(parts), shortfall=shortfall)


def _roughly(interpolator: Interpolator, rows: NDArray, accuracy: float) -> _Choice:
    """To a share of the coefficient's own size. Its bound is only this rank's."""
    fit = interpolator.fit(rows, np.full(len(rows), accuracy * interpolator.largest(rows).max()))
    shortfall = (
        f"{interpolator.part.name} depends on the parameters in a way that does not compress, as a moving sharp "
        f"interface does: {MAX_TERMS} terms leave more than {accuracy:.0%} of its coefficient. Smooth it, narrow the "
        "ranges, or move the mesh with the interface by a deformation"
    )
    return _Choice(interpolator, fit.error, fit.error, shortfall if fit.excess > 1 else None)


def _given_up(choice: _Choice, centre: NDArray) -> _Choice:
    """Hundreds of terms would buy nothing, so what does not compress gets one. Its bounds stay true."""
    error = choice.interpolator.frozen(centre) if choice.shortfall else choice.error
    return choice._replace(error=error, bound=choice.interpolator.whole(error))


def _with_enclosure(interpolator: Interpolator, rows: NDArray, allowed: float) -> _Choice | None:
    """An interpolant whose error is proven to be about what is allowed throughout the box, if there is one."""
    allowed = min(allowed, interpolator.largest(rows).max())
    if not all(map(interpolator.part.box.holds, rows)) or not (grid := grid_for(interpolator, _REMAINDER * allowed)):
        return None
    rows = np.vstack([spaced(grid.nodes, _FITTED), rows[-2 * HELD :]])
    for room in _ROOMS:
        if (fit := interpolator.fit(rows, np.full(len(rows), allowed / grid.lebesgue / room))).excess > room:
            break
        if (bound := enclosed(interpolator, fit, grid)).bound <= LEEWAY * allowed:
            return _Choice(interpolator, fit.error, bound)
    return None


def _on_the_mesh(interpolator: Interpolator, rows: NDArray, allowed: NDArray) -> _Choice:
    fit = interpolator.fit(rows, allowed)
    shortfall = (
        f"{interpolator.part.name} compresses too slowly for this tolerance: with the limit of {MAX_TERMS} terms, its "
        f"interpolation's error is {fit.excess:.2g} times what it may be"
    )
    return _Choice(interpolator, fit.error, interpolator.whole(fit.error), shortfall if fit.is_at_limit else None)


@np.errstate(all="ignore")
def _allowed(pilot: AffineProblem, demands: Demands, rows: NDArray, seed: int) -> NDArray:
    """The error that each part may have, indexed [row, part]. It is NaN where the pilot has no bound."""
    assert pilot.defects is not None
    solved, parts, found = _solved(pilot, rows, seed), pilot.defects.parts, []
    tol = np.inf if demands.tol is None else max(demands.tol, EPSILON)
    # An output without a tolerance of its own is as accurate as the field would make it.
    products = (solved.spread / solved.reach * solved.whole)[:, None] * solved.sizes[:, 1:]
    natural = tol * np.maximum(products, np.abs(solved.outputs))
    of_outputs = with_floors(demands, solved).allowed(solved.outputs)
    limits = np.column_stack([np.full(len(rows), tol), np.where(np.isinf(of_outputs), natural, of_outputs)])
    for part, unit in zip(parts, np.eye(len(parts)), strict=True):
        sizes, none = _NUDGE * np.tile(unit, (len(rows), 1)), np.zeros(len(rows))
        slopes = np.column_stack(pilot.defects.widened(sizes, solved, solved.whole, none, none[:, None])) / _NUDGE
        excess = np.nan_to_num(ratio(slopes, limits), posinf=0).max(axis=1)
        if part.side == FORM:  # its error must also stay well below the stability constant
            excess = np.maximum(excess, solved.reach * solved.spread)
        found.append(np.minimum(SHARE / len(parts) / excess / np.abs(part.factor(rows)[:, 0]), np.finfo(float).max))
    return np.where(np.isfinite(solved.reach), found, np.nan).T


def _solved(pilot: AffineProblem, rows: NDArray, seed: int) -> Solved:
    box, outputs = pilot.given.box, len(pilot.given.outputs)
    training = Training(box, box.named(spaced(rows, HELD)), None, seed)
    method = method_for(pilot, training, seed, is_exact=False)
    demands = Demands(_PILOT_TOL, [None] * outputs, [0.0] * outputs)
    most = min(pilot.reference.operator.size, _PILOT_SIZE)
    space = GrowingSpace(method, training, families=None, demands=demands, seed=seed, most=most, progress=None)
    space.grow()
    return sweep(space.system, rows)
