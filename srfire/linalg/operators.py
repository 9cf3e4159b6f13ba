"""Linear operators that act on whole blocks, and that PETSc and SLEPc accept as matrices."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .blocks import Block, copy_into
from .parallel import anywhere, owned_range


def as_dense_mat(comm: MPI.Intracomm, block: Block) -> PETSc.Mat:
    """A PETSc matrix over the memory of a block with contiguous columns."""
    sizes = ((len(block), PETSc.DETERMINE), (PETSc.DECIDE, block.shape[1]))
    return PETSc.Mat().createDense(sizes, array=block.T.reshape(-1), comm=comm)


def through_petsc(
    comm: MPI.Intracomm, act: Callable[[PETSc.Mat, PETSc.Mat], None], block: Block, result: Block
) -> Block:
    """Call act(block, result) with both as dense PETSc matrices. The result must have contiguous columns."""
    if block.shape[1]:
        source = as_dense_mat(comm, np.require(block, PETSc.ScalarType, ["F", "W"]))
        target = as_dense_mat(comm, result)
        try:
            act(source, target)
        finally:
            source.destroy()
            target.destroy()
    return result


def multiply(mat: PETSc.Mat, block: Block, *, transpose: bool = False) -> Block:
    """An assembled matrix, or its transpose, times a block."""
    result = np.zeros((mat.getLocalSize()[transpose], block.shape[1]), PETSc.ScalarType, order="F")
    if block.shape[1] != 1:
        return through_petsc(mat.comm.tompi4py(), mat.transposeMatMult if transpose else mat.matMult, block, result)
    # Vectors need none of a matrix product's set-up, which costs several reductions.
    columns = np.require(block[:, 0], PETSc.ScalarType, ["C", "W"]), result[:, 0]
    sizes = zip(map(len, columns), mat.getSize()[:: 1 if transpose else -1], strict=True)
    vectors = [PETSc.Vec().createWithArray(*pair, comm=mat.comm) for pair in zip(columns, sizes, strict=True)]
    (mat.multTranspose if transpose else mat.mult)(*vectors)
    for vector in vectors:
        vector.destroy()
    return result


def from_local_rows(comm: MPI.Intracomm, rows: scipy.sparse.csr_array, local_columns: int) -> PETSc.Mat:
    """A PETSc matrix from each rank's rows, whose column indices are global."""
    sizes = ((rows.shape[0], PETSc.DETERMINE), (local_columns, PETSc.DETERMINE))
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.astype(PETSc.ScalarType))
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def from_entries(comm: MPI.Intracomm, local_size: int, rows: NDArray, columns: NDArray, values: NDArray) -> PETSc.Mat:
    """A square matrix from entries in global numbers, which any rank may give. Those in one place add up."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((local_size, PETSc.DETERMINE),) * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False))
    matrix.setValuesCOO(values.astype(PETSc.ScalarType, copy=False))
    return matrix


def local_rows(mat: PETSc.Mat) -> scipy.sparse.csr_array:
    """This rank's rows of an assembled matrix, with global column indices."""
    pointers, columns, values = mat.getValuesCSR()
    return scipy.sparse.csr_array((values, columns, pointers), shape=(mat.getLocalSize()[0], mat.getSize()[1]))


