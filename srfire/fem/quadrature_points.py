"""The points at which Firedrake evaluates an integral: expressions' values there, and Functions that hold values."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from ..linalg.dense import ratio
from ..linalg.solvers import Options
from .forms import Expression
from .spaces import FunctionSpace, is_macro, node_count
from .values import function_of, on_nodes

_FAMILIES = {"cell": "Quadrature", "exterior_facet": "Boundary Quadrature", "interior_facet": "Boundary Quadrature"}


class NoPoints(ValueError):
    """Firedrake has no Functions on an integral's points. The message says where that is so."""


class QuadraturePoints:
    """Of an integral whose degree is fixed. They are those that this rank owns in the whole mesh.

    Integrals with equal `rule`s have the same points. Those outside the integral's subdomain have `weights` of zero.
    """

    def __init__(self, integral: ufl.Integral, compiler_parameters: Options | None) -> None:
        self._integral, self._mesh, kind = integral, integral.ufl_domain(), integral.integral_type()
        if self._mesh.ufl_cell() == ufl.hexahedron:
            raise NoPoints("on hexahedra that are not extruded")
        if kind not in _FAMILIES or (kind != "cell" and self._mesh.extruded):
            raise NoPoints("on the facets of an extruded mesh")
        functions = [*ufl.algorithms.extract_arguments(integral), *ufl.algorithms.extract_coefficients(integral)]
        fields = [field for function in functions for field in function.function_space()]
        if any(field.mesh() is not self._mesh for field in fields):
            raise NoPoints("in an integral over several meshes")
        if any(field.ufl_element().family() != "Real" and is_macro(field) for field in fields):
            raise NoPoints("beside an element that splits its cells")
        settings = {**(compiler_parameters or {}), **integral.metadata()}
        degree, scheme = settings.get("quadrature_degree", "auto"), settings.get("quadrature_rule", "default")
        if degree == "auto":  # then a Function has its own rule
            own = next(f.ufl_element() for f in fields if "Quadrature" in f.ufl_element().family())
            degree, scheme = own.degree(), own.quadrature_scheme() or "default"
        self._element = finat.ufl.FiniteElement(_FAMILIES[kind], self._mesh.ufl_cell(), degree, quad_scheme=scheme)
        if kind != "cell" and self._mesh.topological_dimension == 1:  # there Firedrake cannot compile that element
            self._element = finat.ufl.FiniteElement("CG", self._mesh.ufl_cell(), 1)
        self._compiler_parameters, self._on_cells = compiler_parameters, kind == "cell"
        self.rule: Hashable = (kind, self._element)
        self.count = node_count(self._space(1))

    @cached_property
    def weights(self) -> NDArray:
        return self._integrated([ufl.as_ufl(1.0)])[0]

    def values(self, scalars: Sequence[Expression]) -> NDArray:
        """Indexed [scalar, point]. Outside the subdomain they mean nothing."""
        if not scalars:
            return np.zeros((0, self.count))
        if not self._on_cells:  # an interpolation knows no normals and no sides
            return ratio(self._integrated(scalars), self.weights)
        function = fd.Function(self._space(len(scalars))).interpolate(ufl.as_vector(scalars))
        return on_nodes(function).reshape(self.count, len(scalars)).T

    def holding(self, values: NDArray) -> list[Expression]:
        """The reverse of `values`."""
        function = function_of(self._space(len(values)), values.T.ravel())
        return [self._on_one_side(function[number]) for number in range(len(values))]

    def form(self, integrand: Expression) -> ufl.Form:
        """With the integral's measure."""
        return ufl.Form([self._integral.reconstruct(integrand)])

    def _space(self, width: int) -> FunctionSpace:
        return fd.VectorFunctionSpace(self._mesh, self._element, dim=width)

    def _on_one_side(self, scalar: Expression) -> Expression:
        return scalar("+") if self._integral.integral_type() == "interior_facet" else scalar

    def _integrated(self, scalars: Sequence[Expression]) -> NDArray:
        test = fd.TestFunction(self._space(len(scalars)))
        form = self.form(sum(scalar * self._on_one_side(test[number]) for number, scalar in enumerate(scalars)))
        found = fd.assemble(form, form_compiler_parameters=self._compiler_parameters)
        return on_nodes(found).reshape(self.count, len(scalars)).T
