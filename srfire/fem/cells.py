"""The cells that a rank owns: their unknowns, the ghosts among those, and a name for each on any partition."""

from itertools import pairwise

import firedrake as fd
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..linalg.blocks import Block
from ..linalg.noise import scramble
from ..linalg.operators import from_local_rows, multiply
from .spaces import FunctionSpace, global_numbers, node_count


def owned_cells(mesh: fd.MeshGeometry) -> int:
    """Their number. On an extruded mesh it is that of the columns."""
    return mesh.cell_set.size


def cell_nodes(field: FunctionSpace) -> NDArray:
    """The nodes of each cell that this rank owns."""
    nodes, mesh = field.cell_node_map().values, field.mesh()
    if not mesh.extruded:
        return nodes
    layers = np.arange(mesh.layers - 1)[None, :, None]
    if mesh.extruded_periodic:
        wraps = field.offset_quotient if field.offset_quotient is not None else np.zeros_like(field.offset)
        layers = (layers + wraps) % layers.size - wraps % layers.size
    return (nodes[:, None, :] + layers * field.offset).reshape(-1, nodes.shape[1])


def cell_nodes_with_ghosts(field: FunctionSpace) -> NDArray:
    """The same for the ghost cells too, on a mesh that is not extruded."""
    return field.cell_node_map().values_with_halo


def cell_slots(space: FunctionSpace, *, ghosts: bool = True) -> NDArray:
    """The unknowns of each owned cell, counted field after field, with or without each field's ghosts."""
    slots, start = [], 0
    for field in space:
        nodes, size = cell_nodes(field), field.block_size
        slots.append(start + (size * nodes[:, :, None] + np.arange(size)).reshape(len(nodes), nodes.shape[1] * size))
        start += size * node_count(field, ghosts=ghosts)
    return np.hstack(slots)


def slot_ranges(space: FunctionSpace) -> list[slice]:
    """Where each field lies among a cell's slots."""
    ends = np.cumsum([0] + [field.cell_node_map().arity * field.block_size for field in space])
    return [slice(int(start), int(stop)) for start, stop in pairwise(ends)]


def point_keys(points: NDArray) -> NDArray:
    """A hash of each row of coordinates."""
    keys = np.zeros(len(points), np.uint64)
    for axis in points.T:
        keys = scramble(keys + (axis + 0.0).view(np.uint64) + np.uint64(1))  # adding 0.0 turns -0.0 into 0.0
    return keys


def cell_keys(mesh: fd.MeshGeometry) -> NDArray:
    """A hash of each owned cell's coordinates that ignores the order of its vertices."""
    keys = point_keys(mesh.coordinates.dat.data_ro_with_halos.real.reshape(-1, mesh.geometric_dimension))
    return keys[cell_nodes(mesh.coordinates.function_space())].sum(axis=1, dtype=np.uint64)


class Ghosts:
    """Moves blocks between the owned unknowns and the local ones, which `cell_slots` counts."""

    def __init__(self, space: FunctionSpace) -> None:
        sizes = np.array([[f.block_size * node_count(f, ghosts=ghosts) for ghosts in (False, True)] for f in space])
        starts = np.cumsum(sizes, axis=0) - sizes
        # Each field's owned unknowns, among the owned ones and among the local ones.
        self._spans = [[slice(i, i + size) for i in pair] for pair, size in zip(starts, sizes[:, 0], strict=True)]
        self._ghosts = np.concatenate(
            [start + np.arange(*pair) for start, pair in zip(starts[:, 1], sizes, strict=True)]
        )
        self.local_size, self._is_serial = int(sizes[:, 1].sum()), space.comm.size == 1
        owners = global_numbers(space)[self._ghosts]
        picks = (np.ones(len(owners)), owners, np.arange(len(owners) + 1))
        rows = scipy.sparse.csr_array(picks, shape=(len(owners), space.dim()))
        self._copy = from_local_rows(space.comm, rows, int(sizes[:, 0].sum()))

    def fill(self, block: Block) -> Block:
        if self._is_serial:
            return block.copy()
        local = np.empty((self.local_size, block.shape[1]), block.dtype)
        for owned, here in self._spans:
            local[here] = block[owned]
        local[self._ghosts] = self._move(block)
        return local

    def sum_into_owners(self, local: Block) -> Block:
        if self._is_serial:
            return local
        block = self._move(local[self._ghosts], transpose=True)
        for owned, here in self._spans:
            block[owned] += local[here]
        return block

    def _move(self, block: Block, *, transpose: bool = False) -> Block:
        moved = multiply(self._copy, block, transpose=transpose)
        # A complex PETSc promotes a real block.
        return moved if np.iscomplexobj(block) else np.asfortranarray(moved.real)
