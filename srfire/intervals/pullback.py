"""Write an expression in terms of nodal Functions and their derivatives on the reference cell."""

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.traversal import traverse_unique_terminals

from ..fem.forms import Expression
from ..fem.spaces import discontinuous, scalar_element, shaped_space
from ..fem.values import on_nodes
from .degree import polynomial_degree
from .fields import TRACE, NodalField, NotEnclosed

_NODAL = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
_CELL_SIZES = (
    classes.CellVolume,
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
)


def in_reference_terms(
    expression: Expression, mesh: fd.MeshGeometry
) -> tuple[Expression, dict[Expression, NodalField]]:
    """With no tensor algebra and no physical derivative, and a NodalField for the coordinates and for each Function."""
    if operators := ufl.algorithms.extract_base_form_operators(expression):
        raise NotEnclosed(f"there is no enclosure of {type(operators[0]).__name__}: assemble it into a Function")
    if expression.ufl_free_indices or ufl.algorithms.extract_arguments(expression):
        raise NotEnclosed("there is no enclosure of an expression with a free index, or a test or trial function")
    if any(domain is not mesh for domain in ufl.domain.extract_domains(expression)):
        raise NotEnclosed("there is no enclosure of an expression that lives on another mesh")
    expression, fields = expand_derivatives(expression), {ufl.SpatialCoordinate(mesh): NodalField(mesh.coordinates)}

    def nodal(terminal: Expression) -> Expression:
        if isinstance(terminal, fd.Function) and len(terminal.function_space()) > 1:
            parts = map(nodal, terminal.subfunctions)
            return ufl.as_vector([part[c] if c else part for part in parts for c in np.ndindex(part.ufl_shape)])
        if isinstance(terminal, fd.Function) and terminal.ufl_element().family() == "Real":
            return fd.Constant(np.reshape(on_nodes(terminal), terminal.ufl_shape))
        function = terminal if _is_nodal(terminal) else _interpolated(terminal, mesh)
        fields[function] = NodalField(function, is_interpolant=function is not terminal)
        return function

    terminals = [t for t in traverse_unique_terminals(expression) if isinstance(t, (fd.Function, *_CELL_SIZES))]
    expression = expand_derivatives(ufl.replace(expression, {t: nodal(t) for t in terminals}))
    expression = apply_function_pullbacks(expression)
    for _ in range(2):  # the derivatives bring in the Jacobian's inverse, which is lowered in its turn
        expression = expand_derivatives(apply_geometry_lowering(expression))
    return expression, fields


def _is_nodal(terminal: Expression) -> bool:
    """Whether its unknowns are the values of one polynomial on each cell."""
    if not isinstance(terminal, fd.Function):
        return False
    element = scalar_element(terminal.function_space())
    is_nodal = element.variant() in (None, "spectral", "equispaced")
    if element.family() == TRACE and not (is_nodal and element.cell.is_simplex):
        raise NotEnclosed(f"there is no enclosure of {str(terminal)!r}, a trace that is not nodal on simplices")
    return is_nodal and element.family() in (*_NODAL, TRACE)


def _interpolated(terminal: Expression, mesh: fd.MeshGeometry) -> fd.Function:
    degree, shape = polynomial_degree(terminal, mesh), terminal.ufl_shape
    if degree == np.inf:
        raise NotEnclosed(f"{str(terminal)!r} is not one polynomial on each cell: interpolate it into a Lagrange space")
    space = shaped_space(mesh, discontinuous(mesh, int(degree)), shape)
    return fd.Function(space).interpolate(terminal)
