"""The Raviart-Thomas problems on all vertex patches, solved at once.

A residual R splits by the hats as the sum of R(hat v). Each part is represented by the field of least norm on its
patch. With multipliers on the facets, the patches are the blocks of one block-diagonal definite matrix, so its
factorization and its solves cost time and memory in proportion to the mesh, and need no overlap between ranks.

Where the norm weighs v itself, the flux need not balance: a source s or a jump j that is left costs |s|^2 or |j|^2 over
that weight, and the least sum is taken (after Smears and Vohralik). Such a cell *absorbs*, and such a facet *leaks*.
Either is an *outlet* for its patch, and so is a Dirichlet facet.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ...fem.cells import Ghosts, cell_nodes
from ...fem.meshes.simplices import global_vertices
from ...fem.spaces import node_count
from ...linalg.operators import from_entries
from ...linalg.parallel import anywhere, global_max, route
from ...linalg.solvers import cholesky
from .diffusion import Diffusion, Functional
from .inequalities import Inequalities
from .reference import Part

_NO_OUTLET = 1e-13  # beside a patch's stiffness, in whose rounding it would be lost
PINCHED = "the majorant cannot balance a flux: two parts of the mesh may meet only at a vertex, or not at all"


class Patches:
    """Unless they are `local`, the whole mesh is the only patch."""

    @PETSc.Log.EventDecorator("srfire.patches")
    def __init__(self, diffusion: Diffusion, inequalities: Inequalities, *, local: bool) -> None:
        tables, vertices = diffusion.reference, global_vertices(diffusion.mesh)
        self._diffusion, self._parts = diffusion, tables.corners if local else [tables.whole]
        self._shape = tables.dimension if local else 1, tables.facet_size  # of the multipliers on one facet
        self._facets, self._ghosts = cell_nodes(diffusion.facets), Ghosts(diffusion.facets)
        self._absorbing, self._leaking = inequalities.absorbing, inequalities.leaking
        # The fields that may be added to one with the right divergence.
        is_exact = not self._absorbing.any()
        self._free = [part.solenoidal if is_exact else np.vstack([part.solenoidal, part.lifts]) for part in self._parts]
        self._inverses = list(map(self._inverse_mass, self._parts, self._free))
        self._passes = _passes(diffusion) if anywhere(diffusion.comm, not is_exact or self._leaking.any()) else 1
        matrix = self._matrix(vertices if local else 0 * vertices)
        try:
            self._solver = cholesky(matrix)
        except ValueError as error:
            raise ValueError(PINCHED) from error

    @PETSc.Log.EventDecorator("srfire.equilibrate")
    def equilibrate(self, residual: Functional) -> NDArray:
        """A flux near the residual's field that balances its sources and jumps, if it vanishes on the hats."""
        tables, metric = self._diffusion.reference, self._diffusion.metric
        flat = (len(metric), tables.dimension * tables.size)
        fluxes = []
        for part, free, inverse in zip(self._parts, self._free, self._inverses, strict=True):
            divergence = residual.source @ part.hat[: tables.source_size, : tables.source_size]
            divergence += part.slope @ residual.field[:, :, : tables.source_size]
            lift = divergence @ part.lifts
            misfit = metric @ (residual.field @ part.hat - lift.reshape(residual.field.shape))
            fluxes.append(lift + _times(inverse, misfit.reshape(flat) @ free.T) @ free)
        multipliers = np.zeros((self._ghosts.local_size, *self._shape), PETSc.ScalarType)
        for _ in range(self._passes):
            jumps = self._jumps(fluxes, residual, multipliers)
            step = self._ghosts.fill(self._solver.solve(jumps.reshape(-1, 1)).reshape(jumps.shape))
            multipliers += (step := step.reshape(multipliers.shape))
            for part, free, inverse, flux in zip(self._parts, self._free, self._inverses, fluxes, strict=True):
                own = step[self._facets[:, part.facets], part.slots].reshape(len(flux), part.fluxes.shape[1])
                flux -= _times(inverse, own @ (free @ part.fluxes).T) @ free
        return np.sum(fluxes, axis=0)

    def _jumps(self, fluxes: list[NDArray], residual: Functional, multipliers: NDArray) -> NDArray:
        """What each patch's flux leaves unbalanced beyond what may leak, with a row for each owned facet."""
        jumps = np.zeros((self._ghosts.local_size, *self._shape), PETSc.ScalarType)
        for part, flux in zip(self._parts, fluxes, strict=True):
            outflow = np.einsum("cfm,fmn->cfn", residual.flux[:, part.facets], part.facet_hats, optimize=True)
            outflow += (flux @ part.fluxes).reshape(outflow.shape)
            if self._passes > 1:
                outflow -= self._leaking[:, part.facets, None] * multipliers[self._facets[:, part.facets], part.slots]
            outflow[self._diffusion.dirichlet[:, part.facets]] = 0
            np.add.at(jumps, (self._facets[:, part.facets], part.slots), outflow)
        return self._ghosts.sum_into_owners(jumps.reshape(len(jumps), np.prod(self._shape)))

    def _inverse_mass(self, part: Part, free: NDArray) -> NDArray:
        """Fields after the solenoidal ones also pay for their divergence, and are barred where nothing absorbs it."""
        tables, count = self._diffusion.reference, len(part.solenoidal)
        fields = free.reshape(-1, tables.dimension, tables.size)
        mass = np.tensordot(self._diffusion.metric, np.einsum("ain,bjn->ijab", fields, fields), 2)
        if len(free) == count:
            return np.linalg.inv(mass)
        absorbs, lifts = self._absorbing[:, None] > 0, np.arange(count, len(free))
        mass[:, lifts, lifts] += 1 / np.where(absorbs, self._absorbing[:, None], 1)
        scales = (absorbs | (np.arange(len(free)) < count)) / np.sqrt(np.einsum("caa->ca", mass))
        scales = scales[:, :, None] * scales[:, None, :]
        return scales * np.linalg.inv(np.where(np.eye(len(free), dtype=bool), 1, scales * mass))

    def _matrix(self, patches: NDArray) -> PETSc.Mat:
        """`patches` numbers the patch of each cell's parts."""
        diffusion, (slots, modes) = self._diffusion, self._shape
        entries, anchors = [], []
        for part, free, inverse, patch in zip(self._parts, self._free, self._inverses, patches.T, strict=False):
            size, outflows = part.fluxes.shape[1], free @ part.fluxes
            starts = (diffusion.facet_numbers[:, part.facets] * slots + part.slots) * modes
            rows = (starts[:, :, None] + np.arange(modes)).reshape(len(starts), size).astype(PETSc.IntType)
            blocks = outflows.T @ inverse @ outflows
            leaks = np.repeat(self._leaking[:, part.facets], modes, axis=1)
            blocks[:, np.arange(size), np.arange(size)] += leaks
            # The flux through a Dirichlet facet is free, so its multiplier is zero.
            fixed = np.repeat(diffusion.dirichlet[:, part.facets], modes, axis=1)
            blocks *= ~(fixed[:, :, None] | fixed[:, None, :]) | np.eye(size, dtype=bool)
            entries.append((np.repeat(rows, size), np.tile(rows, size).ravel(), blocks.ravel()))
            outlets = np.where(fixed.any(axis=1), np.inf, leaks.max(axis=1) + self._absorbing)
            anchors.append((patch, rows[:, 0], blocks[:, 0, 0], outlets))
        entries.append(_pins(diffusion.comm, *map(np.concatenate, zip(*anchors, strict=True))))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return from_entries(diffusion.comm, node_count(diffusion.facets) * slots * modes, rows, columns, values)


