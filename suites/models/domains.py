"""Polygons made of squares, cut into triangles."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# The squares of (-1, 1)^2 that each domain keeps, indexed [y, x].
L_SHAPE = np.array([[1, 0], [1, 1]], dtype=bool)
PERFORATED = np.arange(16).reshape(4, 4) != 9


def triangulate(squares: NDArray, splits: int, comm: MPI.Intracomm, diagonal: str = "right") -> fd.MeshGeometry:
    """With each square split `splits` times a side. A "crossed" mesh holds the edges of every coarser one."""
    count = len(squares) * splits
    row, column = np.nonzero(np.kron(squares, np.ones((splits, splits))))
    # On a grid of half steps: the four corners in turn, and the centre.
    places = 2 * np.column_stack([column, row])[:, None] + [(0, 0), (2, 0), (2, 2), (0, 2), (1, 1)]
    cuts = {
        "right": [(0, 1, 2), (0, 2, 3)],
        "left": [(0, 1, 3), (1, 2, 3)],
        "crossed": [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    }
    points, cells = np.unique(places[:, cuts[diagonal]].reshape(-1, 2), axis=0, return_inverse=True)
    return fd.Mesh(fd.mesh.plex_from_cell_list(2, cells.reshape(-1, 3), points / count - 1, comm), comm=comm)


def triangles_of(mesh: fd.MeshGeometry) -> tuple[NDArray, NDArray, NDArray]:
    """A serial mesh as Matplotlib takes it."""
    return *mesh.coordinates.dat.data_ro.T, mesh.coordinates.cell_node_map().values
