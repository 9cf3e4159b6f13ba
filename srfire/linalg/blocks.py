"""Blocks: each rank's rows of a tall matrix, as a two-dimensional array."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray
from scipy.linalg.blas import get_blas_funcs

from .parallel import all_reduce

Block = NDArray
Matrix = NDArray  # small, and the same on every rank

CHUNK = 64  # columns held at once by work that streams through a wide block
TALL = 300_000  # rows, over all ranks, from which work trades some speed for fewer columns in memory


def chunks(count: int, width: int = CHUNK) -> Iterator[slice]:
    """Consecutive slices of at most `width` that cover `range(count)`."""
    return (slice(start, min(start + width, count)) for start in range(0, count, width))


def copy_into(target: Block, source: Block) -> None:
    """target[:] = source. A change of memory order goes by strips that stay in the cache."""
    if (target.strides[0] > target.strides[1]) == (source.strides[0] > source.strides[1]):
        target[:] = source
        return
    for strip in chunks(len(source), 1024):
        target[strip] = source[strip]


def inner(comm: MPI.Intracomm, left: Block, right: Block | scipy.sparse.csc_array) -> Matrix:
    """left* right. A sparse `right` touches only the rows of `left` where it has entries."""
    if scipy.sparse.issparse(right):
        if not left.flags.c_contiguous:  # SciPy would copy all of it
            left, right = on_used_rows(left, scipy.sparse.csc_array(right))
        return all_reduce(comm, (right.T.conj() @ left).T.conj())
    if np.iscomplexobj(left) and left.size and right.size:  # NumPy would conjugate a copy
        return all_reduce(comm, get_blas_funcs("gemm", [left, right])(1.0, left, right, trans_a=2))
    if right.shape[1] > left.shape[1]:  # BLAS is a tenth faster with the wide block first
        return all_reduce(comm, (right.T @ left).T)
    return all_reduce(comm, left.T @ right)


def on_used_rows(block: Block, sparse: scipy.sparse.csc_array) -> tuple[Block, scipy.sparse.csc_array]:
    """Both without the rows in which the sparse one has no entry."""
    if 16 * sparse.nnz < len(block):
        used, rows = np.unique(sparse.indices, return_inverse=True)
    else:  # a pass over all rows is cheaper than a sort
        places = np.zeros(len(block), sparse.indices.dtype)
        places[sparse.indices] = 1
        used = np.flatnonzero(places)
        places[used] = np.arange(len(used))
        rows = places[sparse.indices]
    return block[used], scipy.sparse.csc_array((sparse.data, rows, sparse.indptr), shape=(len(used), sparse.shape[1]))


def combine(block: Block, coefficients: Matrix, spare: Block | None = None) -> Block:
    """block @ coefficients, with contiguous columns.

    It takes the memory of a `spare` block if that is large enough: touching new pages costs as much as the product.
    """
    shape = (coefficients.shape[1], len(block))
    if (
        spare is not None
        and spare.flags.forc
        and spare.dtype == np.result_type(block, coefficients)
        and spare.size >= shape[0] * shape[1]
    ):
        return np.matmul(coefficients.T, block.T, out=spare.ravel("K")[: shape[0] * shape[1]].reshape(shape)).T
    return (coefficients.T @ block.T).T


def combine_in_place(block: Block, coefficients: Matrix) -> Block:
    """block @ coefficients in the block's own leading columns, a strip of rows at a time."""
    width = coefficients.shape[1]
    for strip in chunks(len(block), 256):
        block[strip, :width] = (coefficients.T @ block[strip].T).T
    return block[:, :width]


def subtract_combination(target: Block, block: Block, coefficients: Matrix) -> None:
    """target -= block @ coefficients, without a temporary where BLAS can avoid one."""
    if target.size == 0 or coefficients.size == 0:
        return
    if not (target.flags.forc and block.flags.forc and target.dtype == block.dtype == coefficients.dtype):
        target -= block @ coefficients
        return
    gemm, by_rows = get_blas_funcs("gemm", [target]), not block.flags.f_contiguous
    stored = block.T if by_rows else block  # BLAS takes contiguous columns
    if target.flags.f_contiguous:
        gemm(-1.0, stored, coefficients, 1.0, target, trans_a=by_rows, overwrite_c=True)
    else:
        gemm(-1.0, coefficients.T, stored, 1.0, target.T, trans_b=not by_rows, overwrite_c=True)


def column_dots(comm: MPI.Intracomm, left: Block, right: Block) -> NDArray:
    """The real diagonal of left* right."""
    return all_reduce(comm, np.einsum("ij,ij->j", left.conj(), right).real)


def largest_entries(comm: MPI.Intracomm, block: Block) -> NDArray:
    """Each column's largest magnitude."""
    if np.iscomplexobj(block):
        block = np.abs(block)
    local = np.maximum(block.max(axis=0, initial=0.0), -block.min(axis=0, initial=0.0))
    return all_reduce(comm, local, MPI.MAX)


def column_scales(comm: MPI.Intracomm, block: Block) -> NDArray:
    """The largest entries, but 1 for a zero column. Dividing by them keeps squares in range."""
    largest = largest_entries(comm, block)
    return np.where(largest > 0, largest, 1.0)


def lengths(comm: MPI.Intracomm, block: Block, weigh: Callable[[Block], Block] = np.asarray) -> NDArray:
    """The columns' norms sqrt(x* weigh(x)), by default Euclidean, even where their squares would under- or overflow."""
    scales = column_scales(comm, block)
    scaled = block / scales
    return scales * np.sqrt(np.maximum(column_dots(comm, scaled, weigh(scaled)), 0))


def root_dots(comm: MPI.Intracomm, left: Block, right: Block) -> NDArray:
    """The square roots of `column_dots`, or 0 where those are negative, whatever the columns' magnitudes."""
    first, second = column_scales(comm, left), column_scales(comm, right)
    return np.sqrt(first) * np.sqrt(second) * np.sqrt(np.maximum(column_dots(comm, left / first, right / second), 0))


class GrowingBlock:
    """A block that gains columns cheaply: in place where it can, and otherwise by doubling."""

    def __init__(self, rows: int, dtype: DTypeLike, capacity: int = 0) -> None:
        self._columns = np.empty((capacity, rows), dtype)
        self.width = 0

    @property
    def array(self) -> Block:
        return self._columns[: self.width].T

    def adopt(self, block: Block) -> None:
        """Append a block that the caller will not write to again, which saves copying a first one."""
        if self.width == 0 and block.flags.f_contiguous and block.dtype == self._columns.dtype:
            self._columns, self.width = block.T, block.shape[1]
        else:
            self.append(block)

    def append(self, block: Block) -> None:
        width = self.width + block.shape[1]
        if width > len(self._columns):
            self._make_room(width)
        copy_into(self._columns[self.width : width].T, block)
        self.width = width

    def _make_room(self, width: int) -> None:
        rows, owned = self._columns.shape[1], self._columns.flags.owndata
        if owned and self.width:
            with suppress(ValueError):  # NumPy refuses while a view of the old memory is alive
                self._columns.resize((width + width // 8 * (rows < TALL), rows))
                return
        larger = np.empty((max(width, 2 * self.width * owned), rows), self._columns.dtype)
        larger[: self.width] = self._columns[: self.width]
        self._columns = larger
