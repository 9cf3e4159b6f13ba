"""Schur-Riesz refinement: the paper's algorithm, and the entry points that set it up."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from .arguments import probabilities, real_in, whole_at_least
from .candidates import Family, Responses
from .candidates.family import Source
from .candidates.functions import as_families
from .certify.error import choose_guarantee
from .exchange import refine_with_exchange
from .policies import Bulk, Greedy
from .problem import Problem
from .result import Result, Status
from .run import Run, Task
from .schur.incumbent import Incumbent
from .schur.selection import select
from .space import Space, require_problem
from .steering import Steering
from .unknowns import Field, Loads


def grow(run: Run, sources: list[Source], policy: Bulk | Greedy, progress: Callable[[int], None]) -> Status:
    """Algorithm 1 of the paper, from its loop on."""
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
            audit = run.auditor.audit(proposals, policy.screen, needed)
            if audit and audit.pool_gain >= needed:
                break

        # Test the joint coverage.
        run.coverage = min(audit.pool_gain / run.squared_residual, 1.0) if audit and run.squared_residual else 0.0
        if audit is None:
            return Status.NO_GAIN
        if audit.pool_gain < needed:
            return Status.NO_COVERAGE

        # Select in bulk, and enlarge the space.
        costs = np.array([candidate.cost for candidate in audit.candidates])
        target = policy.theta * audit.pool_gain
        selection = select(
            audit.innovation.coordinates, audit.residual, audit.blocks, costs, target=target, room=run.room
        )
        if not selection.blocks:
            return Status.BUDGET
        run.accept(audit, selection)
        progress(run.dim)


@PETSc.Log.EventDecorator("srfire.refine")
def refine(
    problem: Problem,
    loads: Loads,
    tol: float = 1e-2,
    max_dim: int | None = None,
    candidates: Any = None,
    incumbent: Space | Iterable[Field] | None = None,
    seed: int = 0,
    *,
    weights: ArrayLike | None = None,
    selection: Bulk | Greedy | None = None,
    marking: float = 0.5,
    exchange: bool = False,
    guarantee: str | None = None,
    progress: Callable[[int], None] | None = None,
) -> Result:
    """Grow a space until every load's relative error is certified to be at most `tol`.

    Args:
        problem: the form and its boundary conditions.
        loads: linear forms or Cofunctions, in a list or a generator, or a block with a column for each.
        tol: the relative energy error to reach, against the full discrete solution.
        max_dim: the largest dimension, the incumbent's included.
        candidates: a list of families, UFL expressions or Functions. None means operator responses.
        incumbent: a space, or functions, to start from. The result contains it.
        seed: of the random responses and probes.
        weights: quadrature weights of the loads' law. A load of weight zero is left out.
        selection: `Bulk(...)` or `Greedy()`. The default is `Bulk()`, with theta = 1 for responses alone.
        marking: the Doerfler share of the residual on which local families offer candidates.
        exchange: under `max_dim`, also run each family alone and then swap candidates while that
            helps, so that mixing families never ends with a larger residual than one of them.
        guarantee: "probabilistic" or "exact". The default is the first where the form allows it.
        progress: called with the dimension after each cycle.
    """
    require_problem(problem)
    tol, seed = real_in("tol", tol, 0), whole_at_least("seed", seed, 0)
    marking = real_in("marking", marking, 0, 1, open_below=True)
    budget = problem.operator.size if max_dim is None else whole_at_least("max_dim", max_dim, 0)
    if exchange and max_dim is None:
        raise ValueError("exchange compares spaces under a fixed budget: give max_dim")
    if not isinstance(selection, Bulk | Greedy | None):
        raise TypeError(f"selection must be Bulk(...) or Greedy(...), got {selection!r}")
    families = as_families(Responses() if candidates is None else candidates)

    geometry = problem.geometry
    counts = geometry.solves, geometry.applications
    block = problem.read_loads(loads)
    law = probabilities(weights, block.shape[1])
    if not law.all():
        block, law = block[:, law > 0], law[law > 0]
    start = Incumbent.spanning(geometry, problem.unknowns.functions(_functions_of(incumbent)))
    if start.dim > budget:
        raise ValueError(f"max_dim is {budget}, but the incumbent already has dimension {start.dim}")
    promise = choose_guarantee(geometry, guarantee)
    steering = Steering(problem, block, law, promise, tol=tol, seed=seed, dim=start.dim)
    task = Task(problem, block, start, steering, tol, budget, marking, promise, seed, counts)

    def policy_for(members: list[Family]) -> Bulk | Greedy:
        # Responses come ranked and orthogonal, so a smaller batch would only repeat their audit.
        only_responses = all(isinstance(family, Responses) for family in members)
        return selection or (Bulk(theta=1.0, screen=None) if only_responses else Bulk())

    def complete(run: Run, sources: list[Source], policy: Bulk | Greedy) -> Status:
        return grow(run, sources, policy, progress or (lambda dim: None))

    if exchange:
        return refine_with_exchange(task, families, policy_for, complete)
    run = Run(task)
    return run.result(complete(run, [family.bind(problem) for family in families], policy_for(families)))


def enrich(space: Space, loads: Loads, *, tol: float | None = None, **options: Any) -> Space:
    """A space that contains this one and covers the loads too: `space` itself, if it already does.

    The options are those of `refine`. If they hold a budget, check the coverage of the result.
    """
    if not isinstance(space, Space):
        raise TypeError(f"expected a srfire.Space, got {type(space).__name__}")
    problem = space._require_problem("enrich")
    block = problem.read_loads(loads)
    if tol in (None, space.tol) and space.solve_many(block).covered.all():
        return space
    options = {"guarantee": space.guarantee} | options
    return refine(problem, block, space.tol if tol is None else tol, incumbent=space, **options).space


def _functions_of(incumbent: Space | Iterable[Field] | None) -> Iterable[Field]:
    if isinstance(incumbent, Space):
        return incumbent.functions()
    return [] if incumbent is None else incumbent
