"""A parabolic problem some of whose Constants vary."""

import os
from collections.abc import Mapping
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from ...dynamics.space_time import MAX_STEPS
from ...fem.conditions import Conditions, conditions_on
from ...fem.constraints import Nullspace
from ...fem.form_operator import FormOperator
from ...fem.forms import Expression
from ...fem.unknowns import Load
from ...fem.values import function_of
from ...linalg.blocks import Block
from ...linalg.solvers import Options
from ...problem import Problem
from ...runtime.parameters import Values
from ...runtime.stepping import Schedule, at_times
from ...support.arguments import real_in, whole_at_least
from ..problem import Range, check_forms, read_outputs, read_ranges
from ..reading.given import LOAD
from .given import GivenEvolution
from .stability import SHIFTED, mass_problem, speaking_of
from .terms import EvolutionTerms


class ParametricEvolution:
    """Step m(u', v; mu) + a(u, v; mu) = L(v; mu, t) from t = 0, for any values mu of some Constants.

    With w = theta u_n + (1 - theta) u_n-1, step n is m(u_n - u_n-1, v) / dt + a(w, v) = L(v) at the time of w, and u_n
    has the Dirichlet data of its own time. The full problem is the one whose matrices and vectors `firedrake.assemble`
    gives. `reduce` takes it, and gives a `ParametricEvolutionModel`.

    Args:
        mass: m, which is symmetric, affine, and positive definite on the fields that it holds.
        a: symmetric and positive semidefinite. With a `norm`, its symmetric part must be so, once the equations of
            some fields that have no mass are negated.
        L, bcs, parameters, outputs, deformation: as for `ParametricProblem`.
        step: dt.
        steps: how many, up to 100,000.
        theta: from 1/2, the midpoint rule, to 1, implicit Euler.
        time: the Constant that stands for t in the load, the outputs and the Dirichlet data.
        initial: u_0, by default zero: a Function, or an expression that is affine in the parameters and is
            interpolated. The Dirichlet conditions are not applied to it.
        norm: an inner product on the states, for a form that is not symmetric or has a multiplier. Errors are then in
            it, and otherwise in the norm of the mass.
        cache, ensemble, solver_parameters, options_prefix, nullspace, mat_type, form_compiler_parameters: as for
            `ParametricProblem`. A nullspace is that of a step's operator.

    Attributes:
        function_space: of the states.
        times: of the states, from 0.
        terms: how many affine terms the form and the mass have.

    Raises:
        TypeError, ValueError: as `ParametricProblem` does, for an argument that is not as above, or if anything but
            the data holds the time.
    """

    @no_annotations
    def __init__(
        self,
        mass: ufl.Form,
        a: ufl.Form,
        L: Load | int,
        bcs: Conditions = None,
        *,
        parameters: Mapping[str, Range],
        step: float,
        steps: int,
        theta: float = 1.0,
        time: fd.Constant | None = None,
        initial: Expression | float | None = None,
        outputs: Mapping[str, Load] | None = None,
        norm: ufl.Form | None = None,
        deformation: Expression | None = None,
        cache: str | os.PathLike | None = None,
        ensemble: fd.Ensemble | None = None,
        solver_parameters: Options | None = None,
        options_prefix: str | None = None,
        nullspace: Nullspace = None,
        mat_type: str | None = None,
        form_compiler_parameters: Options | None = None,
    ) -> None:
        check_forms(a, norm)
        if not (isinstance(mass, ufl.Form) and mass.arguments() == a.arguments()):
            raise TypeError("mass must be a bilinear UFL form in the same test and trial functions as the form")
        if nullspace is not None and norm is None:
            raise ValueError("the mass makes each step definite, so an evolution without a norm takes no nullspace")
        self.function_space = space = a.arguments()[1].function_space()
        schedule, (ranges, constants) = _read_schedule(step, steps, theta), read_ranges(parameters)
        fixed = {"the mass": mass, "the form": a, "the norm": norm, "the deformation": deformation}
        problem_of = partial(
            Problem,
            cache=cache,
            ensemble=ensemble,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            nullspace=nullspace,
            mat_type=mat_type,
            form_compiler_parameters=form_compiler_parameters,
        )
        self._given = GivenEvolution(
            ranges,
            constants,
            schedule,
            mass=mass,
            form=a,
            time=_read_time(time, constants, fixed),
            initial=_read_initial(initial, space.value_shape),
            norm=norm,
            deformation=deformation,
            nullspace=nullspace,
            load=L,
            bcs=conditions_on(space, bcs),
            outputs=read_outputs(outputs),
            compiler_parameters=form_compiler_parameters,
            mat_type=mat_type,
            problem_of=problem_of,
        )
        self._mass = mass_problem(self._given)
        with speaking_of(SHIFTED):
            self._terms = EvolutionTerms.of(self._given)
        self._reference, self.times = self._terms.steady.reference, schedule.times
        self.terms = len(self._terms.steady.form_terms) + len(self._terms.mass_terms)

    def __repr__(self) -> str:
        names = ", ".join(parameter.name for parameter in self._given.ranges.parameters)
        return f"<ParametricEvolution of {len(self.times) - 1} steps, with {self.terms} terms in {names}>"

    @no_annotations
    def solve(self, values: Values) -> list[fd.Function]:
        """Assemble the full problem, and step it.

        Args:
            values: for each parameter's name, a number or an array of its Constant's shape.

        Returns:
            The state at each of the `times`.

        Raises:
            TypeError, ValueError: for a bad value, or a step that cannot be solved there.
        """
        given, reader, schedule = self._given, self._terms.steady.reader, self._given.schedule
        row = given.ranges.row(values)
        first, *later = at_times(row[None], schedule.times)
        start = given.state_of([given.at(piece, first) for piece in given.initial])
        known = np.array([start, *(reader.data_of(given.conditions_at(own))[:, 0] for own in later)])
        form, mass = (FormOperator(given.at(f, first), (), given.compiler_parameters) for f in (given.form, given.mass))

        def loads_of(window: slice) -> Block:
            states, rows = known[window.start : window.stop + 1], at_times(row[None], schedule.load_times[window])
            loads = np.hstack([reader.vector_of(given.at(given.sides[LOAD], own), LOAD) for own in rows])
            return loads - form.apply(schedule.weighed(states).T) - mass.apply(schedule.rates(states).T)

        rest = np.hstack([np.zeros((len(start), 1)), *given.responses(row, loads_of)])
        return [function_of(self.function_space, state) for state in known + rest.T]


