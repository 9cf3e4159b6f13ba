"""Pools of candidates held as dense columns, as a formula, or as several pools in a row."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..linalg.blocks import CHUNK, Block, Matrix, chunks, column_dots, inner
from .protocols import InnerProduct, Pool

STREAM_WIDTH = 16  # candidates in memory at once, where they stream past others


def streamed_norms(pool: Pool, geometry: InnerProduct, indices: NDArray) -> NDArray:
    """Squared norms of some candidates, a chunk at a time."""
    norms = np.zeros(len(indices))
    for part in chunks(len(indices)):
        block = pool.columns(indices[part])
        norms[part] = column_dots(geometry.comm, block, geometry.dual(block))
    return norms


def streamed_products(pool: Pool, indices: NDArray, duals: Block, comm: MPI.Intracomm, width: int) -> Matrix:
    """C[:, indices]* duals, with `width` candidates at a time."""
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


class FormulaPool(ABC):
    """Evaluates its candidates whenever they are needed, and stores none."""

    def __init__(self, comm: MPI.Intracomm, size: int) -> None:
        self._comm, self.size = comm, size

    @abstractmethod
    def columns(self, indices: NDArray) -> Block: ...

    def products(self, duals: Block) -> Matrix:
        return streamed_products(self, np.arange(self.size), duals, self._comm, CHUNK)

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
