"""Refinement for a nonlinear energy: minimize in the space, and enlarge it for Newton's linearization there."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from ..candidates import Responses
from ..candidates.functions import as_families
from ..fem.conditions import conditions_on
from ..fem.form_operator import FormOperator
from ..fem.forms import l2_form
from ..fem.unknowns import Field
from ..fem.values import set_values, values_of
from ..linalg.blocks import Block, Matrix, inner
from ..linalg.dense import EPSILON, TIE
from ..linalg.operators import MatrixOperator
from ..linalg.pairs import NATIVE_COMPLEX
from ..linalg.solvers import NotDefinite, SolverError
from ..problem import Problem
from ..refinement.policies import Bulk, Greedy
from ..refinement.refine import refine
from ..refinement.result import Result, Status
from ..support.arguments import real_in, whole_at_least

_NEWTON_STEPS, _HALVINGS, _EXCHANGES = 200, 40, 50


@dataclass(frozen=True)
class Iterate:
    """The minimizer in one space. `estimate` is Newton's step over the function, in the norm of the linearization.

    It is infinite where that is not definite. `families` gave the last directions, for which the linearization
    predicted the fall `predicted` in the energy.
    """

    dimension: int
    energy: float
    estimate: float
    predicted: float
    families: dict[str, int]


@dataclass(frozen=True)
class Minimizer:
    """`u` is the first guess plus a combination of `functions`. "converged" rests on an estimate, and is no bound."""

    status: Status
    u: fd.Function
    functions: list[fd.Function] = field(repr=False)
    history: list[Iterate] = field(repr=False)


def minimize(
    energy: ufl.Form,
    u: fd.Function,
    bcs: fd.DirichletBC | Iterable[fd.DirichletBC] | None = None,
    tol: float = 1e-2,
    max_dim: int | None = None,
    candidates: Any = None,
    incumbent: Iterable[Field] = (),
    *,
    selection: Bulk | Greedy | None = None,
    exchange: bool = False,
    solver_parameters: Mapping[str, Any] | None = None,
    mat_type: str | None = None,
) -> Minimizer:
    """A local minimizer of an `energy`, a form in `u`, on a growing space. `u` is the first guess, and stays so.

    Each cycle is one of `refine`, with the second derivative as the form and the first as the load. Where that form
    is not definite a multiple of the mass is added. With `exchange`, all that follows the incumbent is chosen anew for
    the latest linearization in each cycle, as long as that lowers the energy.
    The other arguments are those of `refine` and `Problem`.
    """
    tol = real_in("tol", tol, 0)
    model = _Energy(energy, u, bcs, {"solver_parameters": solver_parameters, "mat_type": mat_type})
    budget = u.function_space().dim() if max_dim is None else whole_at_least("max_dim", max_dim, 0)
    families, problem = as_families(Responses() if candidates is None else candidates), model.linearized()[0]
    if any(family.starting_proposal(problem) for family in families):
        raise ValueError("minimize cannot carry a mesh from cycle to cycle: use Hats and Bubbles in its place")
    options: dict[str, Any] = {"selection": selection or Greedy(), "guarantee": "exact"}
    basis = problem.unknowns.functions(refine(problem, model.gradient(), 0, budget, [], incumbent).space.functions())
    start, history, predicted, counts = basis, [], 0.0, dict[str, int]()
    while True:
        model.descend(basis)
        if exchange and basis.shape[1] > start.shape[1]:
            basis = _exchanged(model, start, basis, partial(refine, candidates=families, **options))
        size, gradient, (problem, is_shifted) = model.size(), model.gradient(), model.linearized()
        step = problem.geometry.residual_norms(gradient)[0]
        estimate = np.inf if is_shifted else float(step / size) if size else np.inf if step else 0.0
        history.append(Iterate(basis.shape[1], model.value(), estimate, predicted, counts))
        status = Status.CONVERGED if estimate <= tol else Status.BUDGET
        if estimate <= tol or basis.shape[1] >= budget:
            break
        result = refine(problem, -gradient, 0, budget, families, basis, max_cycles=1, **options)
        if not result.history:
            status = Status.NO_GAIN if result.status == Status.CONVERGED else result.status
            break
        basis = problem.unknowns.functions(result.space.functions())
        predicted, counts = float(result.history[0].predicted_gain * step**2 / 2), result.history[0].families
    return Minimizer(status, model.state.copy(deepcopy=True), list(map(problem.unknowns.wrap, basis.T)), history)


def _exchanged(model: "_Energy", start: Block, basis: Block, select: Callable[..., Result]) -> Block:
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


class _Energy:
    """The form and its derivatives at a `state` of our own."""

    def __init__(self, energy: Any, u: Any, bcs: Any, options: dict[str, Any]) -> None:
        if not (isinstance(energy, ufl.Form) and isinstance(u, fd.Function)):
            raise TypeError("minimize needs a UFL form and the Function in it that varies")
        if energy.arguments() or u not in energy.coefficients():
            raise ValueError("the energy must be a form that holds u, and no test or trial function")
        if NATIVE_COMPLEX:
            raise ValueError("minimize needs a real PETSc build")
        conditions = conditions_on(u.function_space(), bcs)
        self.state, self._shift, self._options = u.copy(deepcopy=True), fd.Constant(0.0), options
        for bc in conditions:
            bc.apply(self.state)
        self.guess = values_of(self.state).copy()
        self._bcs, self._form = fd.homogenize(conditions), ufl.replace(energy, {u: self.state})
        self._first = fd.derivative(self._form, self.state)
        second, mass = fd.derivative(self._first, self.state), l2_form(u.function_space())
        self._shifted, self._comm = second + self._shift * mass, u.function_space().comm
        self._shell, self._mass = FormOperator(self._shifted), self._trace(FormOperator(mass))
        if not np.isfinite(self.value()):
            raise ValueError("the energy is not finite at the first guess")

    def value(self) -> float:
        return float(fd.assemble(self._form))

    def gradient(self) -> Block:
        return values_of(fd.assemble(self._first))[:, None].copy()

    def size(self) -> float:
        column = values_of(self.state)[:, None]
        return float(np.sqrt(abs(self._curvatures(column)[0, 0])))

    def _curvatures(self, block: Block) -> Matrix:
        self._shift.assign(0)
        hessian = MatrixOperator(self._shell.assembled()) if self._options["mat_type"] == "aij" else self._shell
        return inner(self._comm, block, hessian.apply(block))

    def _trace(self, operator: FormOperator) -> float:
        return float(self._comm.allreduce(np.abs(operator.diagonal()).sum()))

    def linearized(self) -> tuple[Problem, bool]:
        """The second derivative with the least shift, in powers of four, that is definite; and if it needed one."""
        self._shift.assign(0)
        scale = (self._trace(self._shell) or 1.0) / self._mass
        for shift in (0.0, *scale * 4.0 ** np.arange(-12, 6)):
            self._shift.assign(shift)
            try:
                return Problem(self._shifted, self._bcs, **self._options), shift > 0
            except (NotDefinite, SolverError) as error:
                failure = error
        raise ValueError(f"no shift makes the energy's second derivative definite: {failure}")

    def descend(self, basis: Block) -> None:
        """Newton's method within the span, with negative curvature turned round and a backtracking search."""
        for _ in range(_NEWTON_STEPS if basis.shape[1] else 0):
            slope, before = inner(self._comm, basis, self.gradient())[:, 0], self.value()
            curvatures, axes = np.linalg.eigh(self._curvatures(basis))
            step = -axes @ (axes.T @ slope / np.maximum(np.abs(curvatures), 1e-8))
            start, promised = values_of(self.state).copy(), -slope @ step
            if promised <= 100 * EPSILON * max(abs(before), self.size() ** 2):
                return set_values(self.state, start + basis @ step)
            if not self._search(start, basis @ step, before, promised):
                return set_values(self.state, start)
        if basis.shape[1]:
            raise SolverError(f"the energy still falls after {_NEWTON_STEPS} Newton steps: it may have no minimum")

    def _search(self, start: NDArray, step: NDArray, before: float, promised: float) -> bool:
        for length in 0.5 ** np.arange(_HALVINGS):
            set_values(self.state, start + length * step)
            if (after := self.value()) < -1e150:
                raise SolverError("the energy falls without end: it has no minimum")
            if after < before - 1e-4 * length * promised:
                return True
        return False
