"""Modes in harmonic coordinates, which bend with a rough coefficient as the solution does."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..forms import FormOperator, constrained_rows
from ..kfold import FunctionSpace
from ..linalg.parallel import anywhere
from ..meshes.nesting import carry
from ..problem import Problem
from .family import Cost
from .frame import Frame, node_positions
from .modes import Modes


class HarmonicModes(Modes):
    """`Modes`, composed with the harmonic coordinates of a scalar or matrix coefficient.

    Without a coefficient the problem's own form defines them, if it is coercive and scalar Lagrange.
    """

    name = "harmonic"

    def __init__(
        self,
        count: int | Sequence[int] = 8,
        coefficient: Any = None,
        *,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(count, name=name, cost=cost)
        self._coefficient = coefficient

    def _coordinates(self, problem: Problem, components: list[Frame]) -> list[NDArray]:
        system = problem.system.forms
        if self._coefficient is not None:
            spaces = dict.fromkeys(frame.nodes for frame in components)
            solved = {nodes: harmonic_coordinates(nodes, carry(self._coefficient, nodes.mesh())) for nodes in spaces}
        elif system and problem.system.definite and problem.function_space == components[0].nodes:
            options = {
                "solver_parameters": problem.system.options.parameters,
                "form_compiler_parameters": system.compiler_parameters,
            }
            solved = {problem.function_space: _extend_coordinates(system.form, problem, **options)}
        else:
            raise ValueError("HarmonicModes needs a coefficient, unless the form is coercive and scalar Lagrange")
        return [np.column_stack([f.dat.data_ro_with_halos.real for f in solved[frame.nodes]]) for frame in components]


def harmonic_coordinates(space: FunctionSpace, coefficient: Any) -> list[fd.Function]:
    """The F_i with div(coefficient grad F_i) = 0 that equal the unit-box coordinates on the whole boundary."""
    if space.value_shape:
        raise ValueError("harmonic coordinates need a scalar Lagrange space")
    return _extend_coordinates(
        fd.inner(coefficient * fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))) * fd.dx
    )


def _extend_coordinates(form: Any, problem: Problem | None = None, **options: Any) -> list[fd.Function]:
    """A `problem` of the form lends its solver, if it holds the whole boundary fixed."""
    space = form.arguments()[0].function_space()
    has_lids = space.mesh().extruded and not space.mesh().extruded_periodic
    boundary = ["on_boundary", *(["bottom", "top"] if has_lids else [])]
    bcs = [fd.DirichletBC(space, 0, part) for part in boundary]
    if not problem or anywhere(space.comm, not np.array_equal(constrained_rows(space, bcs), problem.constraints.rows)):
        problem = Problem(form, bcs, **options)
    positions = node_positions(space)[: problem.unknowns.local_size]
    defects = FormOperator(form, (), options.get("form_compiler_parameters")).apply(positions)
    return [problem.unknowns.wrap(column) for column in (positions - problem.geometry.respond(defects)).T]
