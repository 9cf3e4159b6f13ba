"""Prove from an expression that it is one polynomial on each cell."""

import math

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ..fem.meshes.simplices import is_cellwise_polynomial
from ..fem.values import on_cells
from ..linalg.dense import EPSILON
from ..linalg.parallel import anywhere


def polynomial_degree(expression: Expr | complex, mesh: fd.MeshGeometry | None = None) -> float:
    """An n such that the expression lies in P_n on each simplex, or in Q_n on each other cell; or else infinity.

    The variables are the reference cell's, and Constants have their present values. Unlike UFL's estimate, a finite
    result proves that a quadrature rule or an interpolation is exact.
    """
    expression = ufl.as_ufl(expression)
    if ufl.algorithms.extract_base_form_operators(expression):
        return math.inf
    meshes = {*ufl.domain.extract_domains(expression), *([] if mesh is None else [mesh])}
    if len(meshes) > 1:
        return math.inf
    return float(map_expr_dag(_Degree(*meshes), expand_derivatives(expression), compress=False))


def is_affine(mesh: fd.MeshGeometry) -> bool:
    """Whether every cell is a straight simplex or a parallelepiped, up to the rounding of its corners."""
    if mesh.extruded or mesh.coordinates.ufl_element().embedded_superdegree > 1:
        return False
    if mesh.ufl_cell().is_simplex:
        return True
    dimension, nodes = mesh.topological_dimension, on_cells(mesh.coordinates).real
    corners = nodes.reshape(len(nodes), *[2] * dimension, mesh.geometric_dimension)
    twists = [np.diff(np.diff(corners, axis=i + 1), axis=j + 1) for i in range(dimension) for j in range(i)]
    rounding = 8 * EPSILON * np.abs(corners).max(axis=tuple(range(1, corners.ndim)), keepdims=True)
    return not anywhere(mesh.comm, any(np.any(np.abs(twist) > rounding) for twist in twists))


class _Degree(MultiFunction):
    """Whatever has no rule here is not a polynomial."""

    def __init__(self, mesh: fd.MeshGeometry | None = None) -> None:
        super().__init__()
        self._is_affine = mesh is None or is_affine(mesh)
        self._is_simplex = mesh is None or mesh.ufl_cell().is_simplex

    def expr(self, node: Expr, *operands: float) -> float:
        return math.inf

    def terminal(self, node: Expr) -> float:
        return 0 if isinstance(node, fd.Constant) else math.inf

    def constant_value(self, node: Expr) -> float:
        return 0

    multi_index = label = cell_volume = cell_diameter = circumradius = facet_area = constant_value
    min_cell_edge_length = max_cell_edge_length = min_facet_edge_length = max_facet_edge_length = constant_value

    def facet_normal(self, node: Expr) -> float:
        return 0 if self._is_affine else math.inf

    cell_normal = jacobian = jacobian_determinant = jacobian_inverse = facet_normal

    def spatial_coordinate(self, node: Expr) -> float:
        return self.coefficient(ufl.domain.extract_unique_domain(node).coordinates)

    def coefficient(self, node: Expr) -> float:
        if not (isinstance(node, fd.Function) and is_cellwise_polynomial(node)):
            return math.inf
        elements = [field.ufl_element() for field in node.function_space()]
        if not (self._is_affine or all(element.pullback.is_identity for element in elements)):
            return math.inf
        return max(element.embedded_superdegree for element in elements)

    def sum(self, node: Expr, *operands: float) -> float:
        return max(operands)

    list_tensor = indexed = index_sum = component_tensor = variable = conj = real = imag = restricted = sum

    def math_function(self, node: Expr, *operands: float) -> float:
        return math.inf if any(operands) else 0

    abs = atan2 = bessel_function = min_value = max_value = condition = math_function

    def product(self, node: Expr, left: float, right: float) -> float:
        return left + right

    def division(self, node: Expr, numerator: float, denominator: float) -> float:
        return math.inf if denominator else numerator

    def grad(self, node: Expr, operand: float) -> float:
        if operand and not self._is_affine:
            return math.inf
        return max(operand - 1, 0) if self._is_simplex else operand

    def power(self, node: Expr, base: float, exponent: float) -> float:
        given = node.ufl_operands[1]
        if isinstance(given, ufl.classes.ScalarValue | fd.Constant):
            value = complex(given)
            if value.imag == 0 and value.real > 0 and value.real.is_integer():
                return base * value.real
        return self.math_function(node, base, exponent)

    def conditional(self, node: Expr, condition: float, *branches: float) -> float:
        return math.inf if condition else max(branches)
