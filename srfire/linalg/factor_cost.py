"""What a Cholesky factorization would take, before it is made."""

import ctypes
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .parallel import all_reduce

_APPROXIMATE_MINIMUM_FILL = 2
_OVERHEAD = 1.5  # of a factorization's peak memory over its entries: padded supernodes, indices and work space


class FactorCost(NamedTuple):
    """The factor's entries, and the flops that compute them. The models are those of nested dissection."""

    entries: float
    flops: float

    @property
    def bytes(self) -> float:
        return _OVERHEAD * np.dtype(PETSc.ScalarType).itemsize * self.entries

    @classmethod
    def at_worst(cls, size: int, dimension: int | None) -> "FactorCost":
        """On a square or a cube, with a few unknowns at each node. A matrix without a mesh counts as a cube's."""
        if dimension == 2:
            return cls(12 * size * np.log2(size + 1), 200 * size**1.5)
        return cls(25 * size ** (4 / 3), 100 * size**2.0)

    @classmethod
    def at_best(cls, size: int, dimension: int | None) -> "FactorCost":
        """On a square of linear elements, which in 3D is one cell thick. A matrix without a mesh may have no fill."""
        layers = (dimension or 1) - 1
        return cls(2.5 * layers * size * np.log2(size + 1), 10 * layers * size**1.5)

    @classmethod
    def analysed(
        cls, matrix: PETSc.Mat, everyone: MPI.Intracomm, *, hastily: bool = False
    ) -> tuple["FactorCost", float]:
        """By MUMPS's symbolic analysis, and with the matrix's own count of nonzeros. `everyone` gets the same.

        `hastily` takes a local ordering, which is found several times faster and fills in more.
        """
        pc = PETSc.PC().create(matrix.comm)
        pc.setOperators(matrix)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        if hastily:
            factor.setMumpsIcntl(7, _APPROXIMATE_MINIMUM_FILL)
        _analyse(factor, matrix)
        entries = factor.getMumpsInfog(20)  # in millions if negative
        nonzeros = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        found = [entries if entries >= 0 else -1e6 * entries, factor.getMumpsRinfog(1), nonzeros]
        factor.destroy()
        pc.destroy()
        entries, flops, nonzeros = all_reduce(everyone, np.array(found, float), MPI.MAX)
        return cls(entries, flops), nonzeros


def _analyse(factor: PETSc.Mat, matrix: PETSc.Mat) -> None:
    """petsc4py does not wrap this step, so it is called in the library that petsc4py is linked to."""
    library, settings = ctypes.CDLL(PETSc.__file__), (ctypes.c_double * 64)()
    library.MatFactorInfoInitialize(settings)
    handles = ctypes.c_void_p(factor.handle), ctypes.c_void_p(matrix.handle)
    if code := library.MatCholeskyFactorSymbolic(*handles, None, settings):
        raise PETSc.Error(code)
