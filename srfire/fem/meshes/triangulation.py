"""A small mesh of simplices that every rank holds whole, numbered alike on any partition."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import firedrake as fd
import numpy as np
import scipy.sparse
import scipy.spatial
from mpi4py import MPI
from numpy.typing import NDArray

from ..cells import point_keys
from .nesting import refine_cells
from .simplices import barycentric, corners, global_vertices

_ON_FACE = 1e-9


def point_tree(points: NDArray) -> scipy.spatial.KDTree:
    # Firedrake's kernels make the processor flush denormals, and a split at a median of 0 then recurses for ever.
    return scipy.spatial.KDTree(points, balanced_tree=False)


@dataclass(frozen=True)
class Location:
    """Points in a triangulation: the hats' values at them, and each one's equal share in the cells that hold it."""

    hats: scipy.sparse.csr_array
    shares: scipy.sparse.csr_array

    @property
    def covered(self) -> bool:
        return bool(np.diff(self.shares.indptr).all())


@dataclass(frozen=True, eq=False)
class Triangulation:
    """`cells` has rising vertex numbers in each row. `origin` is each row's place among the mesh's own cells."""

    mesh: fd.MeshGeometry
    points: NDArray
    cells: NDArray
    origin: NDArray

    @classmethod
    def of(cls, mesh: fd.MeshGeometry) -> "Triangulation":
        numbers, places = (np.concatenate(mesh.comm.allgather(part)) for part in (global_vertices(mesh), corners(mesh)))
        points = np.empty((numbers.max() + 1, places.shape[2]))
        points[numbers] = places
        order = np.lexsort(points.T)
        cells = np.sort(np.argsort(order)[numbers], axis=1)
        origin = np.lexsort(cells.T)
        return cls(mesh, points[order], cells[origin], origin)

    def replica(self) -> "Triangulation":
        """The same cells as a serial mesh on each rank, whose refinement does not depend on the partition."""
        plex = fd.mesh.plex_from_cell_list(self.points.shape[1], self.cells, self.points, MPI.COMM_SELF)
        return self.of(fd.Mesh(plex, reorder=False, comm=MPI.COMM_SELF))

    def refined(self, marked: NDArray) -> "Triangulation":
        """Of a replica."""
        return self.of(refine_cells(self.mesh, marked[np.argsort(self.origin)]))

    def faces(self, dimension: int, cells: NDArray | slice = slice(None)) -> NDArray:
        """The vertices (dimension 0), edges (1) and so on of some cells, as rows of vertex numbers."""
        picks = list(combinations(range(self.cells.shape[1]), dimension + 1))
        return np.unique(self.cells[cells][:, picks].reshape(-1, dimension + 1), axis=0)

    def keys(self, faces: NDArray) -> NDArray:
        """Names for faces that survive refinement."""
        return self._point_keys[faces].sum(axis=1, dtype=np.uint64)

    @cached_property
    def _point_keys(self) -> NDArray:
        return point_keys(self.points)

    def locate(self, points: NDArray) -> Location:
        simplices = self.points[self.cells]
        centres = simplices.mean(axis=1)
        radii = np.linalg.norm(simplices - centres[:, None], axis=2).max(axis=1) * (1 + 100 * _ON_FACE)
        near = point_tree(points).query_ball_point(centres, radii)
        cells = np.repeat(np.arange(len(near)), list(map(len, near)))
        held = np.concatenate(near).astype(int)
        # Barycentric coordinates are affine, so their values at the centre and one step along each axis give all.
        steps = centres[:, None] + radii[:, None, None] * np.eye(points.shape[1])
        slopes = (barycentric(simplices, steps) - 1 / simplices.shape[1]) / radii[:, None, None]
        weights = 1 / simplices.shape[1] + np.einsum("pa,pav->pv", points[held] - centres[cells], slopes[cells])
        inside = (weights > -_ON_FACE).all(axis=1)
        held, cells, weights = held[inside], cells[inside], weights[inside]
        counts = np.bincount(held, minlength=len(points))
        shares = scipy.sparse.csr_array((1 / counts[held], (held, cells)), shape=(len(points), len(self.cells)))
        first = np.unique(held, return_index=True)[1]
        values = np.where(weights[first] < _ON_FACE, 0, weights[first])
        places = np.repeat(held[first], values.shape[1]), self.cells[cells[first]].ravel()
        hats = scipy.sparse.csr_array((values.ravel(), places), shape=(len(points), len(self.points)))
        hats.eliminate_zeros()
        return Location(hats, shares)
