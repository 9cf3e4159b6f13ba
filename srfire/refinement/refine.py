"""The entry points: grow a certified space, or extend one to new loads."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..candidates.functions import Candidates, as_families
from ..candidates.shared.family import Family
from ..certify.flux.data import read_forms
from ..certify.inf_sup import InfSupGate
from ..fem.unknowns import Fields, Loads
from ..problem import LoadFamily, Problem, require_problem
from ..reduced.space import Space, problem_of
from ..reduced.transfer import Transfer
from ..support.arguments import whole_at_least
from ..support.guarantee import Guarantee
from .adapt import adapt
from .algorithm import open_with_transfer, run_once
from .exchange import Exchange
from .policies import Bulk, Greedy
from .request import Budget, Goal, Request, Search, families_of
from .result import Result
from .shadow import Shadowing
from .task import Effort, Task


@PETSc.Log.EventDecorator("srfire.refine")
def refine(
    problem: Problem,
    loads: Loads,
    tol: float = 1e-2,
    max_dim: int | None = None,
    candidates: Candidates | None = None,
    incumbent: Space | Fields | None = None,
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

    Each cycle takes the candidates C that the families offer, and their innovation Q = (I - P) T C: the part of their
    images that the space's images leave out. With D = Q* Q and b = Q* r, adding them lowers a squared residual |r|^2 by
    exactly the gain <b, D^+ b>. The cycle accepts a cheap batch whose mean gain over the loads is proven positive.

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
            It excludes `shadow`, `gate`, `max_cycles` and `max_cost`.
        shadow: some of the families in `candidates`. They also run without the rest, and the better path is returned.
        transfer: first offer to replace the incumbent by as many operator responses, by `safe_transfer`.
        gate: an `InfSupGate`, which refuses candidates that would make the space unstable.
        max_cycles: the most batches to accept.
        max_cost: the most that the accepted candidates may cost together.
        guarantee: "probabilistic" or "exact", against the full discrete solution; the default is the first where the
            form allows it. Or "majorant", against the PDE's solution, which also refines the problem's mesh.
        max_cells: the most cells of that refined mesh, by default 100,000. With 0 the mesh stays as it is.
        progress: called with the dimension after each cycle.

    Returns:
        The space, why the run stopped, and the account of each cycle. Only "converged" promises `tol`.

    Raises:
        TypeError, ValueError: for a bad argument or load, options that exclude each other, or a form whose data have
            changed since the problem was built.
        SolverError: if a solve fails, or its error cannot be bounded.
    """
    # Check the request.
    require_problem(problem)
    goal = Goal.read(problem, tol, physical_tol, guarantee, max_cells)
    budget = Budget.read(problem, max_dim, max_cycles, max_cost)
    search = Search(families_of(candidates), selection, marking, gate)
    request = Request(goal, budget, search, whole_at_least("seed", seed, 0), progress)
    grow = _strategy(request, exchange=exchange, shadow=shadow)

    # Set up. This is the one place where the loads are read.
    spent_before, adaptation = Effort.of(problem), None
    if goal.is_against_pde:
        adaptation = adapt(problem, read_forms(loads), weights, goal.tolerances.tightest, marking, goal.max_cells)
        if adaptation.majorant.problem is not problem:
            problem, spent_before = adaptation.majorant.problem, Effort()
        family = adaptation.loads
    else:
        family = (loads if isinstance(loads, LoadFamily) else LoadFamily.read(problem, loads, weights)).likely()
    decision = None if transfer is None else open_with_transfer(request, problem, family, incumbent, transfer)
    task = Task(request, problem, family, decision.space if decision else incumbent, spent_before, adaptation)

    # Grow, and report.
    return replace(grow(task), transfer=decision)


def _strategy(request: Request, *, exchange: bool, shadow: Iterable[Family] | None) -> Callable[[Task], Result]:
    """How many runs answer the request. Each strategy refuses the options under which it could not keep its promise."""
    if shadow is not None:
        return Shadowing(request, as_families(shadow), with_exchange=exchange)
    return Exchange(request) if exchange else run_once


def enrich(space: Space, loads: Loads, *, tol: float | None = None, **options: object) -> Space:
    """A space that contains this one and covers the loads too.

    Args:
        space: one that has its problem, which a loaded space may lack.
        loads: as for `refine`.
        tol: in place of the space's own.
        options: those of `refine`. The space's `guarantee` and `physical_tol` are the defaults.

    Returns:
        `space` itself, if the tolerances are its own and it covers the loads already. Otherwise the refined space,
        which may fall short of them, as under a budget: its answers' `covered` tells.

    Raises:
        TypeError, ValueError: as `refine` does, and for a space without its problem.
    """
    problem = problem_of(space, "enrich")
    settings: dict[str, Any] = {"guarantee": space.guarantee, "physical_tol": space.physical_tol} | options
    is_same_goal = tol in (None, space.tol) and settings["physical_tol"] == space.physical_tol
    if settings["guarantee"] == Guarantee.MAJORANT or space.majorant:
        loads = read_forms(loads)
        if is_same_goal and space.majorant and space.solve_many(loads).covered.all():
            return space
    else:
        block = problem.read_loads(loads)
        if is_same_goal and space._answer(block, space._tolerances).covered.all():
            return space
        loads = LoadFamily.weighing(block, settings.pop("weights", None))
    return refine(problem, loads, space.tol if tol is None else tol, incumbent=space, **settings).space
