"""Local spectral functions, by constrained energy minimization."""

import firedrake as fd
import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from ..fem.meshes.simplices import require_simplices
from ..fem.meshes.triangulation import Triangulation
from ..linalg.parallel import all_reduce, route
from ..problem import Problem
from ..schur.sparse_pool import SparsePool
from ..support.arguments import real_in, whole_at_least
from .shared.family import Cost, Family, Source
from .shared.subdomains import GroupedCells


class LocalSpectral(Family):
    """Constrained energy-minimizing functions, which follow the channels of a rough coefficient.

    Each coarse cell gathers the problem's cells whose centres it holds, and solves A phi = lambda S phi on them, with
    S a mass matrix weighted by the coefficient. Each low phi is extended over a patch as (A + Q Q*)^-1 S phi, where Q
    holds every S phi of the patch. The form must be real and coercive, with cell terms only. A label is (coarse cell,
    the eigenfunction's rank from 0).

    Args:
        mesh: the coarse one, of simplices, which covers the problem's.
        cutoff: the eigenvalues below it are kept, and at least one. A constant coefficient's first positive one is
            about 1.
        layers: of coarse cells around each, in its patch.
        most: the most eigenfunctions for one coarse cell.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if the mesh is not one of straight simplices, `cutoff` is negative, or `layers` or
            `most` is not a whole number from 1.
    """

    name = "spectral"

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        cutoff: float = 0.5,
        layers: int = 2,
        most: int = 4,
        *,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(name=name, cost=cost)
        require_simplices(mesh, "LocalSpectral")
        self._mesh, self._cutoff = mesh, real_in("cutoff", cutoff, 0)
        self._layers, self._most = whole_at_least("layers", layers, 1), whole_at_least("most", most, 1)

    def bind(self, problem: Problem) -> Source:
        matrix, labels = self._build(problem)
        proposal = self.offer(SparsePool(problem.comm, matrix), map(tuple, labels.tolist()))
        return lambda stage: [proposal]

    def functions(self, problem: Problem) -> scipy.sparse.csc_array:
        """All of them, as a sparse block with this rank's unknowns as rows."""
        return self._build(problem)[0]

    @PETSc.Log.EventDecorator("srfire.local_spectral")
    def _build(self, problem: Problem) -> tuple[scipy.sparse.csc_array, NDArray]:
        comm = problem.comm
        cells = GroupedCells.of(problem, Triangulation.of(self._mesh))
        patches = cells.patches(problem, self._layers)
        owners = np.arange(len(patches)) * comm.size // len(patches)  # the rank that solves each coarse cell's patch
        wanted = np.array([patches[owners == rank].any(axis=0) for rank in range(comm.size)])
        local = cells.exchange(problem, wanted)
        moments, homes = local.moments(self._cutoff, self._most)
        counts = all_reduce(comm, np.bincount(homes, minlength=len(patches)) * (owners == comm.rank))
        starts = np.cumsum(counts) - counts
        entries: list[tuple] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, problem.unknowns.dtype))]
        for i in np.flatnonzero(counts * (owners == comm.rank)):
            near = patches[i][homes]
            rows, values = local.extend(patches[i], moments[:, near], homes[near] == i)
            columns = starts[i] + np.arange(counts[i])
            entries.append((np.repeat(rows, len(columns)), np.tile(columns, len(rows)), values.ravel()))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        ends = np.cumsum(comm.allgather(problem.unknowns.local_size))
        rows, columns, values = route(comm, np.searchsorted(ends, rows, side="right"), rows, columns, values)
        shape = problem.unknowns.local_size, counts.sum()
        groups = np.repeat(np.arange(len(counts)), counts)
        labels = np.column_stack([groups, np.arange(len(groups)) - starts[groups]])
        return scipy.sparse.csc_array((values, (rows - problem.unknowns.rows.start, columns)), shape=shape), labels
