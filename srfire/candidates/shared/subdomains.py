"""The eigenproblems and oversampled solves on the cells of a coarse mesh, from element matrices.

A *group* is the problem's cells whose centres lie in one coarse cell. A *patch* is a group with some layers of its
neighbours. A *moment* is the functional that takes a function's weighted product with one local eigenfunction.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

from ...fem.cells import Ghosts, cell_slots
from ...fem.element_roots import element_matrices
from ...fem.meshes.triangulation import Triangulation
from ...fem.spaces import global_numbers
from ...geometry.energy import Energy
from ...linalg.parallel import all_reduce, route
from ...problem import Problem
from .frame import locate

_DENSE = 200  # unknowns of a coarse cell up to which its eigenproblem is solved whole


@dataclass(frozen=True)
class GroupedCells:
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
    def of(cls, problem: Problem, coarse: Triangulation) -> "GroupedCells":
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
        return cls(groups, matrices, global_numbers(space)[slots], valences, coarse.points.shape[1], len(coarse.cells))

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

    def exchange(self, problem: Problem, wanted: NDArray) -> "GroupedCells":
        """The cells, from any rank, of the coarse cells that this rank's row of `wanted` flags."""
        ranks, cells = np.nonzero(wanted[:, self.groups])
        parts = (part[cells] for part in (self.groups, self.matrices, self.unknowns, self.valences))
        groups, matrices, unknowns, valences = route(problem.comm, ranks, *parts)
        return replace(self, groups=groups, matrices=matrices, unknowns=unknowns, valences=valences)

    @cached_property
    def _numbering(self) -> tuple[NDArray, NDArray, NDArray]:
        """The global unknowns that occur, their valences, and each cell's unknowns as places among them."""
        numbers, first, places = np.unique(self.unknowns, return_index=True, return_inverse=True)
        return numbers, self.valences.ravel()[first], places.reshape(self.unknowns.shape)

    @cached_property
    def _stiffness(self) -> scipy.sparse.csr_array:
        return _assemble(self.matrices, self._numbering[2], len(self._numbering[0]))

    def moments(self, cutoff: float, most: int) -> tuple[scipy.sparse.csc_array, NDArray]:
        """S phi for the low eigenfunctions of A phi = lambda S phi on each coarse cell, and the cell of each.

        S is A's diagonal times (h / H)^2, which stands for the mass matrix weighted by the coefficient over H^2.
        """
        numbers, valences, places = self._numbering
        entries: list[tuple] = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        homes: list[int] = []
        for group in np.unique(self.groups):
            inside = self.groups == group
            own, slots = np.unique(places[inside], return_inverse=True)
            free = np.flatnonzero(valences[own])
            stiffness = _assemble(self.matrices[inside], slots.reshape(-1, places.shape[1]), len(own))[free][:, free]
            roots = np.sqrt(stiffness.diagonal().real * len(own) ** (-2 / self.dimension))
            for vector in _low_modes(_scaled(stiffness, 1 / roots), cutoff, most).T:
                entries.append((roots * vector, own[free], np.full(len(free), len(homes))))
                homes.append(group)
        values, *indices = map(np.concatenate, zip(*entries, strict=True))
        return scipy.sparse.csc_array((values, tuple(indices)), shape=(len(numbers), len(homes))), np.array(homes, int)

    def extend(self, patch: NDArray, moments: scipy.sparse.csc_array, wanted: NDArray) -> tuple[NDArray, NDArray]:
        """(A + Q Q*)^-1 on the wanted moments among Q, inside the flagged coarse cells. A border keeps it sparse."""
        numbers, valences, places = self._numbering
        held = np.bincount(places[patch[self.groups]].ravel(), minlength=len(numbers))
        interior = np.flatnonzero((held == valences) & (held > 0))
        stiffness, moments, size = self._stiffness[interior][:, interior], moments[interior], len(wanted)
        bordered = scipy.sparse.block_array([[stiffness, moments], [moments.T.conj(), -scipy.sparse.eye_array(size)]])
        scales = 1 / np.sqrt(np.abs(bordered.diagonal()))
        loads = np.eye(len(scales), size, k=-len(interior), dtype=bordered.dtype)[:, wanted]
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-3, "options": {"SymmetricMode": True}}
        solutions = scipy.sparse.linalg.splu(_scaled(bordered, scales), **options).solve(loads)
        return numbers[interior], (scales[:, None] * solutions)[: len(interior)]


def _low_modes(matrix: scipy.sparse.csc_array, cutoff: float, most: int) -> NDArray:
    size = matrix.shape[0]
    if size <= max(_DENSE, 2 * most):
        values, vectors = (part[..., :most] for part in np.linalg.eigh(matrix.toarray()))
    else:
        values, vectors = scipy.sparse.linalg.eigsh(matrix, most, sigma=-0.1, v0=np.random.default_rng(0).random(size))
    return vectors[:, np.argsort(values)[: max(np.count_nonzero(values < cutoff), 1)]]


def _scaled(matrix: scipy.sparse.sparray, scales: NDArray) -> scipy.sparse.csc_array:
    entries = matrix.tocoo()
    values = entries.data * scales[entries.row] * scales[entries.col]
    return scipy.sparse.csc_array((values, entries.coords), matrix.shape)


def _assemble(matrices: NDArray, slots: NDArray, size: int) -> scipy.sparse.csr_array:
    rows, columns = np.repeat(slots, slots.shape[1]), np.tile(slots, slots.shape[1]).ravel()
    return scipy.sparse.csr_array((matrices.ravel(), (rows, columns)), shape=(size, size))