def _read_schedule(step: float, steps: int, theta: float) -> Schedule:
    if (steps := whole_at_least("steps", steps, 1)) > MAX_STEPS:
        raise ValueError(f"an evolution is limited to {MAX_STEPS:,} steps, got {steps:,}")
    return Schedule(real_in("step", step, 0, open_below=True), steps, real_in("theta", theta, 0.5, 1))


def _read_time(time: fd.Constant | None, parameters: list[fd.Constant], fixed: Mapping[str, object]) -> fd.Constant:
    if time is None:
        return fd.Constant(0.0)
    if not isinstance(time, fd.Constant) or time.ufl_shape:
        raise TypeError("time must be a scalar firedrake.Constant")
    if time in set(parameters):
        raise ValueError("the time's Constant cannot also be a parameter")
    for name, piece in fixed.items():
        if isinstance(piece, ufl.Form | Expression) and time in ufl.algorithms.analysis.extract_type(
            piece, fd.Constant
        ):
            raise ValueError(f"{name} holds the time: only the load, the outputs and the Dirichlet data may")
    return time


def _read_initial(initial: Expression | float | None, shape: tuple[int, ...]) -> Expression | None:
    if initial is None or (isinstance(initial, int | float) and initial == 0):
        return None
    if not isinstance(initial, Expression | int | float) or ufl.algorithms.extract_arguments(ufl.as_ufl(initial)):
        raise TypeError(f"initial must be a Function or a UFL expression, got {type(initial).__name__}")
    if (state := ufl.as_ufl(initial)).ufl_shape != shape:
        raise ValueError(f"the initial state has shape {state.ufl_shape}, but the space's values have {shape}")
    return state
