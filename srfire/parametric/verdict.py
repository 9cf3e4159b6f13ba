"""Say whether a reduction's model covers the values that it was tried on, and if not, what stood in the way."""

import numpy as np
from numpy.typing import NDArray

from ..refinement.result import Status
from ..runtime import Answers
from .space.goals import error_products
from .space.methods import Method
from .stability.resonances import NEAR

_NAMED = 8  # singular values, in a reason


def verdict(
    answers: Answers, is_served: NDArray, method: Method, stop: Status, *, is_at_max_dim: bool
) -> tuple[Status, str]:
    """A value `is_served` if it is covered, or so near a singular one that nothing was tried for it.

    `stop` is why the space stopped growing.
    """
    tried = f"{len(answers):,} training and held-out values"
    if answers.covered.all():
        status, reason = Status.CONVERGED, f"all {tried} are covered"
    elif is_served.all():
        told = f"all but {np.count_nonzero(~answers.covered):,} of {tried} are covered"
        status, reason = Status.NO_GAIN, f"{told}, and those lie within {NEAR:.1%} of the ranges from a singular value"
    else:
        missed = np.flatnonzero(~is_served)
        worst = int(missed[np.argmax(answers.errors[missed])])
        status, cause = _obstacle(answers, worst, method.problem.shortfall, stop, is_at_max_dim)
        where = method.problem.given.box.in_words(answers._rows[worst])
        reason = f"{missed.size:,} of {tried} are not covered, the worst at {where}: {cause}"
    if places := method.singular_in_words():
        named = "; ".join(places[:_NAMED]) + f"; and {len(places) - _NAMED:,} more" * (len(places) > _NAMED)
        reason += f". The form is singular or nearly so, as at a resonance, at {named}"
    return status, reason


def _obstacle(
    answers: Answers, query: int, shortfall: str | None, stop: Status, is_at_max_dim: bool
) -> tuple[Status, str]:
    if shortfall:
        return Status.INCOMPRESSIBLE, shortfall
    if is_at_max_dim or stop == Status.BUDGET:
        return Status.BUDGET, f"{'max_dim' if is_at_max_dim else 'the limit on the grown space'} leaves no room"
    if stop == Status.NO_GAIN:
        return Status.NO_GAIN, "no candidate has a gain there"
    contents = answers._model._contents
    solved = contents.system.solve(answers._rows[[query]])
    if np.isinf(solved.errors[0, 0]):
        return Status.NO_GAIN, "no positive stability constant could be proven there"
    if contents.defects and (
        contents.system.relative_errors(solved, contents.dim)[0] < answers.errors[query] / 2
        or np.any(solved.output_bounds[0] < answers._bounds[:, query] / 2)
    ):
        return Status.NO_GAIN, "the interpolation's error is most of the bound there"
    if np.any(solved.errors <= 4 * (solved.rounding + solved.blur[:, None])) or np.any(
        error_products(solved) < solved.output_bounds / 2
    ):
        return Status.NO_GAIN, "rounding is most of the bound there, so the tolerance is too tight"
    return Status.BUDGET, "fresh values still failed at the last attempt, so give more training values"
