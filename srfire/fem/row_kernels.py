"""Compiled loops over blocks with contiguous rows: a sparse product, and a step of Jacobi's method.

PETSc's dense matrices have contiguous columns, and its product reads the sparse matrix once for every four of them.
Here each entry meets a whole row of the block, in vector registers.
"""

import ctypes
from functools import cache

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..linalg.blocks import Block
from ..linalg.operators import local_rows
from ..linalg.pairs import NATIVE_COMPLEX
from ..linalg.parallel import shared_failure
from .compiler import compiled

_SOURCE = (
    f"""
#include <stdint.h>
typedef double {"_Complex" * NATIVE_COMPLEX} scalar;
typedef int{8 * np.dtype(PETSc.IntType).itemsize}_t integer;
#define VECTOR_OF(LANES) {"" if NATIVE_COMPLEX else "__attribute__((vector_size(8 * LANES), aligned(8), may_alias))"}
"""
    + r"""
typedef scalar eight VECTOR_OF(8), four VECTOR_OF(4), two VECTOR_OF(2);

/* The next COUNT vectors of a row, whose sums stay in registers.
   Left to find the vectors itself, GCC makes a loop that takes four times as long. */
#define STRIPS(COUNT, vector) \
  for (const int64_t step = COUNT * sizeof(vector) / sizeof(scalar); first + step <= width; first += step) { \
    vector sums[COUNT] = {0}; \
    for (integer entry = starts[row]; entry < starts[row + 1]; entry++) { \
      const int64_t column = columns[entry]; \
      const scalar *source = first + (column < owned ? block + column * width : ghosts + (column - owned) * width); \
      for (int j = 0; j < COUNT; j++) sums[j] += values[entry] * ((const vector *)source)[j]; \
    } \
    vector *target = (vector *)(out + row * width + first); \
    if (adds) for (int j = 0; j < COUNT; j++) target[j] += sums[j]; \
    else for (int j = 0; j < COUNT; j++) target[j] = sums[j]; \
  }

void multiply(int64_t rows, int64_t width, int64_t owned, int64_t adds, const integer *starts, const integer *columns,
              const scalar *values, const scalar *block, const scalar *ghosts, scalar *restrict out) {
  for (int64_t row = 0; row < rows; row++) {
    int64_t first = 0;
    STRIPS(4, eight) STRIPS(2, eight) STRIPS(1, eight) STRIPS(1, four) STRIPS(1, two) STRIPS(1, scalar)
  }
}

void relax(int64_t rows, int64_t width, const scalar *weights, const scalar *loads, const scalar *images,
           scalar *restrict out) {
  for (int64_t row = 0; row < rows; row++)
    for (int64_t i = row * width; i < (row + 1) * width; i++)
      out[i] = images ? out[i] + weights[row] * (loads[i] - images[i]) : weights[row] * loads[i];
}
"""
)


class RowMatrix:
    """A copy of an assembled matrix, for products with such blocks. A *ghost* is a row that another rank owns."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.comm, rows = matrix.comm.tompi4py(), local_rows(matrix)
        self._library = _library_for(self.comm)
        rows.eliminate_zeros()
        self.shape = matrix.getLocalSize()
        ranges = matrix.getOwnershipRangesColumn()
        self._starts, self._values = rows.indptr.astype(PETSc.IntType), rows.data
        self._columns = (rows.indices - ranges[self.comm.rank]).astype(PETSc.IntType, copy=False)
        is_ghost = (self._columns < 0) | (self._columns >= self.shape[1])
        ghosts, places = np.unique(rows.indices[is_ghost], return_inverse=True)
        self._columns[is_ghost] = self.shape[1] + places
        self._ghost_count, self._exchange = len(ghosts), None
        if self.comm.size > 1:
            owners = np.searchsorted(ranges, ghosts, side="right") - 1
            self._exchange = PETSc.SF().create(matrix.comm)
            remote = np.column_stack([owners, ghosts - ranges[owners]]).astype(PETSc.IntType)
            self._exchange.setGraph(self.shape[1], None, remote.ravel())

    def apply_into(self, block: Block, out: Block, *, adds: bool = False) -> None:
        """out = matrix @ block, or with `adds` out += matrix @ block."""
        (rows, owned), width = self.shape, block.shape[1]
        ghosts = np.empty((self._ghost_count, width), PETSc.ScalarType)
        blocks = _checked(block, (owned, width)), ghosts, _checked(out, (rows, width))
        if self._exchange:
            self._exchange.bcastBegin(_row_type(width), block, ghosts, MPI.REPLACE)
            self._exchange.bcastEnd(_row_type(width), block, ghosts, MPI.REPLACE)
        self._library.multiply(
            *map(_to_c, (rows, width, owned, adds, self._starts, self._columns, self._values, *blocks))
        )


class RowWeights:
    """A diagonal matrix."""

    def __init__(self, comm: MPI.Intracomm, weights: NDArray) -> None:
        self._library, self._weights = _library_for(comm), np.ascontiguousarray(weights, PETSc.ScalarType)

    def apply_into(self, block: Block, out: Block) -> None:
        self.relax(block, None, out)

    def relax(self, loads: Block, images: Block | None, out: Block) -> None:
        """out += weights * (loads - images). Without images, `out` counts as zero too."""
        shape = len(self._weights), loads.shape[1]
        blocks = [block if block is None else _checked(block, shape) for block in (loads, images, out)]
        self._library.relax(*map(_to_c, (*shape, self._weights, *blocks)))


def _library_for(comm: MPI.Intracomm) -> ctypes.CDLL:
    """Each rank loads it alone, so ensemble members cannot disagree on whether it is compiled. The first compiles."""
    with shared_failure(comm):
        if comm.rank == 0:
            _library()
    return _library()


@cache
def _library() -> ctypes.CDLL:
    return compiled(_SOURCE, MPI.COMM_SELF)


def _checked(block: Block, shape: tuple[int, int]) -> Block:
    """C would read any other as garbage."""
    assert block.shape == shape and block.flags.c_contiguous and block.dtype == PETSc.ScalarType
    return block


def _to_c(value: int | NDArray | None) -> ctypes.c_void_p | ctypes.c_int64 | None:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    return None if value is None else ctypes.c_int64(value)


@cache
def _row_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width * (1 + NATIVE_COMPLEX)).Commit()
