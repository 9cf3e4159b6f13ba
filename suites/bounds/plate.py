"""A plate in linear elements, for Firedrake and again in extended precision, assembled and solved without it."""

import firedrake as fd
import numpy as np
import scipy.linalg
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray

PRECISION = float(np.finfo(np.longdouble).eps)


class Plate:
    """The unit square. Arrays have a row for each vertex, on all ranks, in the order of the ranks' `own` rows."""

    def __init__(self, cells: int, comm: MPI.Intracomm) -> None:
        self.comm, self.mesh = comm, fd.UnitSquareMesh(cells, cells, comm=comm)
        self.space, self.materials = fd.FunctionSpace(self.mesh, "CG", 1), fd.FunctionSpace(self.mesh, "DG", 0)
        coordinates = self.mesh.coordinates
        shares = comm.allgather(np.array(coordinates.dat.data_ro))
        start = sum(map(len, shares[: comm.rank]))
        self.points, self.own = np.vstack(shares), slice(start, start + len(shares[comm.rank]))
        self.free = np.flatnonzero(np.abs(self.points - 0.5).max(axis=1) < 0.5 - 0.1 / cells)
        self._own_corners = coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values]
        self.corners = np.vstack(comm.allgather(self._own_corners))
        numbers = np.empty((cells + 1, cells + 1), int)
        numbers[tuple(np.rint(cells * self.points).astype(int).T)] = np.arange(len(self.points))
        self._vertices = numbers[tuple(np.rint(cells * self.corners).astype(int).T)].T

    def on_cells(self, values: NDArray) -> fd.Function:
        start = sum(self.comm.allgather(len(self._own_corners))[: self.comm.rank])
        function = fd.Function(self.materials)
        function.dat.data_wo[function.cell_node_map().values[:, 0]] = values[start : start + len(self._own_corners)]
        return function

    def on_vertices(self, values: NDArray) -> fd.Function:
        function = fd.Function(self.space)
        function.dat.data_wo[:] = values[self.own]
        return function

    def gathered(self, own_rows: NDArray) -> NDArray:
        return np.concatenate(self.comm.allgather(own_rows)).astype(np.longdouble)

    def matrix(self, conductivity: NDArray | float, reaction: NDArray | float) -> scipy.sparse.csr_array:
        corners = self.corners.astype(np.longdouble)
        edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        areas = np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
        local = (conductivity / (4 * areas))[:, None, None] * (edges @ edges.transpose(0, 2, 1))
        local += (reaction * areas)[:, None, None] * (1 + np.eye(3)) / 12
        return self._assembled(local)

    def transport(self) -> scipy.sparse.csr_array:
        """Of u.dx(0) v."""
        corners = self.corners.astype(np.longdouble)
        edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        turns = np.sign(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0])
        return self._assembled(np.repeat(-turns[:, None, None] * edges[:, None, :, 1] / 6, 3, axis=1))

    def _assembled(self, local: NDArray) -> scipy.sparse.csr_array:
        places = np.repeat(self._vertices, 3, axis=1).ravel(), np.tile(self._vertices, 3).ravel()
        return scipy.sparse.csr_array((local.ravel(), places))

    def solve(self, matrix: scipy.sparse.csr_array, loads: NDArray) -> NDArray:
        """With zero boundary values, by LAPACK and corrections from residuals in extended precision."""
        factors = scipy.linalg.lu_factor(self.inside(matrix))
        solutions = np.zeros(loads.shape, np.longdouble)
        for _ in range(5):
            solutions[self.free] += scipy.linalg.lu_solve(
                factors, (loads - matrix @ solutions)[self.free].astype(float)
            )
        return solutions

    def inside(self, matrix: scipy.sparse.csr_array) -> NDArray:
        return matrix[self.free][:, self.free].astype(float).toarray()


def norms(matrix: scipy.sparse.csr_array, functions: NDArray) -> NDArray:
    return np.sqrt(np.maximum((functions * (matrix @ functions)).sum(axis=0), 0)).astype(float)
