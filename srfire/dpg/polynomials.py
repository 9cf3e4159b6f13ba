"""Data as one polynomial in each cell of an affine mesh, to be evaluated by NumPy."""

from dataclasses import dataclass
from typing import Any

import FIAT
import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from ..cells import on_cells
from ..cellwise import is_broken
from ..kfold import discontinuous, scalar_element
from ..linalg.dense import EPSILON
from ..linalg.parallel import all_reduce

_HIGHEST_DEGREE = 12


class NotPolynomial(ValueError):
    """The mesh or the data are not of the kind that can be integrated exactly."""


@dataclass(frozen=True)
class Basis:
    """Some of a reference element's functions."""

    element: Any
    members: Any = Ellipsis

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


def reference_element(space: Any) -> Any:
    return fd.FunctionSpace(space.mesh(), scalar_element(space)).finat_element.fiat_equivalent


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
        return float(all_reduce(self.comm, float(values.max(initial=0.0)), MPI.MAX))

    def quadrature(self, degree: int) -> tuple[NDArray, NDArray]:
        """Points and positive weights on the reference cell."""
        rule = FIAT.create_quadrature(self.reference, degree, "canonical")
        return np.array(rule.get_points()), np.array(rule.get_weights())

    def read(self, expression: Any, name: str) -> Polynomials:
        degree = int(np.max(ufl.algorithms.estimate_total_polynomial_degree(expression)))
        if degree <= _HIGHEST_DEGREE:
            shape = expression.ufl_shape
            element = discontinuous(self.mesh, degree)
            space = fd.FunctionSpace(self.mesh, fd.VectorElement(element, dim=shape[0]) if shape else element)
            found = fd.Function(space).interpolate(expression)
            if isinstance(expression, fd.Constant) or self._equals(expression, found, degree):
                return Polynomials.of(found)
        raise NotPolynomial(f"{name} is not a polynomial in each cell: interpolate it first")

    def _equals(self, expression: Any, found: fd.Function, degree: int) -> bool:
        measure = fd.dx(self.mesh, degree=2 * degree + 6)
        defect, size = (fd.assemble(fd.inner(f, f) * measure).real for f in (expression - found, found))
        return bool(defect <= 1e-26 * size)

    def vertex_values(self, polynomials: Polynomials, name: str) -> NDArray:
        """Of data that are linear along every edge's direction, and so lie between these values."""
        values = polynomials.at(self.vertices)
        hats = Basis(reference_element(fd.FunctionSpace(self.mesh, "CG", 1)))
        points = self.quadrature(2 * polynomials.degree + 2)[0]
        linear = values @ np.linalg.solve(hats.at(self.vertices), hats.at(points))
        sizes = np.abs(values).max(axis=(1, 2), keepdims=True)
        if self.largest(np.abs(linear - polynomials.at(points)) - 1e-12 * sizes) > 0:
            raise NotPolynomial(f"{name} is not linear or bilinear in each cell")
        return values
