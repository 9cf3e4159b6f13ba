"""Modes in harmonic coordinates, which bend with a rough coefficient as the solution does."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..fem.conditions import constrained_rows
from ..fem.form_operator import FormOperator
from ..fem.meshes.nesting import carry
from ..fem.sampling import Sampler, between
from ..fem.spaces import FunctionSpace, node_count
from ..fem.values import function_of, on_nodes
from ..linalg.parallel import anywhere
from ..problem import Problem
from ..support.arguments import whole_at_least
from .modes import Modes
from .shared.family import Cost
from .shared.frame import Frame, node_positions

_MOST_HALVINGS = 21  # of the bounding box, over all its axes


class HarmonicModes(Modes):
    """`Modes`, composed with the harmonic coordinates of a scalar or matrix coefficient.

    Without a coefficient the problem's own form defines them, if it is coercive and scalar Lagrange.
    With a `depth` they are the dyadic ones of `harmonic_coordinates`.
    """

    name = "harmonic"

    def __init__(
        self,
        count: int | Sequence[int] = 8,
        coefficient: Any = None,
        *,
        depth: int | None = None,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(count, name=name, cost=cost)
        self._coefficient, self._depth = coefficient, None if depth is None else whole_at_least("depth", depth, 0)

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
        solved = {nodes: _dyadic(coordinates, self._depth) for nodes, coordinates in solved.items()}
        return [np.column_stack([on_nodes(f, ghosts=True).real for f in solved[frame.nodes]]) for frame in components]


def harmonic_coordinates(space: FunctionSpace, coefficient: Any, depth: int | None = None) -> list[fd.Function]:
    """The F_i with div(coefficient grad F_i) = 0 that equal the unit-box coordinates on the whole boundary.

    With a `depth` they are multilinear between their values on the grid of 2**depth cells a side.
    """
    if space.value_shape:
        raise ValueError("harmonic coordinates need a scalar Lagrange space")
    form = fd.inner(coefficient * fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))) * fd.dx
    return _dyadic(_extend_coordinates(form), depth)


def _dyadic(coordinates: list[fd.Function], depth: int | None) -> list[fd.Function]:
    if depth is None:
        return coordinates
    space, dimension = coordinates[0].function_space(), len(coordinates)
    if whole_at_least("depth", depth, 0) * dimension > _MOST_HALVINGS:
        raise ValueError(f"in {dimension}D the depth is limited to {_MOST_HALVINGS // dimension}, got {depth}")
    sampler = Sampler(fd.as_vector(coordinates), space.mesh(), "a dyadic harmonic coordinate")
    values = between(sampler.on_grid(2**depth), node_positions(space)[: node_count(space)])
    return [function_of(space, column) for column in values.T]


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
