"""Exchange steps, which repair what greedy selection loses under a fixed budget.

Each family is run alone as well as in the mix, and an exchange is kept only if it lowers the
residual. So the mix cannot end worse than a family alone, with or without exchange steps.
"""

from dataclasses import replace

import numpy as np

from ..candidates import Proposal
from ..candidates.shared.family import Source
from ..linalg.dense import largest
from ..schur.screen import SwapScreen
from ..schur.selection import lost_directions
from ..schur.tree_screen import all_norms
from .algorithm import grow
from .audit import Candidate, columns_of
from .report import report
from .request import Budget, Request
from .result import Result, Status
from .run import Run
from .task import Task

_SWAPS_PER_CANDIDATE = 4  # a cap on the search, which nearly always stops much sooner


class Exchange:
    """The best of the mixed run and each family's own, improved by exchanges."""

    def __init__(self, request: Request) -> None:
        budget = request.budget
        if request.search.gate or budget != Budget(budget.max_dim):
            raise ValueError("exchange cannot keep its promise under a gate or max_cycles or max_cost")
        if budget.max_dim is None:
            raise ValueError("exchange compares spaces under a fixed budget: give max_dim")
        self._families, self._policy_for = request.search.families, request.search.policy_for

    def __call__(self, task: Task) -> Result:
        families, searches = self._families, []
        for members in [families] + [[family] for family in families if len(families) > 1]:
            run, sources = Run(task), [family.bind(task.problem) for family in members]
            if grow(run, sources, self._policy_for(members)) == Status.CONVERGED:
                return report(run, Status.CONVERGED)
            stage = run.stage(last_resort=True)
            swaps = _Swaps(task, sources, [proposal for source in sources for proposal in source(stage)])
            searches.append((swaps, swaps.improve(_Fit(task, run.accepted))))
        mixed, best = searches[0]
        for _, fit in searches[1:]:
            if fit.beats(best):
                best = mixed.improve(fit)

        # Replaying the choice gives a nested history, so the envelope and the work account hold as for any run.
        run, policy, offers = Run(task), self._policy_for(families), _as_proposals(best.candidates)
        status = grow(run, [lambda stage: offers], replace(policy, screen=None, coverage_floor=0.0))
        return report(run, grow(run, mixed.sources, policy) if status == Status.NO_GAIN else status)


class _Fit:
    """The incumbent with some candidates added. Blocks that go together come first, and are never exchanged.

    `lost` has, for each single candidate, the direction that the space would lose without it.
    """

    def __init__(self, task: Task, candidates: list[Candidate]) -> None:
        self.fixed = [candidate for candidate in candidates if candidate.proposal.together]
        self.singles = [candidate for candidate in candidates if not candidate.proposal.together]
        self.candidates = self.fixed + self.singles
        incumbent = task.incumbent.copy()
        for group in filter(None, (self.fixed, self.singles)):
            innovation = incumbent.absorb(columns_of(group))
        self.residuals = task.residuals(incumbent)
        self.lost = np.zeros((incumbent.dim, 0))
        if self.singles and innovation.rank == len(self.singles):
            self.lost = np.pad(lost_directions(innovation.coordinates), ((incumbent.dim - innovation.rank, 0), (0, 0)))
        self._score = task.score(self.residuals)

    def beats(self, other: "_Fit") -> bool:
        return bool(self._score < other._score - 1e-12 * abs(other._score))


class _Swaps:
    """Swaps one candidate at a time for one of the proposals."""

    def __init__(self, task: Task, sources: list[Source], proposals: list[Proposal]) -> None:
        self._task, self.sources = task, sources
        self._proposals = [p for p in proposals if p.indices.size and not p.together]

    def improve(self, fit: _Fit) -> _Fit:
        for _ in range(_SWAPS_PER_CANDIDATE * len(fit.singles)):
            swapped = self._best_swap(fit)
            if swapped is None or not (trial := _Fit(self._task, swapped)).beats(fit):
                break
            fit = trial
        return fit

    def _best_swap(self, fit: _Fit) -> list[Candidate] | None:
        gains, swaps = [], []
        for proposal in self._proposals:
            pool, indices = proposal.pool, proposal.indices
            screen = SwapScreen(pool, fit.residuals, all_norms(pool, fit.residuals, self._task.pool_norms))
            for leaving, direction in enumerate(fit.lost.T):
                net = screen.swap_gains(direction)[indices]
                for best in largest(net):
                    gains.append(net[best])
                    swaps.append((leaving, *Candidate.each(proposal, indices[[best]])))
        if not swaps:
            return None
        leaving, entering = swaps[largest(np.array(gains))[0]]
        return [*fit.fixed, *fit.singles[:leaving], *fit.singles[leaving + 1 :], entering]


def _as_proposals(candidates: list[Candidate]) -> list[Proposal]:
    """Proposals that offer just these candidates, which have passed their gates already."""
    return [
        replace(c.proposal, offered=np.isin(np.arange(c.proposal.pool.size), c.indices), prospect=None, products=None)
        for c in candidates
    ]
