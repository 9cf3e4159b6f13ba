"""Algorithm 1 of the paper: the loop that grows a space, and the transfer that may open it."""

from operator import is_not

from ..candidates.responses import Responses
from ..candidates.shared.family import Source
from ..certify.error import choose_guarantee
from ..fem.unknowns import Fields
from ..problem import LoadFamily, Problem
from ..reduced.space import Space
from ..reduced.transfer import Decision, Transfer, safe_transfer
from .policies import Policy
from .report import report
from .request import Budget, Goal, Request, Search
from .result import Result, Status
from .run import Run
from .task import Effort, Task


def grow(run: Run, sources: list[Source], policy: Policy) -> Status:
    """Enlarge the run's space a batch at a time, and say why it stopped. A source offers one family's candidates."""
    while True:
        # Estimate.
        if run.looks_converged() and run.certify():
            return Status.CONVERGED
        if run.room <= 0:
            return Status.BUDGET

        # Mark, generate and audit. If the marked candidates fall short, ask once more for all.
        needed = policy.coverage_floor * run.squared_residual
        for last_resort in (False, True):
            stage = run.stage(last_resort=last_resort)
            proposals = [proposal for source in sources for proposal in source(stage)]
            affordable = [proposal.within(run.room, run.cost_left) for proposal in proposals]
            audit = run.auditor.audit(affordable, policy.screen, needed)
            if covers := bool(audit and audit.pool_gain >= needed):
                break

        # Test the joint coverage.
        run.coverage = min(audit.pool_gain / run.squared_residual, 1.0) if audit and run.squared_residual else 0.0
        if not covers and any(map(is_not, affordable, proposals)):
            return Status.BUDGET
        if audit is None:
            return Status.NO_GAIN
        if not covers:
            return Status.NO_COVERAGE

        # Select in bulk, and enlarge the space.
        audit, selection = run.auditor.choose(audit, policy.theta, run.room, policy.caution, run.cost_left)
        if not selection.blocks:
            return Status.BUDGET
        run.accept(audit, selection)
        del audit  # its blocks are as large as the batch
        if progress := run.task.request.progress:
            progress(run.dim)


def run_once(task: Task) -> Result:
    """One run, in which all the families compete."""
    run, search = Run(task), task.request.search
    sources = [family.bind(task.problem) for family in search.families]
    return report(run, grow(run, sources, search.policy_for(search.families)))


def open_with_transfer(
    request: Request, problem: Problem, loads: LoadFamily, incumbent: Space | Fields | None, transfer: Transfer
) -> Decision:
    """Propose operator responses at the incumbent's dimension, and let the marking loads decide."""
    if not isinstance(transfer, Transfer):
        raise TypeError(f"transfer must be Transfer(marking), got {type(transfer).__name__}")
    goal = Goal(request.goal.tolerances, choose_guarantee(problem.geometry, request.goal.guarantee))
    if not (isinstance(incumbent, Space) and incumbent.problem is problem):
        incumbent = Space(problem, incumbent, guarantee=goal.guarantee, **goal.tolerances._asdict())
    if transfer.keep >= incumbent.dim:
        raise ValueError(f"a transfer needs an incumbent with more than the {transfer.keep} functions that it keeps")
    matched = Request(goal, Budget(incumbent.dim), Search([Responses()], gate=request.search.gate), request.seed)
    proposal = run_once(Task(matched, problem, loads, incumbent.functions()[: transfer.keep], Effort())).space
    return safe_transfer(
        incumbent,
        proposal,
        transfer.marking,
        transfer.alpha,
        margin=transfer.margin,
        weights=transfer.weights,
        riesz_floor=transfer.riesz_floor,
    )
