"""Modes in harmonic coordinates, which bend with a rough coefficient as the solution does."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from ..fem.conditions import constrained_rows
from ..fem.form_operator import FormOperator
from ..fem.forms import Expression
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
    """`Modes` in the harmonic coordinates F of a coefficient: sin(pi j F_1(x)) sin(pi k F_2(x)), and so on.

    They bend with a rough coefficient as the solution does, for one solve an axis. `harmonic_coordinates` defines F.

    Args:
        count: as in `Modes`.
        coefficient: a scalar or a matrix. Without one the problem's own form defines F, and must be coercive and
            scalar Lagrange.
        depth: as in `harmonic_coordinates`.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if `count` is not a whole number from 1, or `depth` one from 0.
    """

    name = "harmonic"

    def __init__(
        self,
        count: int | Sequence[int] = 8,
        coefficient: Expression | float | None = None,
        *,
        depth: int | None = None,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(count, name=name, cost=cost)
        self._coefficient, self._depth = coefficient, None if depth is None else whole_at_least("depth", depth, 0)

    def _coordinates(self, problem: Problem, components: list[Frame]) -> list[NDArray]:
        forms = problem.system.forms
        if self._coefficient is not None:
            spaces = dict.fromkeys(frame.nodes for frame in components)
            solved = {nodes: harmonic_coordinates(nodes, carry(self._coefficient, nodes.mesh())) for nodes in spaces}
        elif forms and problem.system.definite and problem.function_space == components[0].nodes:
            solved = {problem.function_space: _extend_coordinates(forms.form, lender=problem)}
        else:
            raise ValueError("HarmonicModes needs a coefficient, unless the form is coercive and scalar Lagrange")
        solved = {nodes: _dyadic(coordinates, self._depth) for nodes, coordinates in solved.items()}
        return [np.column_stack([on_nodes(f, ghosts=True).real for f in solved[frame.nodes]]) for frame in components]


def harmonic_coordinates(
    space: FunctionSpace, coefficient: Expression | float, depth: int | None = None
) -> list[fd.Function]:
    """Solve div(coefficient grad F_i) = 0, with F_i = x_i on the whole boundary, for x in the unit bounding box.

    Args:
        space: a scalar Lagrange space.
        coefficient: a positive scalar or a positive definite matrix, as a number or an expression.
        depth: if given, each F_i is made multilinear between its values on the grid of 2**depth cells a side.
            The depth times the dimension is at most 21.

    Returns:
        One Function of the space for each axis.

    Raises:
        ValueError: if the space is not scalar, the coefficient is not positive, or the depth is out of range.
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


def _extend_coordinates(form: ufl.Form, lender: Problem | None = None) -> list[fd.Function]:
    """A `lender` is a problem of this form. It lends its options, and its solver too if it fixes the whole boundary."""
    space = form.arguments()[0].function_space()
    has_lids = space.mesh().extruded and not space.mesh().extruded_periodic
    boundary = ["on_boundary", *(["bottom", "top"] if has_lids else [])]
    bcs = [fd.DirichletBC(space, 0, part) for part in boundary]
    solver = lender.system.options.parameters if lender else None
    compiler = lender.system.forms.compiler_parameters if lender and lender.system.forms else None
    problem = lender
    if not problem or anywhere(space.comm, not np.array_equal(constrained_rows(space, bcs), problem.constraints.rows)):
        problem = Problem(form, bcs, solver_parameters=solver, form_compiler_parameters=compiler)
    positions = node_positions(space)[: problem.unknowns.local_size]
    defects = FormOperator(form, (), compiler).apply(positions)
    return [problem.unknowns.wrap(column) for column in (positions - problem.geometry.respond(defects)).T]
