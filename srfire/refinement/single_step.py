"""One step of a refinement on its own: ask a family what it would add to a space that stays as it is."""

from numpy.typing import ArrayLike

from ..candidates import Discovered, Discovery, Forecast, Stage, StandIns
from ..fem.unknowns import Loads
from ..problem import LoadFamily
from ..reduced.space import Space, problem_of
from ..schur.residuals import Residuals
from ..support.arguments import whole_at_least
from ..support.guarantee import Guarantee
from .steering import Steering
from .task import largest_dim


def discover(
    space: Space, family: Discovered, loads: Loads, *, weights: ArrayLike | None = None, seed: int = 0
) -> Discovery:
    """Find the parameters and the depth at which a family adds most to a space, by climbing its gain <b, D^+ b>.

    Args:
        space: which stays as it is.
        family: a block of functions with parameters.
        loads, weights: as in `refine`.
        seed: of the search's starts.

    Returns:
        The best block, with its parameters and its gain.

    Raises:
        DiscoveryError: if no start succeeds.
        TypeError, ValueError: for a bad argument, or a space without its problem.
    """
    if not isinstance(family, Discovered):
        raise TypeError(f"discover needs a srfire.candidates.Discovered, got {type(family).__name__}")
    stage = _stage(space, loads, weights, whole_at_least("seed", seed, 0), "discover")
    return family.finder(stage.problem)(stage)


def forecast(space: Space, family: StandIns, loads: Loads, *, weights: ArrayLike | None = None) -> Forecast:
    """The paper's prospective certificate of a computed block, without the enlarged solve.

    Args:
        space: which stays as it is.
        family: the computed block, and the ideal one that it stands in for.
        loads, weights: as in `refine`.

    Returns:
        The block's functions, and a bound on the factor by which they would lower the residual.

    Raises:
        TypeError, ValueError: for a bad argument, or a space without its problem.
    """
    if not isinstance(family, StandIns):
        raise TypeError(f"forecast needs a srfire.candidates.StandIns, got {type(family).__name__}")
    stage = _stage(space, loads, weights, 0, "forecast")
    return family.forecaster(stage.problem)(stage)


def _stage(space: Space, loads: Loads, weights: ArrayLike | None, seed: int, purpose: str) -> Stage:
    problem = problem_of(space, purpose)
    family, incumbent = LoadFamily.read(problem, loads, weights), space._incumbent(problem)
    steering = Steering(problem, family, Guarantee.EXACT, tol=0, seed=seed, dim=space.dim)
    residuals = Residuals(incumbent, problem.geometry.pull_back(family.block), steering.scales, family.block)
    errors, room = steering.errors(residuals), largest_dim(problem) - space.dim
    return Stage(problem, residuals, room, errors, goals=0 * errors, marking=1.0, seed=seed, errors_are_exact=True)
