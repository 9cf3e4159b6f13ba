"""One step of a refinement on its own: ask a family what it would add to a space that stays as it is."""

from numpy.typing import ArrayLike

from ..candidates import Discovered, Discovery, Forecast, Stage, StandIns
from ..certify.error import Guarantee
from ..fem.unknowns import Loads
from ..reduced.space import Space, problem_of
from ..schur.residuals import Residuals
from ..support.arguments import probabilities, whole_at_least
from .steering import Steering


def discover(
    space: Space, family: Discovered, loads: Loads, *, weights: ArrayLike | None = None, seed: int = 0
) -> Discovery:
    """The parameters and depth at which a family adds most to the space. It raises if no start succeeds."""
    if not isinstance(family, Discovered):
        raise TypeError(f"discover needs a srfire.candidates.Discovered, got {type(family).__name__}")
    stage = _stage(space, loads, weights, whole_at_least("seed", seed, 0), "discover")
    return family.finder(stage.problem)(stage)


def forecast(space: Space, family: StandIns, loads: Loads, *, weights: ArrayLike | None = None) -> Forecast:
    """The prospective certificate of a computed block, without the enlarged solve."""
    if not isinstance(family, StandIns):
        raise TypeError(f"forecast needs a srfire.candidates.StandIns, got {type(family).__name__}")
    stage = _stage(space, loads, weights, 0, "forecast")
    return family.forecaster(stage.problem)(stage)


def _stage(space: Space, loads: Loads, weights: ArrayLike | None, seed: int, purpose: str) -> Stage:
    problem = problem_of(space, purpose)
    block, incumbent = problem.read_loads(loads), space._incumbent(problem)
    law = probabilities(weights, block.shape[1])
    steering = Steering(problem, block, law, Guarantee.EXACT, tol=0, seed=seed, dim=space.dim)
    residuals = Residuals(incumbent, problem.geometry.pull_back(block), steering.scales, block)
    errors, room = steering.errors(residuals), (problem.geometry.capacity or problem.operator.size) - space.dim
    return Stage(problem, residuals, room, errors, 0 * errors, 1.0, seed, errors_are_exact=True)
