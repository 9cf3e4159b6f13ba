"""Refinement for a nonlinear energy: minimize in the space, and enlarge it for Newton's linearization there."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

import firedrake as fd
import numpy as np
import ufl

from ..candidates.functions import Candidates
from ..fem.conditions import Conditions
from ..fem.unknowns import Field
from ..fem.values import set_values, values_of
from ..linalg.blocks import Block
from ..linalg.dense import TIE
from ..linalg.solvers import Options
from ..refinement.policies import Bulk, Greedy
from ..refinement.refine import refine
from ..refinement.request import families_of
from ..refinement.result import Result, Status
from ..support.arguments import real_in, whole_at_least
from .energy import NonlinearEnergy

_EXCHANGES = 50


@dataclass(frozen=True)
class Iterate:
    """The minimizer in one space.

    Attributes:
        dimension, energy: of the space, and at the minimizer.
        estimate: Newton's step over the function, in the norm of the linearization. Infinite if that is not definite.
        predicted: the fall in the energy that the linearization predicted for the last directions.
        families: how many of those directions each family gave.
    """

    dimension: int
    energy: float
    estimate: float
    predicted: float
    families: dict[str, int]


@dataclass(frozen=True)
class Minimizer:
    """What `minimize` found.

    Attributes:
        status: as for `refine`, but "converged" rests on an estimate, and is no bound.
        u, functions: the minimizer is the first guess plus a combination of the functions.
        history: an entry for each space in turn.
    """

    status: Status
    u: fd.Function
    functions: list[fd.Function] = field(repr=False)
    history: list[Iterate] = field(repr=False)


def minimize(
    energy: ufl.Form,
    u: fd.Function,
    bcs: Conditions = None,
    tol: float = 1e-2,
    max_dim: int | None = None,
    candidates: Candidates | None = None,
    incumbent: Iterable[Field] = (),
    *,
    selection: Bulk | Greedy | None = None,
    exchange: bool = False,
    solver_parameters: Options | None = None,
    mat_type: str | None = None,
) -> Minimizer:
    """Find a local minimizer of an energy E(u) on a growing space.

    Each cycle minimizes in the space, and then makes one cycle of `refine` for E''(u) d = -E'(u). Where that form is
    not definite, a multiple of the mass is added.

    Args:
        energy: a form in `u`, with no test or trial function.
        u: the first guess, which stays as it is.
        tol: on the estimate |d| / |u|, in the norm of E''(u).
        max_dim, candidates, incumbent, selection: as in `refine`, but the default selection is `Greedy()`.
        exchange: in each cycle, choose all that follows the incumbent anew, as long as that lowers the energy.
        bcs, solver_parameters, mat_type: as for `Problem`.

    Returns:
        The minimizer, and the account of each space.

    Raises:
        TypeError, ValueError: for a bad argument, a family that refines a mesh, or a complex PETSc build.
        SolverError: if the energy seems to have no minimum.
    """
    tol = real_in("tol", tol, 0)
    model = NonlinearEnergy(energy, u, bcs, solver_parameters, mat_type)
    budget = u.function_space().dim() if max_dim is None else whole_at_least("max_dim", max_dim, 0)
    families, problem = families_of(candidates), model.linearized()[0]
    if any(family.starting_proposal(problem) for family in families):
        raise ValueError("minimize cannot carry a mesh from cycle to cycle: use Hats and Bubbles in its place")
    select = partial(refine, candidates=families, selection=selection or Greedy(), guarantee="exact")
    orthonormalized = refine(problem, model.gradient(), tol=0, max_dim=budget, candidates=[], incumbent=incumbent)
    basis = problem.unknowns.functions(orthonormalized.space.functions())
    start, history, predicted, counts = basis, [], 0.0, dict[str, int]()
    while True:
        model.descend(basis)
        if exchange and basis.shape[1] > start.shape[1]:
            basis = _exchanged(model, start, basis, select)
        size, gradient, (problem, is_shifted) = model.size(), model.gradient(), model.linearized()
        step = problem.geometry.residual_norms(gradient)[0]
        estimate = np.inf if is_shifted else float(step / size) if size else np.inf if step else 0.0
        history.append(Iterate(basis.shape[1], model.value(), estimate, predicted, counts))
        status = Status.CONVERGED if estimate <= tol else Status.BUDGET
        if estimate <= tol or basis.shape[1] >= budget:
            break
        result = select(problem, -gradient, tol=0, max_dim=budget, incumbent=basis, max_cycles=1)
        if not result.history:
            status = Status.NO_GAIN if result.status == Status.CONVERGED else result.status
            break
        basis = problem.unknowns.functions(result.space.functions())
        predicted, counts = float(result.history[0].predicted_gain * step**2 / 2), result.history[0].families
    return Minimizer(status, model.state.copy(deepcopy=True), list(map(problem.unknowns.wrap, basis.T)), history)


def _exchanged(model: NonlinearEnergy, start: Block, basis: Block, select: Callable[..., Result]) -> Block:
    """Fit the minimizer of the quadratic model with as many functions, and keep those if the energy is then lower."""
    for _ in range(_EXCHANGES):
        state, before, problem = values_of(model.state).copy(), model.value(), model.linearized()[0]
        load = problem.operator.apply((state - model.guess)[:, None]) - model.gradient()
        space = select(problem, load, tol=0, max_dim=basis.shape[1], incumbent=start).space
        trial = problem.unknowns.functions(space.functions())
        set_values(model.state, model.guess + space.solve_many(load).array[:, 0])
        model.descend(trial)
        if not model.value() < before - TIE * abs(before):
            set_values(model.state, state)
            break
        basis = trial
    return basis
