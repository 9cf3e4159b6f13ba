"""Multiscale functions: local spectral ones by constrained energy minimization, and the ideal space."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray
from petsc4py import PETSc

from ..arguments import real_in, whole_at_least
from ..cells import Ghosts, cell_slots
from ..elements import element_matrices
from ..geometry.energy import Energy
from ..inputs import norm_system
from ..linalg.parallel import all_reduce, route
from ..meshes.simplices import require_simplices
from ..meshes.triangulation import Triangulation
from ..problem import Problem
from ..schur.pools import SparsePool
from ..unknowns import Field
from .adaptive import AdaptiveMesh
from .family import Cost, Family, Source
from .frame import locate

_DENSE = 200  # unknowns of a coarse cell up to which its eigenproblem is solved whole


class LocalSpectral(Family):
    """Constrained energy-minimizing functions, which follow the channels of a rough coefficient.

    Each cell of the coarse `mesh` gathers the problem's cells whose centres it holds. Its eigenfunctions with
    eigenvalues below `cutoff`, at least one and at most `most`, are extended with least energy over `layers` of
    neighbours. Eigenvalues are in units in which a constant coefficient's first positive one is about 1.
    The form must be coercive, with cell terms only. A label is (coarse cell, the eigenfunction's rank from 0).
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
        cells = _Cells.of(problem, Triangulation.of(self._mesh))
        patches = cells.patches(problem, self._layers)
        owners = np.arange(len(patches)) * comm.size // len(patches)
        local = cells.exchange(problem, np.array([patches[owners == rank].any(axis=0) for rank in range(comm.size)]))
        moments = {i: local.moments(i, self._cutoff, self._most) for i in np.unique(local.groups)}
        mine = [i for i in np.flatnonzero(owners == comm.rank) if i in moments]
        counts = np.zeros(len(patches), int)
        counts[mine] = [moments[i].shape[1] for i in mine]
        counts = all_reduce(comm, counts)
        starts = np.cumsum(counts) - counts
        entries: list[tuple] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, problem.unknowns.dtype))]
        for i in mine:
            members = np.array([i, *(j for j in np.flatnonzero(patches[i]) if j != i)])
            rows, values = local.extend(members, scipy.sparse.hstack([moments[j] for j in members], "csr"), counts[i])
            entries.append(
                (np.repeat(rows, counts[i]), np.tile(starts[i] + np.arange(counts[i]), len(rows)), values.ravel())
            )
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        ends = np.cumsum(comm.allgather(problem.unknowns.local_size))
        rows, columns, values = route(comm, np.searchsorted(ends, rows, side="right"), rows, columns, values)
        shape = problem.unknowns.local_size, counts.sum()
        groups = np.repeat(np.arange(len(counts)), counts)
        labels = np.column_stack([groups, np.arange(len(groups)) - starts[groups]])
        return scipy.sparse.csc_array((values, (rows - problem.unknowns.rows.start, columns)), shape=shape), labels


