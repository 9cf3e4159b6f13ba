"""Between functions on a mesh and arrays over its bounding box, whose axes are in reverse order, as in [y, x]."""

from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from .reference import positions


def bounding_box(mesh: fd.MeshGeometry) -> tuple[NDArray, NDArray]:
    """The lowest corner and the side lengths."""
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    low = np.min(mesh.comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(mesh.comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
    return low, high - low


def cellwise(mesh: fd.MeshGeometry, field: NDArray) -> fd.Function:
    """Each cell takes the field's value at its centre."""
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    function.dat.data_wo[:] = field[tuple(_places(function.function_space(), field.shape).astype(int))]
    return function


def on_grid(space: Any, values: NDArray, cells: tuple[int, ...]) -> NDArray:
    """Values at the vertices of a grid of so many cells, on every rank. For pictures and audits only."""
    grid = np.zeros(np.add(cells, 1), values.dtype)
    grid[tuple(np.rint(_places(space, cells)).astype(int))] = values
    return space.comm.allreduce(grid)


def _places(space: Any, cells: tuple[int, ...]) -> NDArray:
    """The nodes in units of the grid's cells, indexed [axis, node]."""
    low, sides = bounding_box(space.mesh())
    return (((positions(space).reshape(-1, len(low)) - low) / sides)[:, ::-1] * cells).T