def bottleneck(diffusion: Diffusion) -> float:
    """The largest factor by which conductivity must fall on the way from a cell to its patch's outlet.

    The outlet is a Dirichlet facet, or else the most conductive cell. It is 1 for a quasi-monotone coefficient.
    """
    tables, comm, parts = diffusion.reference, diffusion.comm, []
    for part, patch in zip(tables.corners, global_vertices(diffusion.mesh).T, strict=True):
        doors = diffusion.facet_numbers[:, part.facets] * tables.dimension + part.slots
        parts.append((patch, diffusion.strengths, diffusion.dirichlet[:, part.facets].any(axis=1), doors))
    members = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
    patches, strengths, outlets, doors = route(comm, members[0] % comm.size, *members)
    outlets[_leaders(patches, strengths, outlets)] = True
    doors = np.unique(doors, return_inverse=True)[1].reshape(doors.shape)
    reach, at_doors = strengths * outlets, np.zeros(doors.size)
    while True:
        np.maximum.at(at_doors, doors, reach[:, None])
        before, reach = reach, np.minimum(strengths, at_doors[doors].max(axis=1))
        if np.array_equal(before, reach):
            worst = np.inf if np.any(reach == 0) else (strengths / reach).max(initial=1)
            return global_max(comm, worst)


def _passes(diffusion: Diffusion) -> int:
    """A patch whose only outlet is weak loses as many digits as the contrast has, and each pass regains some."""
    return 1 + int(np.log10(global_max(diffusion.comm, diffusion.contrasts, initial=1)) / 3.5)


def _pins(comm: MPI.Intracomm, *anchors: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """A patch with no outlet fixes its multipliers up to a constant. Pin it in its stiffest cell."""
    patches, rows, stiffness, outlets = route(comm, anchors[0] % comm.size, *anchors)
    everyone = np.ones(len(patches), bool)
    stiffest, widest = _leaders(patches, stiffness, everyone), _leaders(patches, outlets, everyone)
    pinned = stiffest[outlets[widest] <= _NO_OUTLET * stiffness[stiffest]]
    return rows[pinned], rows[pinned], stiffness[pinned]


def _leaders(patches: NDArray, scores: NDArray, preferred: NDArray) -> NDArray:
    """The index of each patch's best member, which is a preferred one if it has any."""
    order = np.lexsort((-scores, ~preferred, patches))
    return order[np.unique(patches[order], return_index=True)[1]]


def _times(matrices: NDArray, vectors: NDArray) -> NDArray:
    return np.einsum("cab,cb->ca", matrices, vectors)
