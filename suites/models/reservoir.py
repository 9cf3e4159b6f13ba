"""Darcy flow through layers of SPE10 Model 2, with its true cell sizes and the pressure held at its two ends."""

from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness import data
from ..harness.context import Context
from .darcy import WELL_RANGE
from .grids import cellwise
from .reference import positions

CELL = np.array([20.0, 10.0, 2.0])  # feet
TOP_LAYERS = 24
WELL_WIDTH = 200.0
_QUICK = (4, 10, 6)  # layers, rows and columns, from a corner
CHOSEN = {
    "model": "Q1 pressure on hexahedra of 20 x 10 x 2 ft, with diag(kx, ky, kz), and zero pressure at both ends in y",
    "source patterns": f"an injector and a producer in uniform random places. Each is a Gaussian of {WELL_WIDTH:g} ft "
    "through all layers, weighted by kx, with unit rate",
}


class Reservoir:
    """The top so many layers. Arrays are indexed [z, y, x], with z the depth."""

    def __init__(self, context: Context, layers: int) -> None:
        field = data.permeability(data.SPE10_MODEL2, context.comm)
        part = tuple(map(slice, _QUICK)) if context.quick else slice(layers)
        self.kx = field.kx[part]
        cells = self.kx.shape[::-1]
        self.sides = CELL * cells
        base = fd.RectangleMesh(*cells[:2], *self.sides[:2], quadrilateral=True, comm=context.comm)
        self.mesh = fd.ExtrudedMesh(base, cells[2], CELL[2])
        self.space = fd.FunctionSpace(self.mesh, "CG", 1)
        self.permeabilities = [cellwise(self.mesh, values[part]) for values in (field.kx, field.ky, field.kz)]
        self.form = self.flow(*self.permeabilities)
        self.bc = fd.DirichletBC(self.space, 0, (3, 4))
        self._width = min(WELL_WIDTH, self.sides[0] / 6)
        self._plan = positions(self.space)[:, :2]
        weights = fd.assemble(self.permeabilities[0] * fd.TestFunction(self.space) * fd.dx(degree=1))
        self.bc.zero(weights)
        self._weights = weights.dat.data_ro

    def flow(self, *permeabilities: Any) -> Any:
        """The form for these permeabilities along the axes. Two Gauss points a side are exact on boxes."""
        pressure, test = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        return sum(k * pressure.dx(axis) * test.dx(axis) for axis, k in enumerate(permeabilities)) * fd.dx(degree=3)

    def patterns(self, random: np.random.Generator, count: int) -> NDArray:
        """A block of loads."""
        loads = np.empty((len(self._plan), count), order="F")
        for load, (injector, producer) in zip(loads.T, random.uniform(*WELL_RANGE, (count, 2, 2)), strict=True):
            load[:] = self._well(injector) - self._well(producer)
        return loads

    def _well(self, place: NDArray) -> NDArray:
        offsets = (self._plan - place * self.sides[:2]) / self._width
        rates = self._weights * np.exp(-np.einsum("ij,ij->i", offsets, offsets) / 2)
        return rates / self.mesh.comm.allreduce(rates.sum())

    def problem(self, **options: Any) -> sr.Problem:
        return sr.Problem(self.form, self.bc, **options)
