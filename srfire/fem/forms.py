"""Questions about UFL forms and expressions, and the forms that several packages build."""

from typing import TypeAlias

import firedrake as fd
import ufl
from firedrake.formmanipulation import split_form

from .spaces import FunctionSpace

Expression: TypeAlias = ufl.classes.Expr  # a Function or a Constant is one too


def node_kind(node: Expression) -> str:
    """UFL's name for the outermost operation, such as "sum" or "sqrt"."""
    return node._ufl_handler_name_


def has_interior_facets(form: ufl.Form) -> bool:
    return any(integral.integral_type().startswith("interior") for integral in form.integrals())


def field_blocks(form: ufl.Form) -> dict[tuple[int, int], ufl.Form]:
    """The parts of a bilinear form that are not empty, by the numbers of their test field and trial field."""
    return {fields: block for fields, block in split_form(form) if not block.empty()}


def l2_form(space: FunctionSpace, left_out: frozenset[int] = frozenset()) -> ufl.Form:
    """The L2 inner product, of all but some fields."""
    if not left_out:
        return fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx
    pairs = enumerate(zip(fd.TrialFunctions(space), fd.TestFunctions(space), strict=True))
    return sum(fd.inner(*pair) for number, pair in pairs if number not in left_out) * fd.dx
