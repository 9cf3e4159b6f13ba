"""Darcy flow in P1 on triangles, where the majorant applies, with zero pressure on the boundary."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr

from .darcy import Well
from .grids import bounding_box, cellwise
from .reference import Reference, positions, values_of

RICHER_DEGREE = 3


class TriangularDarcy:
    """Each triangle takes the value of `field` at its centre. The field is indexed [y, x] over the bounding box."""

    def __init__(self, mesh: fd.MeshGeometry, field: NDArray) -> None:
        self.mesh, self.space = mesh, fd.FunctionSpace(mesh, "CG", 1)
        self._low, self._sides = bounding_box(mesh)
        self.permeability = cellwise(mesh, field)
        self.form, self.bc = self._on(self.space)

    def _on(self, space: Any) -> tuple[Any, fd.DirichletBC]:
        form = fd.inner(self.permeability * fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))) * fd.dx
        return form, fd.DirichletBC(space, 0, "on_boundary")

    @cached_property
    def problem(self) -> sr.Problem:
        return sr.Problem(self.form, bcs=self.bc)

    @cached_property
    def reference(self) -> Reference:
        return Reference(self.form, self.bc)

    def wells(self, wells: Sequence[Well], width: float) -> fd.Function:
        """The density of some Gaussian wells, interpolated. It is polynomial, so no quadrature enters a bound."""
        table, density = np.array(wells), fd.Function(self.space)
        offsets = positions(self.space)[:, None] - (self._low + table[:, :2] * self._sides)
        density.dat.data_wo[:] = np.exp(-(offsets**2).sum(axis=2) / (2 * width**2)) @ table[:, 2]
        return density

    def load(self, density: fd.Function) -> Any:
        return fd.inner(density, fd.TestFunction(self.space)) * fd.dx

    def vector(self, density: fd.Function) -> NDArray:
        return values_of(fd.assemble(self.load(density))).copy()

    def richer_errors(self, density: fd.Function, pressures: Sequence[fd.Function]) -> NDArray:
        """Relative errors against a solution of higher degree, which are lower bounds on those against the PDE's."""
        space = fd.FunctionSpace(self.mesh, "CG", RICHER_DEGREE)
        reference = Reference(*self._on(space))
        exact = reference.solve(values_of(fd.assemble(fd.inner(density, fd.TestFunction(space)) * fd.dx)))
        return np.array([reference.error(exact, values_of(fd.Function(space).interpolate(p))) for p in pressures])
