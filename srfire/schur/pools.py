"""Pools of candidates held as dense columns, as sparse columns, as a formula, or as several pools in a row."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray

from ..linalg.blocks import CHUNK, Block, Matrix, chunks, column_dots, inner
from ..linalg.parallel import all_reduce
from .protocols import InnerProduct, Pool

STREAM_WIDTH = 16  # candidates in memory at once, where they stream past others


def streamed_norms(pool: Pool, geometry: InnerProduct, indices: NDArray) -> NDArray:
    """Squared norms of some candidates, a chunk at a time."""
    norms = np.zeros(len(indices))
    for part in chunks(len(indices)):
        block = pool.columns(indices[part])
        norms[part] = column_dots(geometry.comm, block, geometry.dual(block))
    return norms


def products_of(pool: Pool, indices: NDArray, duals: Block, comm: MPI.Intracomm, width: int = STREAM_WIDTH) -> Matrix:
    """C[:, indices]* duals."""
    if isinstance(pool, SparsePool):
        return pool.subset(indices).products(duals)
    return np.vstack([inner(comm, pool.columns(indices[part]), duals) for part in chunks(len(indices), width)])


class DensePool:
    """Candidates that have no shorter description than their values."""

    def __init__(self, comm: MPI.Intracomm, block: Block) -> None:
        self._comm, self._block = comm, block
        self.size = block.shape[1]

    def columns(self, indices: NDArray) -> Block:
        if np.array_equal(indices, np.arange(self.size)):
            return self._block
        return self._block[:, indices]

    def products(self, duals: Block) -> Matrix:
        return inner(self._comm, self._block, duals)

    def squared_norms(self, geometry: InnerProduct) -> NDArray:
        return streamed_norms(self, geometry, np.arange(self.size))


class SparsePool:
    """Local candidates. Those of one colour are expected to be orthogonal, by their supports."""

    def __init__(self, comm: MPI.Intracomm, matrix: scipy.sparse.sparray, colours: NDArray | None = None) -> None:
        self._comm, self._matrix = comm, scipy.sparse.csc_array(matrix)
        if max(self._matrix.nnz, *matrix.shape) < 2**31:  # SciPy keeps the wider type once it has met it
            self._matrix.indices = self._matrix.indices.astype(np.int32, copy=False)
            self._matrix.indptr = self._matrix.indptr.astype(np.int32, copy=False)
        self._colours = None if colours is None else np.unique(colours, return_inverse=True)[1]
        self.size = matrix.shape[1]

    def columns(self, indices: NDArray) -> Block:
        return self._matrix[:, indices].toarray(order="F")

    def subset(self, indices: NDArray) -> "SparsePool":
        return SparsePool(self._comm, self._matrix[:, indices])

    def products(self, duals: Block) -> Matrix:
        return all_reduce(self._comm, self._own_products(duals))

    def _own_products(self, duals: Block) -> Matrix:
        rows = self._matrix.T.conj(copy=False)
        if duals.flags.c_contiguous:
            return rows @ duals
        # SciPy copies its operand into rows, so it gets a part at a time.
        return np.hstack([rows @ duals[:, part] for part in chunks(duals.shape[1], STREAM_WIDTH)])

    def touching(self, unknowns: NDArray) -> NDArray:
        """Which candidates are not zero on the flagged unknowns."""
        matrix = self._matrix
        pattern = scipy.sparse.csc_array((matrix.data != 0, matrix.indices, matrix.indptr), shape=matrix.shape)
        return all_reduce(self._comm, pattern.T @ unknowns.astype(bool), MPI.LOR)

    def squared_norms(self, geometry: InnerProduct) -> NDArray:
        """One application per colour gives all its norms. A second, reweighted, exposes any interference."""
        if self._colours is None:
            return streamed_norms(self, geometry, np.arange(self.size))
        plain = self._probe(geometry, self._colours, np.ones(self.size))
        reweighted = self._probe(geometry, self._colours, np.random.default_rng(0).uniform(1, 2, self.size))
        interfering = np.flatnonzero(np.abs(plain - reweighted) > 1e-9 * np.abs(plain))
        plain[interfering] = streamed_norms(self, geometry, interfering)
        return plain

    def _probe(self, geometry: InnerProduct, colours: NDArray, weights: NDArray) -> NDArray:
        members = scipy.sparse.csc_array((weights, tuple(np.array([np.arange(self.size), colours], np.int32))))
        norms = np.zeros(self.size)
        for part in chunks(members.shape[1], 2 * STREAM_WIDTH):
            products = self._own_products(geometry.dual((self._matrix @ members[:, part]).toarray()))
            inside = np.flatnonzero((colours >= part.start) & (colours < part.stop))
            norms[inside] = products[inside, colours[inside] - part.start].real
        return all_reduce(self._comm, norms) / weights


class FormulaPool(ABC):
    """Evaluates its candidates whenever they are needed, and stores none."""

    def __init__(self, comm: MPI.Intracomm, size: int) -> None:
        self._comm, self.size = comm, size

    @abstractmethod
    def columns(self, indices: NDArray) -> Block: ...

    def products(self, duals: Block) -> Matrix:
        return products_of(self, np.arange(self.size), duals, self._comm, CHUNK)

    def squared_norms(self, geometry: InnerProduct) -> NDArray:
        return streamed_norms(self, geometry, np.arange(self.size))


class JoinedPool:
    """Several pools, numbered one after another."""

    def __init__(self, pools: Sequence[Pool]) -> None:
        self._pools = pools
        self._starts = np.cumsum([0] + [pool.size for pool in pools])
        self.size = int(self._starts[-1])

    def columns(self, indices: NDArray) -> Block:
        owners = np.searchsorted(self._starts, indices, side="right") - 1
        order = np.argsort(owners, kind="stable")
        parts = [pool.columns(indices[owners == i] - self._starts[i]) for i, pool in enumerate(self._pools)]
        return np.hstack(parts)[:, np.argsort(order)]

    def products(self, duals: Block) -> Matrix:
        return np.vstack([pool.products(duals) for pool in self._pools])

    def squared_norms(self, geometry: InnerProduct) -> NDArray:
        return np.concatenate([pool.squared_norms(geometry) for pool in self._pools])
