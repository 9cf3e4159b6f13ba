"""Complex arrays and operators on a real PETSc build, as interleaved real and imaginary parts."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from .blocks import Block, copy_into
from .operators import Operator

NATIVE_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"


def as_pairs(block: Block) -> Block:
    """The real block with two rows for each complex one. Contiguous complex columns are not copied."""
    return np.asfortranarray(block, complex).T.view(float).T


def as_complex(pairs: Block) -> Block:
    if not pairs.flags.f_contiguous:
        pairs, strided = np.empty(pairs.shape, order="F"), pairs
        copy_into(pairs, strided)
    return np.ascontiguousarray(pairs.T).view(complex).T


def real_form(operator_rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Each entry as a 2 x 2 block. Its zeros stay, so that an incomplete factorization is the complex one."""
    real, imaginary = operator_rows.data.real, operator_rows.data.imag
    blocks = np.stack([real, -imaginary, imaginary, real], axis=1).reshape(-1, 2, 2)
    shape = (2 * operator_rows.shape[0], 2 * operator_rows.shape[1])
    return scipy.sparse.bsr_array((blocks, operator_rows.indices, operator_rows.indptr), shape=shape).tocsr()


class PairedOperator(Operator):
    """The complex operator of a real one that commutes with i. The real transpose is its Hermitian adjoint."""

    dtype = complex

    def __init__(self, real: Operator) -> None:
        super().__init__(real.comm, real.local_size // 2)
        self._real = real

    def apply(self, block: Block) -> Block:
        return as_complex(self._real.apply(as_pairs(block)))

    def apply_adjoint(self, block: Block) -> Block:
        return as_complex(self._real.apply_adjoint(as_pairs(block)))

    def diagonal(self) -> NDArray:
        """Only its real part, which is all of a Hermitian operator's."""
        return self._real.diagonal()[::2]

    def assembled(self) -> PETSc.Mat:
        return self._real.assembled()
