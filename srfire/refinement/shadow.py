"""Two paths to the same budget, one of them without some families, and the choice between them."""

from collections.abc import Callable
from dataclasses import replace

from ..candidates import Family
from ..candidates.shared.family import Source
from .policies import Policy
from .result import Result, Shadow, Status
from .run import Run
from .task import Task


def refine_with_shadow(
    task: Task,
    families: list[Family],
    shadow: list[Family],
    policy_for: Callable[[list[Family]], Policy],
    grow: Callable[[Run, list[Source], Policy], Status],
) -> Result:
    """A path that has converged comes first, and then the smaller residual. The shadow wins a tie.

    The paths share the pools, and so the one image of each candidate that gives its norm.
    """
    shared = {id(family): family.bind(task.problem) for family in families if family.is_stateless}
    results, ranks = [], []
    for members in (shadow, families):
        run = Run(task)
        sources = [shared.get(id(family)) or family.bind(task.problem) for family in members]
        results.append(run.result(grow(run, sources, policy_for(members))))
        ranks.append((results[-1].status != Status.CONVERGED, task.score(run.residuals)))
    deployed = ranks[0] <= ranks[1]
    solves, applications = results[-1].solves, results[-1].applications  # of both paths
    return replace(
        results[not deployed], shadow=Shadow(deployed, results[deployed]), solves=solves, applications=applications
    )
