"""Take the integrands of a user's form apart."""

from collections.abc import Mapping

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, GeometricQuantity, Grad, Zero
from ufl.corealg.traversal import unique_pre_traversal

from ...fem.forms import node_kind

VALUE = -1  # where an axis would name a derivative
_SMOOTH = {"spatial_coordinate", "sum", "product", "conj", "indexed", "index_sum", "component_tensor", "list_tensor"}
_SMOOTH |= {"exp", "sin", "cos", "sinh", "cosh", "tanh", "atan", "erf"}


def integrals(form: ufl.Form, mesh: ufl.Mesh, name: str) -> list[ufl.Integral]:
    """One for each measure, with derivatives on terminals only. It refuses what no diffusion problem has."""
    if form.base_form_operators() or any(domain is not mesh for domain in form.ufl_domains()):
        raise ValueError(f"the majorant needs {name} to be an integral over the problem's own mesh")
    grouped: dict[tuple, ufl.Integral] = {}
    for integral in expand_derivatives(form).integrals():
        kind, integrand = integral.integral_type(), integral.integrand()
        if kind not in ("cell", "exterior_facet"):
            raise ValueError(f"the majorant is not valid for {name}, which has an {kind.replace('_', ' ')} term")
        for node in unique_pre_traversal(integrand):
            if isinstance(node, GeometricQuantity) and not isinstance(node, ufl.SpatialCoordinate | ufl.FacetNormal):
                raise ValueError(f"the majorant is not valid for {name}, which depends on the mesh's cells by {node}")
            if isinstance(node, Grad) and ufl.algorithms.extract_arguments(node):
                if kind != "cell":
                    raise ValueError(f"the majorant is not valid for {name}, which has a derivative on the boundary")
                if isinstance(node.ufl_operands[0], Grad):
                    raise ValueError(f"the majorant is not valid for {name}, which has second derivatives")
        key = kind, integral.subdomain_id()
        grouped[key] = integral.reconstruct(grouped[key].integrand() + integrand) if key in grouped else integral
    return list(grouped.values())


def factor(integrand: Expr, picks: Mapping[ufl.Argument, int], dimension: int) -> Expr:
    """What multiplies each argument's VALUE, or its derivative along the given axis."""
    mapping = {}
    for argument, pick in picks.items():
        mapping[argument] = ufl.as_ufl(int(pick == VALUE))
        mapping[Grad(argument)] = ufl.as_vector([int(pick == axis) for axis in range(dimension)])
    return ufl.replace(integrand, mapping)


def weighted(integral: ufl.Integral, integrand: Expr, degree: int) -> ufl.Form:
    """Another integrand on the same part of the mesh, under a rule of our choice."""
    return ufl.Form([integral.reconstruct(integrand, metadata={"quadrature_degree": int(degree)})])


def vanishes(expression: Expr) -> bool:
    entries = (expression[index] if index else expression for index in np.ndindex(expression.ufl_shape))
    return all(isinstance(entry, Zero) for entry in entries)


def is_smooth_everywhere(expression: Expr) -> bool:
    """Whether it is made of x and Constants by operations that have no kink, jump or pole."""

    def is_smooth(node: Expr) -> bool:
        if isinstance(node, ufl.classes.Division):
            return not ufl.domain.extract_domains(node.ufl_operands[1])
        if isinstance(node, ufl.classes.Power):
            exponent = node.ufl_operands[1]
            return isinstance(exponent, ufl.classes.IntValue) and int(exponent) > 0
        return node_kind(node) in _SMOOTH or not ufl.domain.extract_domains(node)

    return all(isinstance(node, ufl.classes.MultiIndex) or is_smooth(node) for node in unique_pre_traversal(expression))