@dataclass(frozen=True)
class _Cells:
    """Some of the problem's cells: the coarse cell of each, its element matrix, and its global unknowns.

    `valences` counts the cells that share each unknown, and is 0 for a Dirichlet one.
    """

    groups: NDArray
    matrices: NDArray
    unknowns: NDArray
    valences: NDArray
    dimension: int
    group_count: int

    @classmethod
    def of(cls, problem: Problem, coarse: Triangulation) -> "_Cells":
        space, forms = problem.function_space, problem.system.forms
        if not (forms and isinstance(problem.geometry, Energy) and problem.system.has_roots) or problem.unknowns.paired:
            raise ValueError("LocalSpectral needs a real coercive form that is a sum of cell terms, with no geometry")
        centres = fd.FunctionSpace(space[0].mesh(), "DG", 0)
        shares = locate(centres, coarse).shares
        groups = shares.indices[shares.indptr[:-1]][cell_slots(centres)[:, 0]]
        slots, ghosts = cell_slots(space), Ghosts(space)
        counts = ghosts.sum_into_owners(np.bincount(slots.ravel(), minlength=ghosts.local_size)[:, None] + 0.0)
        counts[problem.constraints.rows] = 0
        valences = np.rint(ghosts.fill(counts)[slots, 0].real).astype(int)
        matrices = element_matrices(forms.form, space, forms.compiler_parameters)
        return cls(
            groups, matrices, space.dof_dset.lgmap.indices[slots], valences, coarse.points.shape[1], len(coarse.cells)
        )

    def patches(self, problem: Problem, layers: int) -> NDArray:
        """For each coarse cell, flags on those within `layers` of it. Neighbours share an unknown."""
        unknowns, groups = self.unknowns.ravel(), np.repeat(self.groups, self.unknowns.shape[1])
        unknowns, groups = route(problem.comm, unknowns % problem.comm.size, unknowns, groups)
        rows = np.unique(unknowns, return_inverse=True)[1]
        holds = scipy.sparse.csr_array((np.ones(len(rows)), (rows, groups)), shape=(len(rows), self.group_count))
        touches = scipy.sparse.csr_array(all_reduce(problem.comm, (holds.T @ holds).toarray()) > 0)
        patches = touches
        for _ in range(min(layers, self.group_count) - 1):
            patches = patches @ touches
        return patches.toarray()

    def exchange(self, problem: Problem, wanted: NDArray) -> "_Cells":
        """The cells, from any rank, of the coarse cells that this rank's row of `wanted` flags."""
        ranks, cells = np.nonzero(wanted[:, self.groups])
        parts = (part[cells] for part in (self.groups, self.matrices, self.unknowns, self.valences))
        groups, matrices, unknowns, valences = route(problem.comm, ranks, *parts)
        return _Cells(groups, matrices, unknowns, valences, self.dimension, self.group_count)

    @cached_property
    def _numbering(self) -> tuple[NDArray, NDArray, NDArray]:
        """The global unknowns that occur, their valences, and each cell's unknowns as places among them."""
        numbers, first, places = np.unique(self.unknowns, return_index=True, return_inverse=True)
        return numbers, self.valences.ravel()[first], places.reshape(self.unknowns.shape)

    @cached_property
    def _stiffness(self) -> scipy.sparse.csr_array:
        return _assemble(self.matrices, self._numbering[2], len(self._numbering[0]))

    def moments(self, group: int, cutoff: float, most: int) -> scipy.sparse.csc_array:
        """S phi for the low eigenfunctions of A phi = lambda S phi on one coarse cell, scaled so that phi* S phi = 1.

        S is A's diagonal times (h / H)^2, which stands for the mass matrix weighted by the coefficient over H^2.
        """
        inside, (numbers, valences, places) = self.groups == group, self._numbering
        own, slots = np.unique(places[inside], return_inverse=True)
        free = np.flatnonzero(valences[own])
        stiffness = _assemble(self.matrices[inside], slots.reshape(-1, places.shape[1]), len(own))[free][:, free]
        roots = np.sqrt(stiffness.diagonal().real * len(own) ** (-2 / self.dimension))
        scaled = scipy.sparse.diags_array(1 / roots) @ stiffness @ scipy.sparse.diags_array(1 / roots)
        if len(free) <= max(_DENSE, 2 * most):
            values, vectors = (part[..., :most] for part in np.linalg.eigh(scaled.toarray()))
        else:
            values, vectors = scipy.sparse.linalg.eigsh(scaled.tocsc(), most, sigma=-0.1, v0=roots + roots.mean())
        kept = np.argsort(values)[: max(np.count_nonzero(values < cutoff), 1)]
        columns = scipy.sparse.coo_array(roots[:, None] * vectors[:, kept])
        return scipy.sparse.csc_array(
            (columns.data, (own[free][columns.row], columns.col)), shape=(len(numbers), len(kept))
        )

    def extend(self, members: NDArray, moments: scipy.sparse.csr_array, count: int) -> tuple[NDArray, NDArray]:
        """(A + Q Q*)^-1 on the first `count` moments Q, within the patch. The border keeps the matrix sparse."""
        numbers, valences, places = self._numbering
        held = np.bincount(places[np.isin(self.groups, members)].ravel(), minlength=len(numbers))
        interior = np.flatnonzero((held == valences) & (held > 0))
        stiffness, moments = self._stiffness[interior][:, interior], moments[interior]
        scales = scipy.sparse.diags_array(1 / np.sqrt(stiffness.diagonal().real))
        stiffness, moments, size = scales @ stiffness @ scales, scales @ moments, moments.shape[1]
        bordered = scipy.sparse.block_array([[stiffness, moments], [moments.T.conj(), -scipy.sparse.eye_array(size)]])
        loads = np.eye(bordered.shape[0], count, k=-len(interior), dtype=bordered.dtype)
        factors = scipy.sparse.linalg.splu(bordered.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-3)
        return numbers[interior], scales @ factors.solve(loads)[: len(interior)]


def _assemble(matrices: NDArray, slots: NDArray, size: int) -> scipy.sparse.csr_array:
    rows, columns = np.repeat(slots, slots.shape[1]), np.tile(slots, slots.shape[1]).ravel()
    return scipy.sparse.csr_array((matrices.ravel(), (rows, columns)), shape=(size, size))


def ideal_multiscale(problem: Problem, mesh: fd.MeshGeometry) -> list[Field]:
    """The responses to the hats of a coarse mesh, at one full solve each.

    They span the functions of least energy for given L2 moments against those hats. That is the space which
    localized orthogonal decomposition approximates, and a baseline for any local family.
    """
    hats = AdaptiveMesh(mesh).starting_proposal(problem)
    loads = norm_system(problem.system, None).apply(hats.pool.columns(hats.indices))
    return list(map(problem.unknowns.wrap, problem.geometry.respond(loads, accuracy=0).T))