def adjoint_of(matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix.hermitianTranspose(PETSc.Mat())


def is_diagonal(matrix: PETSc.Mat) -> bool:
    beside = local_rows(matrix).count_nonzero() - np.count_nonzero(matrix.getDiagonal().array_r)
    return not anywhere(matrix.comm.tompi4py(), beside > 0)


def shell_of(comm: MPI.Intracomm, local_size: int, apply: Callable[[Block], Block]) -> PETSc.Mat:
    """A square PETSc shell matrix that has only its product."""

    class Product:
        def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.array_w[:] = apply(x.array_r[:, None])[:, 0]

    sizes = (local_size, comm.allreduce(local_size))
    shell = PETSc.Mat().createPython((sizes, sizes), Product(), comm=comm)
    shell.setUp()
    return shell


@cache
def _hold_world() -> None:
    """Keep PETSc's copy of the world communicator alive until PETSc ends.

    Python's collector can leave one rank with a dead object and another with none. The second would free its copy,
    and skip the collective clean-up in which the first then waits for ever at exit.
    """
    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()


class LinearMap(ABC):
    """From `local_size` unknowns to `local_equations`. Subclasses supply the block products, and get a PETSc shell."""

    dtype: type = PETSc.ScalarType

    def __init__(self, comm: MPI.Intracomm, local_size: int, local_equations: int) -> None:
        if comm.size == PETSc.COMM_WORLD.size > 1:
            _hold_world()
        self.comm = comm
        self.local_size, self.local_equations = local_size, local_equations
        self.size: int = comm.allreduce(local_size)
        self.rows = owned_range(comm, local_size)

    @abstractmethod
    def apply(self, block: Block) -> Block:
        """A block."""

    @abstractmethod
    def apply_adjoint(self, block: Block) -> Block:
        """A* block, with the Hermitian adjoint."""

    def apply_into(self, block: Block, out: Block) -> None:
        copy_into(out, self.apply(block))

    @cached_property
    def mat(self) -> PETSc.Mat:
        """The operator as a PETSc shell matrix."""
        sizes = (self.local_equations, self.comm.allreduce(self.local_equations)), (self.local_size, self.size)
        shell = PETSc.Mat().createPython(sizes, self._callbacks(), comm=self.comm)
        shell.setUp()
        return shell

    def _callbacks(self) -> "_Shell":
        return _Shell(self)


class Operator(LinearMap):
    """A square one."""

    def __init__(self, comm: MPI.Intracomm, local_size: int) -> None:
        super().__init__(comm, local_size, local_size)

    @abstractmethod
    def diagonal(self) -> NDArray:
        """This rank's part of the diagonal."""

    @abstractmethod
    def assembled(self) -> PETSc.Mat:
        """The entries as an AIJ matrix, for a solver that needs them. The caller must not change it."""

    def _callbacks(self) -> "_Shell":
        return _SquareShell(self)


class _Shell:
    """The callbacks of a PETSc Python matrix."""

    def __init__(self, operator: LinearMap) -> None:
        self._operator = operator

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._operator.apply(x.array_r[:, None])[:, 0]

    def multHermitian(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._operator.apply_adjoint(x.array_r[:, None])[:, 0]

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._operator.apply_adjoint(x.array_r[:, None].conj())[:, 0].conj()

    def productSetFromOptions(self, mat: PETSc.Mat, kind: str, A: PETSc.Mat, B: PETSc.Mat, C: PETSc.Mat) -> bool:
        return kind == "AB" and A.handle == mat.handle and B.getType().endswith("dense")

    def productSymbolic(
        self, mat: PETSc.Mat, product: PETSc.Mat, kind: str, A: PETSc.Mat, B: PETSc.Mat, C: PETSc.Mat
    ) -> None:
        if product.getType() is None:
            product.setSizes((A.getSizes()[0], B.getSizes()[1]))
            product.setType(B.getType())
            product.setUp()
            product.assemble()

    def productNumeric(
        self, mat: PETSc.Mat, product: PETSc.Mat, kind: str, A: PETSc.Mat, B: PETSc.Mat, C: PETSc.Mat
    ) -> None:
        product.getDenseArray()[:] = self._operator.apply(B.getDenseArray(readonly=True))


class _SquareShell(_Shell):
    _operator: Operator

    def getDiagonal(self, mat: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array_w[:] = self._operator.diagonal()


class MatrixOperator(Operator):
    """An assembled matrix behind the same interface."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        super().__init__(matrix.comm.tompi4py(), matrix.getLocalSize()[0])
        self._matrix = matrix

    def apply(self, block: Block) -> Block:
        return multiply(self._matrix, block)

    def apply_adjoint(self, block: Block) -> Block:
        return multiply(self._matrix, block.conj(), transpose=True).conj()

    def diagonal(self) -> NDArray:
        return self._matrix.getDiagonal().array_r.copy()

    def assembled(self) -> PETSc.Mat:
        return self._matrix


def magnitudes(matrix: PETSc.Mat) -> PETSc.Mat:
    return from_local_rows(matrix.comm.tompi4py(), abs(local_rows(matrix)), matrix.getLocalSize()[1])
