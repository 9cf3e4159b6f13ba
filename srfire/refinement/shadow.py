"""Two paths to the same budget, one of them without some families, and the choice between them."""

from dataclasses import replace

from ..candidates import Family
from .algorithm import grow
from .report import report
from .request import Request
from .result import Result, Shadow, Status
from .run import Run
from .task import Task


class Shadowing:
    """A path that has converged comes first, and then the smaller residual. The shadow wins a tie."""

    def __init__(self, request: Request, shadow: list[Family], *, with_exchange: bool) -> None:
        self._search, self._shadow = request.search, shadow
        if with_exchange or not all(family in request.search.families for family in shadow):
            raise ValueError("shadow must list some of the very families in candidates, and excludes exchange")

    def __call__(self, task: Task) -> Result:
        # The paths share the pools, and so the one image of each candidate that gives its norm.
        shared = {id(family): family.bind(task.problem) for family in self._search.families if family.is_stateless}
        results, standings = [], []
        for members in (self._shadow, self._search.families):
            run = Run(task)
            sources = [shared.get(id(family)) or family.bind(task.problem) for family in members]
            results.append(report(run, grow(run, sources, self._search.policy_for(members))))
            standings.append((results[-1].status != Status.CONVERGED, task.score(run.residuals)))
        shadow, mixed = results
        deployed = standings[0] <= standings[1]
        winner, other = (shadow, mixed) if deployed else (mixed, shadow)
        # The later path's counts include the earlier one's.
        return replace(winner, shadow=Shadow(deployed, other), solves=mixed.solves, applications=mixed.applications)
