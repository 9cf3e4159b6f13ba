"""An evolution as the user wrote it, and its full time stepping at some values."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from ...dynamics.scheme import Scheme
from ...fem.forms import Expression
from ...fem.quadrature import with_fixed_quadrature
from ...fem.values import set_values, values_of
from ...fem.watch import FormWatch
from ...linalg.blocks import Block, chunks
from ...linalg.operators import MatrixOperator
from ...problem import Problem
from ...runtime.parameters import Box, Parameter
from ...runtime.stepping import Schedule
from ...systems.building import operator_like
from ..reading.given import LOAD, GivenForms
from ..shapes.pullback import entries_of, tensor_of

_WINDOW = 64  # steps whose states are held at once


class GivenEvolution(GivenForms):
    """Its `form` is the shifted one, and its `box` is the user's `ranges` with the time at the end.

    `initial` has an expression for each field.
    """

    def __init__(
        self,
        ranges: Box,
        constants: list[fd.Constant],
        schedule: Schedule,
        *,
        mass: ufl.Form,
        form: ufl.Form,
        time: fd.Constant,
        initial: Expression | None,
        **others: Any,
    ) -> None:
        self.ranges, self.schedule, self.space = ranges, schedule, form.arguments()[1].function_space()
        names = [parameter.name for parameter in ranges.parameters]
        name = "time" + "'" * max(map(len, names)) * ("time" in names)
        clock = Parameter.checked(name, (), 0, schedule.times[-1], False)
        mass, form = (with_fixed_quadrature(piece, others["compiler_parameters"]) for piece in (mass, form))
        box, shifted = Box([*ranges.parameters, clock]), form + fd.Constant(schedule.shift) * mass
        super().__init__(box, [*constants, time], form=shifted, also_in=[time, initial], **others)

        self.mass, self.initial = mass, [] if initial is None else self._by_fields(initial)
        watched = [self.at(ufl.inner(piece, piece) * ufl.dx(f.mesh()), self.centre) for piece, f in self._with_fields]
        self._initial_watch = FormWatch([self.at(mass, self.centre), *watched], [])
        if self.deformation:
            self.mass = self.deformation.pulled_back(mass)
            self.initial = [self.deformation.data(piece, field) for piece, field in self._with_fields]

    def require_unchanged(self) -> None:
        super().require_unchanged()
        self._initial_watch.require_unchanged()

    def with_form(self, form: ufl.Form, *, has_energy: bool = False) -> GivenForms:
        """A steady problem with no data, for a form on the fixed mesh. With an energy it has srfire's own solver."""
        other = copy(self)
        other.form, other._fixed_form = form, with_fixed_quadrature(form, self.compiler_parameters)
        other.sides, other.outputs, other.bcs = {LOAD: ufl.Form([])}, [], fd.homogenize(self.bcs)
        if has_energy and self.norm is not None:
            other.norm = other.nullspace = None
            other._problem_of = self._with_own_solver
        return other

    def state_of(self, pieces: list[Expression]) -> NDArray:
        """The unknowns of their interpolants. A field without a piece is zero."""
        state = fd.Function(self.space)
        for field, piece in zip(state.subfunctions, pieces, strict=False):
            if (
                isinstance(piece, fd.Function)
                and piece.function_space().collapse() == field.function_space().collapse()
            ):
                set_values(field, values_of(piece))
            elif piece != 0:
                field.interpolate(piece)
        return values_of(state).copy()

    def responses(self, row: NDArray, loads_of: Callable[[slice], Block]) -> Iterator[Block]:
        """The states that loads cause without any other data, from the first step on, a window of steps at a time."""
        schedule, row = self.schedule, np.append(row, 0.0)
        implicit = fd.Constant(schedule.theta) * (self.form + fd.Constant(schedule.inertia) * self.mass)
        system = self.with_form(implicit).problem_at(row, homogeneous=True).system
        mass = operator_like(system, self.at(self.mass, row), "the mass")
        inertia = replace(system, stored=mass if self.mat_type == "matfree" else MatrixOperator(mass.assembled()))
        last = np.zeros((system.unknowns.local_size, 1))
        for window in chunks(schedule.steps, _WINDOW):
            scheme = Scheme(inertia, [system] * (window.stop - window.start), schedule.step, schedule.theta)
            loads = np.array(loads_of(window), order="F")
            loads[:, :1] += scheme.carried_in(last)
            loads[system.constraints.rows] = 0
            states = scheme.solve(loads.reshape(-1, 1, order="F")).reshape(loads.shape, order="F")
            last = states[:, -1:].copy()
            yield states

    def _with_own_solver(self, form: ufl.Form, bcs: list[fd.DirichletBC], **options: Any) -> Problem:
        return self._problem_of(form, bcs, solver_parameters=None, options_prefix=None, nullspace=None, **options)

    @property
    def _with_fields(self) -> list[tuple[Expression, Any]]:
        return list(zip(self.initial, self.space, strict=False))

    def _by_fields(self, initial: Expression) -> list[Expression]:
        if len(self.space) == 1:
            return [initial]
        if isinstance(initial, fd.Function) and initial.function_space() == self.space:
            return list(initial.subfunctions)
        parts = np.split(entries_of(initial), np.cumsum([field.value_size for field in self.space])[:-1])
        return [tensor_of(part.reshape(field.value_shape)) for part, field in zip(parts, self.space, strict=True)]
