"""Darcy flow on the unit interval: P1 pressure, one permeability a cell, zero pressure at both ends."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from .grids import cellwise
from .reference import Reference, positions


class DarcyLine:
    def __init__(self, field: NDArray, comm: MPI.Intracomm) -> None:
        self.mesh = fd.UnitIntervalMesh(len(field), comm=comm)
        space, permeability = fd.FunctionSpace(self.mesh, "CG", 1), cellwise(self.mesh, field)
        pressure, test = fd.TrialFunction(space), fd.TestFunction(space)
        form = fd.inner(permeability * fd.grad(pressure), fd.grad(test)) * fd.dx
        bc = fd.DirichletBC(space, 0, "on_boundary")
        self.problem, self.reference = sr.Problem(form, bcs=bc), Reference(form, bc)
        self._mass = sr.Problem(fd.inner(pressure, test) * fd.dx).operator
        self._nodes = positions(space).reshape(-1, 1)

    def well_pairs(self, centres: NDArray, width: float) -> NDArray:
        """As for `Darcy`."""
        source, sink = (np.exp(-((self._nodes - places.T) ** 2) / (2 * width**2)) for places in centres)
        return self._mass.apply(source - sink)
