"""A pool of local candidates, of which each rank keeps only those that are not zero on its rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray

from ..linalg.blocks import TALL, Block, Matrix, chunks, on_used_rows
from ..linalg.noise import scramble
from ..linalg.parallel import all_reduce
from .pools import STREAM_WIDTH, streamed_norms, streamed_products
from .protocols import InnerProduct, Pool
from .sharing import Sharing, Spread
from .tree import Tree, pieces

_CANDIDATES_A_COLOUR = 32  # a wider colouring may be in vain, so it must cost far less than an image of each


@dataclass(frozen=True)
class Lattice:
    """For each column, the number of its grid and its whole-number place on each axis.

    Those of one grid whose places agree modulo the `period` have one *colour*, and are expected to be orthogonal.
    """

    grids: NDArray
    places: NDArray
    period: int

    def colours(self, comm: MPI.Intracomm, columns: NDArray, widening: int) -> tuple[NDArray, int]:
        """Those of some columns under a multiple of the period, numbered alike on all ranks, and their count."""
        keys = np.column_stack([self.grids[columns], self.places[columns] % (widening * self.period)])
        codes = np.ravel_multi_index(tuple(keys.T), all_reduce(comm, keys.max(axis=0, initial=0) + 1, MPI.MAX))
        palette = comm.allreduce(np.unique(codes), op=np.union1d)
        return np.searchsorted(palette, codes), len(palette)

    def order(self) -> NDArray:
        """Grid after grid, each along a Z-shaped curve, so that a run of columns lies close together."""
        codes, dimension = np.zeros(len(self.grids), np.int64), self.places.shape[1]
        for bit in range(int(self.places.max(initial=0)).bit_length()):
            for axis, places in enumerate(self.places.T):
                codes |= (places >> bit & 1).astype(np.int64) << (bit * dimension + axis)
        return np.lexsort((codes, self.grids))


class SparsePool:
    """`matrix` has this rank's rows of the candidates that it holds, which `sharing` names."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        matrix: scipy.sparse.sparray,
        lattice: Lattice | None = None,
        *,
        indices: NDArray | None = None,
        size: int | None = None,
    ) -> None:
        """The columns are all the candidates, or those with some rising `indices` in a pool of `size`."""
        matrix = scipy.sparse.csc_array(matrix)
        filled = np.flatnonzero(np.diff(matrix.indptr))
        kind = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64  # SciPy keeps a wider type that it met
        starts = np.append(matrix.indptr[filled], matrix.nnz).astype(kind)
        entries = matrix.data, matrix.indices.astype(kind, copy=False), starts
        self.matrix = scipy.sparse.csc_array(entries, shape=(matrix.shape[0], len(filled)))
        self._comm, self.size = comm, matrix.shape[1] if size is None else size
        self.sharing = Sharing(comm, filled if indices is None else indices[filled], self.size)
        self._lattice = lattice and Lattice(lattice.grids[filled], lattice.places[filled], lattice.period)

    @cached_property
    def tree(self) -> Tree:
        """Without a lattice, neighbours in it are of a like size, and start at nearby rows."""
        if self._lattice:
            return Tree(self.matrix, self._lattice.order())
        starts = self.matrix.indptr
        return Tree(self.matrix, np.lexsort((self.matrix.indices[starts[:-1]], np.log2(np.diff(starts)) // 2)))

    def columns(self, indices: NDArray) -> Block:
        is_held, places = self.sharing.find(indices)
        return widened(self.matrix[:, places], np.flatnonzero(is_held), len(is_held)).toarray(order="F")

    def products(self, duals: Block) -> Matrix:
        return self.some_products(np.arange(self.size), duals)

    def some_products(self, indices: NDArray, duals: Block) -> Matrix:
        """C[:, indices]* duals, on every rank."""
        is_held, places = self.sharing.find(indices)
        products = np.zeros((len(is_held), duals.shape[1]), np.result_type(self.matrix.dtype, duals))
        products[is_held] = self.local_products(places, duals)
        return all_reduce(self._comm, products)

    def local_products(self, places: NDArray, duals: Block) -> Matrix:
        """Of some held candidates, over this rank's rows. For one that is not shared, that is the whole product."""
        products = np.empty((len(places), duals.shape[1]), np.result_type(self.matrix.dtype, duals))
        for some in chunks(duals.shape[1], duals.shape[1] if duals.flags.c_contiguous else STREAM_WIDTH):
            by_rows = None  # SciPy would copy its operand into rows for each piece
            for part, piece in pieces(self.matrix, places):
                if by_rows is None and 16 * piece.nnz < len(duals):
                    operand, piece = on_used_rows(duals[:, some], piece)
                else:
                    operand = by_rows = np.ascontiguousarray(duals[:, some]) if by_rows is None else by_rows
                products[part, some] = piece.T.conj(copy=False) @ operand
        return products

    def shared_products(self, duals: Block) -> Matrix:
        """The whole products of the candidates that this rank shares."""
        return self.sharing.sum_shared(self.local_products(self.sharing.shared, duals))

    def touching(self, unknowns: NDArray) -> Spread:
        """Which candidates are not zero on the flagged unknowns."""
        unknowns = unknowns.astype(bool)
        near, touches = self.tree.near(unknowns), np.zeros(self.matrix.shape[1], np.int32)
        for part, piece in pieces(self.matrix, near):
            touches[near[part]] = np.logical_or.reduceat(unknowns[piece.indices] & (piece.data != 0), piece.indptr[:-1])
        return Spread(self.sharing, self.sharing.summed(touches) > 0)

    def squared_norms(self, geometry: InnerProduct) -> NDArray:
        return np.asarray(Spread(self.sharing, self.held_squared_norms(geometry)))

    def held_squared_norms(self, geometry: InnerProduct) -> NDArray:
        """One application per colour gives all its norms, and a second, reweighted, exposes any interference.

        Candidates that interfere, as those of a grid finer than the mesh do, get a wider period or an image each.
        """
        norms, widening = np.zeros(self.matrix.shape[1]), 1
        unknown = Spread(self.sharing, np.ones(len(norms), bool))
        while self._lattice and (count := unknown.count_nonzero()):
            places = np.flatnonzero(unknown.local)
            colours, colour_count = self._lattice.colours(self._comm, places, widening)
            if widening > 1 and _CANDIDATES_A_COLOUR * colour_count > count:
                break
            norms[places], reweighted = self._probe(geometry, places, colours, colour_count).T
            unknown.local[places] = np.abs(norms[places] - reweighted) > 1e-9 * np.abs(norms[places])
            widening *= 2
        indices = unknown.flatnonzero()
        is_held, places = self.sharing.find(indices)
        norms[places] = streamed_norms(self, geometry, indices)[is_held]
        return norms

    def _probe(self, geometry: InnerProduct, places: NDArray, colours: NDArray, count: int) -> NDArray:
        """Each candidate's product with the dual of its colour's sum, and with that of a sum under random weights."""
        rows, held = self.matrix.shape[0], self.sharing.held
        weights = np.column_stack([np.ones(len(held)), 1 + scramble(held.astype(np.uint64) + np.uint64(1)) / 2.0**64])
        members = np.split(places[np.argsort(colours, kind="stable")], np.cumsum(np.bincount(colours, minlength=count)))
        found = np.zeros((len(held), 2))
        for part in chunks(count, STREAM_WIDTH // (4 if all_reduce(self._comm, rows) >= TALL else 1)):
            groups = [(own, self.matrix[:, own]) for own in members[part]]
            duals = geometry.dual(np.hstack([piece @ weights[own] for own, piece in groups]))
            for (own, piece), pair in zip(groups, np.hsplit(duals, len(groups)), strict=True):
                found[own] = (piece.T.conj(copy=False) @ pair).real
        return (self.sharing.summed(found) / weights)[places]


def products_of(pool: Pool, indices: NDArray, duals: Block, comm: MPI.Intracomm) -> Matrix:
    """C[:, indices]* duals, for any pool."""
    if isinstance(pool, SparsePool):
        return pool.some_products(indices, duals)
    return streamed_products(pool, indices, duals, comm, STREAM_WIDTH)


def widened(matrix: scipy.sparse.csc_array, places: NDArray, width: int) -> scipy.sparse.csc_array:
    """The columns at some rising places among `width`, with zeros between."""
    counts = np.zeros(width + 1, matrix.indptr.dtype)
    counts[places + 1] = np.diff(matrix.indptr)
    entries = matrix.data, matrix.indices, np.cumsum(counts, dtype=counts.dtype)
    return scipy.sparse.csc_array(entries, shape=(matrix.shape[0], width))
