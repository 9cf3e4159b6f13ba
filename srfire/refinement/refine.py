"""Schur-Riesz refinement: the paper's algorithm, and the entry points that set it up."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import compress
from operator import is_not
from typing import Any

from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..candidates import Family, Responses
from ..candidates.functions import as_families
from ..candidates.shared.family import Source
from ..certify.error import Guarantee, choose_guarantee
from ..certify.flux.data import read_forms
from ..certify.independence import Fingerprints
from ..certify.inf_sup import InfSupGate
from ..fem.unknowns import Field, Loads
from ..linalg.blocks import Block
from ..problem import Problem
from ..reduced.solution import Tolerances
from ..reduced.space import Space, problem_of, require_problem, span_of
from ..reduced.transfer import Decision, Transfer, safe_transfer
from ..schur.incumbent import Incumbent
from ..support.arguments import probabilities, real_in, whole_at_least
from .adapt import MAX_CELLS, adapt
from .exchange import refine_with_exchange
from .policies import Bulk, Greedy
from .result import Result, Status
from .run import Run
from .shadow import refine_with_shadow
from .steering import Steering
from .task import Task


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
            fitting = [proposal.within(run.room, run.funds) for proposal in proposals]
            audit = run.auditor.audit(fitting, policy.screen, needed)
            if audit and audit.pool_gain >= needed:
                break

        # Test the joint coverage.
        run.coverage = min(audit.pool_gain / run.squared_residual, 1.0) if audit and run.squared_residual else 0.0
        if any(map(is_not, fitting, proposals)) and not (audit and audit.pool_gain >= needed):
            return Status.BUDGET
        if audit is None:
            return Status.NO_GAIN
        if audit.pool_gain < needed:
            return Status.NO_COVERAGE

        # Select in bulk, and enlarge the space.
        audit, selection = run.auditor.choose(audit, policy.theta, run.room, policy.caution, run.funds)
        if not selection.blocks:
            return Status.BUDGET
        run.accept(audit, selection)
        del audit  # its blocks are as large as the batch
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
    physical_tol: float | None = None,
    weights: ArrayLike | None = None,
    selection: Bulk | Greedy | None = None,
    marking: float = 0.5,
    exchange: bool = False,
    shadow: Iterable[Family] | None = None,
    transfer: Transfer | None = None,
    gate: InfSupGate | None = None,
    max_cycles: int | None = None,
    max_cost: float | None = None,
    guarantee: str | None = None,
    max_cells: int | None = None,
    progress: Callable[[int], None] | None = None,
) -> Result:
    """Grow a space until every load's relative error is certified to be at most `tol`.

    Args:
        problem: the form and its boundary conditions.
        loads: linear forms or Cofunctions, in a list or a generator, or a block with a column for each.
        tol: the relative error to reach in the problem's norm. The guarantee says against which solution.
        max_dim: the largest dimension, the incumbent's included.
        candidates: a list of families, UFL expressions or Functions. None means operator responses.
        incumbent: a space, or functions, to start from. The result contains it, unless a transfer replaces it.
        seed: of the random responses and probes.
        physical_tol: the relative error to reach in a norm of the solution too, if the problem's is a residual's.
        weights: quadrature weights of the loads' law. A load of weight zero is left out.
        selection: `Bulk(...)` or `Greedy()`. The default is `Bulk()`, with theta = 1 for responses alone.
        marking: the Doerfler share of the error on which local families offer candidates, and meshes are refined.
        exchange: under `max_dim`, also run each family alone and then swap candidates while that
            helps, so that mixing families never ends with a larger residual than one of them.
        shadow: some of the families in `candidates`. They also run without the rest, and the better path is returned.
        transfer: first offer to replace the incumbent by as many operator responses, by `safe_transfer`.
        gate: an `InfSupGate`, which refuses candidates that would make the space unstable.
        max_cycles: the most batches to accept.
        max_cost: the most that the accepted candidates may cost together.
        guarantee: "probabilistic" or "exact", against the full discrete solution; the default is the first where the
            form allows it. Or "majorant", against the PDE's solution, which also refines the problem's mesh.
        max_cells: the most cells of that refined mesh, by default 100,000. With 0 the mesh stays as it is.
        progress: called with the dimension after each cycle.
    """
    require_problem(problem)
    tolerances, seed = Tolerances.read(tol, physical_tol), whole_at_least("seed", seed, 0)
    if physical_tol is not None:
        problem.require_physical()
    marking = real_in("marking", marking, 0, 1, open_below=True)
    if max_dim is not None:
        problem.geometry.require_room(whole_at_least("max_dim", max_dim, 0))
    if max_cells is not None and guarantee != Guarantee.MAJORANT:
        raise ValueError("max_cells limits the refinement of the mesh, which needs guarantee='majorant'")
    cells = MAX_CELLS if max_cells is None else whole_at_least("max_cells", max_cells, 0)
    cycles = math.inf if max_cycles is None else whole_at_least("max_cycles", max_cycles, 0)
    funds = math.inf if max_cost is None else real_in("max_cost", max_cost, 0)
    if not isinstance(gate, InfSupGate | None):
        raise TypeError(f"gate must be an InfSupGate, got {gate!r}")
    if exchange and (gate or max_cycles is not None or max_cost is not None):
        raise ValueError("exchange cannot keep its promise under a gate or max_cycles or max_cost")
    if exchange and max_dim is None:
        raise ValueError("exchange compares spaces under a fixed budget: give max_dim")
    if not isinstance(selection, Bulk | Greedy | None):
        raise TypeError(f"selection must be Bulk(...) or Greedy(...), got {selection!r}")
    families = as_families(Responses() if candidates is None else candidates)
    shadowing = None if shadow is None else as_families(shadow)
    if shadowing is not None and (exchange or not all(family in families for family in shadowing)):
        raise ValueError("shadow must list some of the very families in candidates, and excludes exchange")

    counts, adaptation = (problem.system.solves, problem.system.applications), None
    if guarantee == Guarantee.MAJORANT:
        forms = read_forms(loads)
        law = probabilities(weights, len(forms))
        adaptation = adapt(problem, list(compress(forms, law)), tolerances.tightest, marking, cells)
        counts = counts if adaptation.majorant.problem is problem else (0, 0)
        problem, block = adaptation.majorant.problem, adaptation.resolution.loads
    else:
        block = problem.read_loads(loads)
        law = probabilities(weights, block.shape[1])
        block = block if law.all() else block[:, law > 0]
    geometry, law, decision = problem.geometry, law[law > 0], None
    promise = choose_guarantee(geometry, guarantee)
    if transfer is not None:
        options = {**tolerances._asdict(), "seed": seed, "weights": law, "guarantee": promise, "gate": gate}
        decision = _open_with_transfer(problem, block, incumbent, transfer, **options)
    start, known = span_of(problem, decision.space if decision else incumbent)
    first_mesh = _absorb_starts(problem, start, families)
    budget = (geometry.capacity or problem.operator.size) if max_dim is None else int(max_dim)
    if start.dim > budget:
        raise ValueError(f"max_dim is {budget}, but the incumbent already has dimension {start.dim}")
    steering = Steering(problem, block, law, promise, tol=tolerances.tightest, seed=seed, dim=start.dim)
    task = Task(
        problem=problem,
        loads=block,
        normal_loads=geometry.pull_back(block),
        incumbent=start,
        steering=steering,
        tolerances=tolerances,
        max_dim=budget,
        marking=marking,
        guarantee=promise,
        seed=seed,
        counts_before=counts,
        fingerprints=(known or Fingerprints.empty(problem.system)).including(block),
        gate=gate,
        max_cycles=cycles,
        max_cost=funds,
        adaptation=adaptation,
        first_mesh=first_mesh,
    )

    def policy_for(members: list[Family]) -> Bulk | Greedy:
        # Responses come ranked and orthogonal, so a smaller batch would only repeat their audit.
        only_responses = all(isinstance(family, Responses) for family in members)
        return selection or (Bulk(theta=1.0, screen=None) if only_responses else Bulk())

    def complete(run: Run, sources: list[Source], policy: Bulk | Greedy) -> Status:
        return grow(run, sources, policy, progress or (lambda dim: None))

    if exchange:
        result = refine_with_exchange(task, families, policy_for, complete)
    elif shadowing is not None:
        result = refine_with_shadow(task, families, shadowing, policy_for, complete)
    else:
        run = Run(task)
        result = run.result(complete(run, [family.bind(problem) for family in families], policy_for(families)))
    return replace(result, transfer=decision)


def enrich(space: Space, loads: Loads, *, tol: float | None = None, **options: Any) -> Space:
    """A space that contains this one and covers the loads too: `space` itself, if it already does.

    The options are those of `refine`. If they hold a budget, check the coverage of the result.
    """
    problem = problem_of(space, "enrich")
    options = {"guarantee": space.guarantee, "physical_tol": space.physical_tol} | options
    wants_pde = options["guarantee"] == Guarantee.MAJORANT
    loads = read_forms(loads) if wants_pde or space.majorant else problem.read_loads(loads)
    is_same_request = tol in (None, space.tol) and options["physical_tol"] == space.physical_tol
    if is_same_request and (space.majorant or not wants_pde) and space.solve_many(loads).covered.all():
        return space
    return refine(problem, loads, space.tol if tol is None else tol, incumbent=space, **options).space


def _absorb_starts(problem: Problem, incumbent: Incumbent, families: list[Family]) -> Any:
    """Add what the families start from, and return the adaptive mesh among that."""
    starts = [start for family in families if (start := family.starting_proposal(problem))]
    meshes = [start.mesh for start in starts if start.mesh is not None]
    if len(meshes) > 1:
        raise ValueError("a run refines one mesh, but the candidates hold more than one AdaptiveMesh or Quadtree")
    for start in starts:
        incumbent.absorb(start.pool.columns(start.indices))
    return meshes[0] if meshes else None


def _open_with_transfer(problem: Problem, loads: Block, incumbent: Any, transfer: Transfer, **options: Any) -> Decision:
    """Propose operator responses at the incumbent's dimension, and let the marking loads decide."""
    if not isinstance(transfer, Transfer):
        raise TypeError(f"transfer must be Transfer(marking), got {type(transfer).__name__}")
    if not (isinstance(incumbent, Space) and incumbent.problem is problem):
        incumbent = Space(problem, incumbent, **{key: options[key] for key in ("tol", "physical_tol", "guarantee")})
    if transfer.keep >= incumbent.dim:
        raise ValueError(f"a transfer needs an incumbent with more than the {transfer.keep} functions that it keeps")
    kept = incumbent.functions()[: transfer.keep]
    proposal = refine(problem, loads, max_dim=incumbent.dim, incumbent=kept, **options).space
    settings: dict[str, Any] = {
        "margin": transfer.margin,
        "weights": transfer.weights,
        "riesz_floor": transfer.riesz_floor,
    }
    return safe_transfer(incumbent, proposal, transfer.marking, transfer.alpha, **settings)
