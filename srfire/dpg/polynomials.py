"""Data as one polynomial in each cell of an affine mesh, to be evaluated by NumPy."""

from dataclasses import dataclass
from types import EllipsisType

import FIAT
import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from ..fem.forms import Expression
from ..fem.spaces import discontinuous, is_broken, reference_element
from ..fem.values import on_cells, on_nodes
from ..intervals import EnclosedExpression, NotEnclosed, enclose, polynomial_degree
from ..linalg.blocks import lengths
from ..linalg.dense import EPSILON
from ..linalg.parallel import all_reduce, global_max

_HIGHEST_DEGREE = 12
_ROUNDING = 1e-12  # of the data's size in a cell


class NotPolynomial(ValueError):
    """The mesh or the data are not of the kind that can be integrated exactly."""


@dataclass(frozen=True)
class Basis:
    """Some of a reference element's functions."""

    element: FIAT.FiniteElement
    members: list[int] | EllipsisType = ...

    def at(self, points: NDArray) -> NDArray:
        """Indexed [function, point]."""
        return self.element.tabulate(0, points)[(0,) * points.shape[1]][self.members]

    def slopes(self, points: NDArray) -> NDArray:
        """Indexed [reference axis, function, point]."""
        table = self.element.tabulate(1, points)
        return np.array([table[tuple(axis)][self.members] for axis in np.eye(points.shape[1], dtype=int)])


@dataclass(frozen=True)
class Polynomials:
    """`values` are the coefficients in a `basis`, indexed [cell, component, function]."""

    basis: Basis
    values: NDArray
    degree: int

    @classmethod
    def of(cls, function: fd.Function) -> "Polynomials":
        space, values = function.function_space(), on_cells(function)
        if space.comm.allreduce(np.count_nonzero(values.imag)):
            raise NotPolynomial("this needs real data and a real function")
        values = values.real.reshape(*values.shape[:2], space.block_size).swapaxes(1, 2)
        return cls(Basis(reference_element(space)), values, space.ufl_element().degree())

    def at(self, points: NDArray) -> NDArray:
        """Indexed [cell, component, point]."""
        return self.values @ self.basis.at(points)


class AffineCells:
    """The cells that this rank owns. `distortion` bounds the relative error of their Jacobians, rounding included."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        coordinates = Polynomials.of(mesh.coordinates)
        if coordinates.degree != 1 or mesh.geometric_dimension != mesh.topological_dimension:
            raise NotPolynomial("this needs a flat mesh with straight cells")
        self.mesh, self.comm = mesh, mesh.comm
        self.is_periodic = is_broken(mesh.coordinates.function_space())
        self.reference = FIAT.ufc_cell(mesh.ufl_cell())
        self.vertices = np.array(self.reference.get_vertices())
        self.corners = coordinates.at(self.vertices)
        offsets = self.corners - self.corners[:, :, :1]
        jacobians = offsets @ np.linalg.pinv(self.vertices.T)
        self.inverses, self.volumes = np.linalg.inv(jacobians), np.abs(np.linalg.det(jacobians))
        defects = np.abs(jacobians @ self.vertices.T - offsets) + 4 * EPSILON * np.abs(self.corners)
        self.distortion = self.largest(4 * np.abs(self.inverses) @ defects)
        if self.distortion > 1e-7:
            raise NotPolynomial("this needs affine cells: simplices or parallelograms")

    def largest(self, values: NDArray) -> float:
        """Over all ranks, and at least zero."""
        return global_max(self.comm, values)

    def quadrature(self, degree: int) -> tuple[NDArray, NDArray]:
        """Points and positive weights on the reference cell."""
        rule = FIAT.create_quadrature(self.reference, degree, "canonical")
        return np.array(rule.get_points()), np.array(rule.get_weights())

    def read(self, expression: Expression, name: str) -> Polynomials:
        """Data that are proved to be polynomials, by their form or by an enclosure.

        The enclosure's test is in the mean, since a jump along a facet leaves a sliver as wide as the mesh's rounding.
        """
        interpolant, is_exact = self._interpolate(expression, name)
        found = Polynomials.of(interpolant)
        if is_exact:
            return found
        sizes, difference = np.abs(found.values).max(axis=(1, 2)), expression - interpolant
        distance = sum(map(abs, difference)) if expression.ufl_shape else abs(difference)
        enough = _ROUNDING / 100 * float(all_reduce(self.comm, sizes @ self.volumes))
        misfit = self._enclose(distance, found.degree, name, norm=1, atol=enough)
        means = np.abs(misfit.project(0, self.vertices[:1])[0][:, 0, 0]) + misfit.remainders(1)
        jumps = np.minimum(misfit.ranges().magnitude, self.largest(sizes))
        if self.largest(~(means <= _ROUNDING * (sizes + jumps))):
            raise _refusal(name)
        return found

    def fit(self, expression: Expression, name: str) -> tuple[fd.Function, float]:
        """An interpolant of any data that can be enclosed, and a bound on its error in L2."""
        interpolant, is_exact = self._interpolate(expression, name)
        if is_exact:
            return interpolant, 0.0
        errors = self._enclose(expression - interpolant, interpolant.ufl_element().degree(), name).norms()
        if self.largest(~np.isfinite(errors)):
            raise _refusal(name, ", and may be unbounded")
        return interpolant, float(lengths(self.comm, errors[:, None])[0])

    def _interpolate(self, expression: Expression, name: str) -> tuple[fd.Function, bool]:
        """With whether the expression's form proves the interpolant exact. If not, UFL's guess sets the degree."""
        proved, shape = polynomial_degree(expression, self.mesh), expression.ufl_shape
        guessed = proved if proved <= _HIGHEST_DEGREE else ufl.algorithms.estimate_total_polynomial_degree(expression)
        degree = int(min(np.max(guessed), _HIGHEST_DEGREE))
        element = discontinuous(self.mesh, degree)
        space = fd.FunctionSpace(self.mesh, fd.VectorElement(element, dim=shape[0]) if shape else element)
        found = fd.Function(space).interpolate(expression)
        if self.largest(~np.isfinite(on_nodes(found))):
            raise NotPolynomial(f"{name} is not finite")
        return found, degree == proved

    def _enclose(
        self, misfit: Expression, degree: int, name: str, norm: float = 2, atol: float = 0.0
    ) -> EnclosedExpression:
        """With models that hold an interpolant of this degree."""
        total = degree * (1 if self.mesh.ufl_cell().is_simplex else self.mesh.topological_dimension)
        order = int(np.clip(total, 4, _HIGHEST_DEGREE))
        try:
            return enclose(misfit, self.mesh, order=order, norm=norm, rtol=0.05, atol=atol)
        except NotEnclosed as error:
            raise _refusal(name, f", and {error}") from error

    def vertex_values(self, polynomials: Polynomials, name: str) -> NDArray:
        """Of data that are linear along every edge's direction, and so lie between these values."""
        values = polynomials.at(self.vertices)
        hats = Basis(reference_element(fd.FunctionSpace(self.mesh, "CG", 1)))
        points = self.quadrature(2 * polynomials.degree + 2)[0]
        linear = values @ np.linalg.solve(hats.at(self.vertices), hats.at(points))
        sizes = np.abs(values).max(axis=(1, 2), keepdims=True)
        if self.largest(np.abs(linear - polynomials.at(points)) - _ROUNDING * sizes) > 0:
            raise NotPolynomial(f"{name} is not linear or bilinear in each cell")
        return values


def _refusal(name: str, more: str = "") -> NotPolynomial:
    return NotPolynomial(f"{name} is not a polynomial in each cell{more}: interpolate it first")
