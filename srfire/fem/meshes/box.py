"""A mesh's bounding box, which gives any mesh coordinates of order one."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...linalg.parallel import all_reduce


def bounding_box(mesh: fd.MeshGeometry) -> tuple[NDArray, NDArray]:
    """The lowest corner and the side lengths."""
    points = mesh.coordinates.dat.data_ro.real.reshape(-1, mesh.geometric_dimension)
    low = all_reduce(mesh.comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    return low, all_reduce(mesh.comm, points.max(axis=0, initial=-np.inf), MPI.MAX) - low


def unit_box_position(mesh: fd.MeshGeometry) -> list:
    """UFL coordinates that run from 0 to 1 across the box, one for each side that has a length."""
    low, sides = bounding_box(mesh)
    x = fd.SpatialCoordinate(mesh)
    return [(x[i] - fd.Constant(low[i])) / fd.Constant(sides[i]) for i in map(int, np.flatnonzero(sides))]
