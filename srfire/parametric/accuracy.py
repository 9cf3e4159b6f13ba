"""Interpolate a problem's sampled parts as accurately as the tolerances need, and no more.

How far a coefficient's error moves an answer depends on the solution and on the stability constant. A rough model of a
rough surrogate, the *pilot*, shows both.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..linalg.dense import EPSILON, ratio
from ..runtime.contents import Demands
from ..runtime.defects import FORM, Defect, Defects, EnclosedError, MeasuredError
from ..runtime.solved import Solved
from .affine import AffineProblem
from .enclosure import enclosed, grid_for
from .goals import sweep, with_floors
from .growth import GrowingSpace
from .interpolation import Interpolator, spaced
from .methods import method_for
from .separation import MAX_TERMS
from .surrogates import Expansion, with_expansions
from .training import Training

SHARE = 0.15  # of the tolerances, for all the interpolation
_PILOT_ACCURACIES, _PILOT_TOL, _PILOT_FUNCTIONS = (1e-2, 1e-4, 1e-7), 0.1, 200
_FITTED, _HELD = 1200, 300  # rows
_REMAINDER = 1e-4  # of what is allowed. An interpolant may amplify a remainder a thousand times.
_ROOMS = (1, 5)  # a fit sees only some nodes and points, so an enclosure may find it worse than it seemed
_LEEWAY = 1.3
_NUDGE = 1e-100  # a size of a defect that acts linearly


def interpolated(problem: AffineProblem, demands: Demands, training: Training, seed: int) -> AffineProblem:
    """The surrogate with its `defects`, and with a `shortfall` if those must be too large."""
    if not problem.sampled:
        return problem
    held = spaced(training.more(), _HELD)
    rows = np.vstack([spaced(np.vstack([training.rows, training.more()]), _FITTED), held])
    interpolators = [Interpolator(problem, part, rows) for part in problem.sampled]

    for accuracy in _PILOT_ACCURACIES:
        fits = [
            own.fit(rows, np.full(len(rows), accuracy * own.largest(rows).max()), len(held)) for own in interpolators
        ]
        if accuracy == _PILOT_ACCURACIES[0] and (stuck := [fit.excess > 1 for fit in fits]).count(True):
            return _given_up(problem, interpolators, [fit.error for fit in fits], stuck)
        try:
            pilot = _surrogate(problem, interpolators, [fit.error for fit in fits])
            allowed = _allowed(pilot, demands, rows, seed)
        except ValueError:  # a rough surrogate may be indefinite where the form is not
            if accuracy == _PILOT_ACCURACIES[-1]:
                raise
            continue
        if np.isfinite(allowed).mean() > 0.9:
            break

    errors, bounds, shortfall = [], list[EnclosedError | MeasuredError](), None
    for interpolator, own in zip(interpolators, allowed.T, strict=True):
        own = np.where(np.isnan(own), np.inf, own)  # nothing is asked where there is no stability constant
        if not (found := _with_enclosure(interpolator, rows, own.min(), len(held))):
            fit = interpolator.fit(rows, own, len(held))
            if fit.is_at_limit:
                shortfall = (
                    f"{interpolator.part.name} compresses too slowly for this tolerance: with the limit of {MAX_TERMS} "
                    f"terms, its interpolation's error is {fit.excess:.2g} times what it may be"
                )
        errors.append(found[0] if found else fit.error)
        bounds.append(found[1] if found else interpolator.whole(fit.error))
    return replace(_surrogate(problem, interpolators, errors, bounds), shortfall=shortfall)


def _surrogate(
    problem: AffineProblem,
    interpolators: list[Interpolator],
    errors: list[MeasuredError],
    bounds: list[EnclosedError | MeasuredError] | None = None,
) -> AffineProblem:
    """Without `bounds`, its defects know only this rank's points."""
    expansions = [
        Expansion(error.amplitudes, map(partial(np.multiply, error.scales), error.fields)) for error in errors
    ]
    parts = [
        Defect(problem.side_of(own.part), len(error.fields), own.part.factor, bound, own.units.lifts)
        for own, error, bound in zip(interpolators, errors, bounds or errors, strict=True)
    ]
    return replace(with_expansions(problem, expansions), defects=Defects(parts))


def _given_up(
    problem: AffineProblem, interpolators: list[Interpolator], errors: list[MeasuredError], stuck: list[bool]
) -> AffineProblem:
    """Hundreds of terms would buy nothing, so what does not compress gets one. Its bounds stay true."""
    errors = [
        own.frozen(problem.centre) if is_stuck else error
        for own, error, is_stuck in zip(interpolators, errors, stuck, strict=True)
    ]
    bounds = [own.whole(error) for own, error in zip(interpolators, errors, strict=True)]
    shortfall = (
        f"{interpolators[stuck.index(True)].part.name} depends on the parameters in a way that does not compress, as "
        f"a moving sharp interface does: {MAX_TERMS} terms leave more than {_PILOT_ACCURACIES[0]:.0%} of its "
        "coefficient. Smooth it, narrow the ranges, or move the mesh with the interface by a deformation"
    )
    return replace(_surrogate(problem, interpolators, errors, [*bounds]), shortfall=shortfall)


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
    training = Training(box, box.named(spaced(rows, _HELD)), None, seed)
    method, most = (
        method_for(pilot, training, seed, is_exact=False),
        min(pilot.reference.operator.size, _PILOT_FUNCTIONS),
    )
    space = GrowingSpace(
        method, training, None, Demands(_PILOT_TOL, [None] * outputs, [0.0] * outputs), seed, most, None
    )
    space.grow()
    return sweep(space.system, rows)


def _with_enclosure(
    interpolator: Interpolator, rows: NDArray, allowed: float, held: int
) -> tuple[MeasuredError, EnclosedError] | None:
    """An interpolant whose error is proven to be about what is allowed throughout the box, if there is one."""
    allowed = min(allowed, interpolator.largest(rows).max())
    if (
        not all(map(interpolator.part.box.holds, rows))
        or (grid := grid_for(interpolator, _REMAINDER * allowed)) is None
    ):
        return None
    rows = np.vstack([spaced(grid.nodes, _FITTED), rows[-2 * held :]])
    for room in _ROOMS:
        if (fit := interpolator.fit(rows, np.full(len(rows), allowed / grid.lebesgue / room), held)).excess > room:
            break
        if (bound := enclosed(interpolator, fit, grid)).bound <= _LEEWAY * allowed:
            return fit.error, bound
    return None
