"""Single-phase Darcy flow on a rectangle: Q1 pressure, one permeability a cell, zero pressure on the boundary."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.stats
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from .grids import cellwise, on_grid
from .matrices import times
from .reference import Reference, positions

Well = tuple[float, float, float]  # x and y as fractions of the sides, and the rate
WELLS: dict[str, list[Well]] = {
    "diagonal": [(0.15, 0.2, 1.0), (0.85, 0.8, -1.0)],
    "offset": [(0.2, 0.7, 1.0), (0.7, 0.35, -1.0)],
    "three": [(0.2, 0.3, 1.0), (0.8, 0.25, -0.5), (0.55, 0.8, -0.5)],
}
WELL_RANGE = (0.1, 0.9)


def random_pairs(count: int, random: np.random.Generator, axes: int = 2) -> NDArray:
    return random.uniform(*WELL_RANGE, (2, count, axes))


def spread_pairs(count: int, random: np.random.Generator, axes: int = 2) -> NDArray:
    """Space-filling ones, from a scrambled Halton sequence."""
    places = scipy.stats.qmc.Halton(axes, seed=random.integers(2**32)).random(2 * count)
    return WELL_RANGE[0] + np.ptp(WELL_RANGE) * places.reshape(2, count, axes)


class Darcy:
    """-div(K grad p) = f with K = diag(kx, ky), given as arrays indexed [y, x]."""

    def __init__(
        self,
        kx: NDArray,
        ky: NDArray | None = None,
        sides: tuple[float, float] = (1.0, 1.0),
        comm: MPI.Intracomm = MPI.COMM_WORLD,
    ) -> None:
        self.kx, self.ky, self.sides = kx, ky, np.array(sides)
        self.mesh = fd.RectangleMesh(kx.shape[1], kx.shape[0], *sides, quadrilateral=True, comm=comm)
        self.space = fd.FunctionSpace(self.mesh, "CG", 1)
        self.permeability = self.coefficient(kx, ky)
        pressure, test = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        # Two Gauss points a side are exact on rectangles.
        self.form = fd.inner(self.permeability * fd.grad(pressure), fd.grad(test)) * fd.dx(degree=3)
        self.bc = fd.DirichletBC(self.space, 0, "on_boundary")
        self._mass = fd.assemble(fd.inner(pressure, test) * fd.dx(degree=3)).petscmat
        self._nodes = positions(self.space)

    @cached_property
    def problem(self) -> sr.Problem:
        return sr.Problem(self.form, bcs=self.bc)

    @cached_property
    def reference(self) -> Reference:
        return Reference(self.form, self.bc)

    def coefficient(self, kx: NDArray, ky: NDArray | None = None) -> Any:
        """Cell values as a scalar coefficient, or as a diagonal matrix if there are two."""
        if ky is None:
            return cellwise(self.mesh, kx)
        return fd.diag(fd.as_vector([cellwise(self.mesh, kx), cellwise(self.mesh, ky)]))

    def gaussians(self, centres: NDArray, width: float) -> NDArray:
        """A block of loads exp(-r^2 / (2 width^2)), each interpolated. Centres are fractions of the sides."""
        x, y = (np.subtract.outer(centres[:, i] * self.sides[i], self._nodes[:, i]) for i in range(2))
        return times(self._mass, np.exp(-(x**2 + y**2) / (2 * width**2)).T)

    def wells(self, wells: Sequence[Well], width: float) -> NDArray:
        """One load, of Gaussian wells."""
        table = np.array(wells)
        return self.gaussians(table[:, :2], width) @ table[:, 2]

    def well_pairs(self, centres: NDArray, width: float) -> NDArray:
        """A block of loads, each with a source and an equal sink. The centres are indexed [well, load, axis]."""
        return self.gaussians(centres[0], width) - self.gaussians(centres[1], width)

    def well_quadrature(self, width: float) -> NDArray:
        """Wells on a grid, less their mean. That has the covariance of pairs in independent uniform places."""
        line = np.linspace(*WELL_RANGE, 9)
        loads = self.gaussians(np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2), width)
        return loads - loads.mean(axis=1, keepdims=True)

    def on_grid(self, function: fd.Function) -> NDArray:
        return on_grid(self.space, function.dat.data_ro, self.kx.shape)
