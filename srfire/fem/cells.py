"""The cells that a rank owns: their unknowns, the ghosts among those, and a name for each on any partition."""

from itertools import pairwise
from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..linalg.blocks import Block
from ..linalg.noise import scramble
from ..linalg.operators import from_local_rows, multiply
from .kfold import FunctionSpace, can_fold, scalar_element


def _cell_nodes(field: FunctionSpace) -> NDArray:
    """The nodes of each cell that this rank owns."""
    nodes, mesh = field.cell_node_map().values, field.mesh()
    if not mesh.extruded:
        return nodes
    layers = np.arange(mesh.layers - 1)[None, :, None]
    if mesh.extruded_periodic:
        wraps = field.offset_quotient if field.offset_quotient is not None else np.zeros_like(field.offset)
        layers = (layers + wraps) % layers.size - wraps % layers.size
    return (nodes[:, None, :] + layers * field.offset).reshape(-1, nodes.shape[1])


def on_cells(function: fd.Function | fd.Cofunction) -> NDArray:
    """A copy of the owned cells' unknowns, indexed [cell, node, ...]."""
    return function.dat.data_ro_with_halos[_cell_nodes(function.function_space())]


def cell_slots(space: FunctionSpace, *, ghosts: bool = True) -> NDArray:
    """The unknowns of each owned cell, counted field after field, with or without each field's ghosts."""
    slots, start = [], 0
    for field in space:
        nodes, size = _cell_nodes(field), field.block_size
        slots.append(start + (size * nodes[:, :, None] + np.arange(size)).reshape(len(nodes), nodes.shape[1] * size))
        start += size * (field.dof_dset.total_size if ghosts else field.dof_dset.size)
    return np.hstack(slots)


def nodes_of(element: Any) -> NDArray:
    """The points of a FIAT element whose unknowns are point values, on its reference cell."""
    return np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()])


def is_nodal(field: FunctionSpace) -> bool:
    """Whether the unknowns are point values, which another partition only permutes."""
    element = scalar_element(field)
    factors = element.factor_elements if isinstance(element, finat.ufl.TensorProductElement) else [element]
    return can_fold(field) and all(
        type(factor) is finat.ufl.FiniteElement
        and factor.family() in ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
        and factor.variant() in (None, "spectral", "equispaced")
        for factor in factors
    )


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
    return keys[_cell_nodes(mesh.coordinates.function_space())].sum(axis=1, dtype=np.uint64)


class Ghosts:
    """Moves blocks between the owned unknowns and the local ones, which `cell_slots` counts."""

    def __init__(self, space: FunctionSpace) -> None:
        sizes = np.array([(f.dof_dset.size * f.block_size, f.dof_dset.total_size * f.block_size) for f in space])
        starts = np.cumsum(sizes, axis=0) - sizes
        # Each field's owned unknowns, among the owned ones and among the local ones.
        self._spans = [[slice(i, i + size) for i in pair] for pair, size in zip(starts, sizes[:, 0], strict=True)]
        self._ghosts = np.concatenate(
            [start + np.arange(*pair) for start, pair in zip(starts[:, 1], sizes, strict=True)]
        )
        self.local_size, self._is_serial = int(sizes[:, 1].sum()), space.comm.size == 1
        owners = space.dof_dset.lgmap.indices[self._ghosts]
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
