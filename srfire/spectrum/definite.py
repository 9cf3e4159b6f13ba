"""Prove that a sparse Hermitian matrix is positive definite, by a Cholesky factorization."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..linalg.dense import EPSILON
from ..linalg.solvers import NotDefinite, cholesky, shows_definiteness


def product_rounding(*matrices: PETSc.Mat) -> float:
    """The error of a product with any of them, relative to the same product of magnitudes."""
    width = max(np.diff(matrix.getValuesCSR()[0]).max(initial=0) for matrix in matrices)
    return (matrices[0].comm.tompi4py().allreduce(int(width), MPI.MAX) + 8) * EPSILON


def is_definite(matrix: PETSc.Mat, share: float = 0.0) -> bool:
    """Whether A > share diag(A) can be proved. The diagonal shrinks a little more, to pay for the factors' rounding."""
    if not shows_definiteness(matrix):
        return False
    shrunk = matrix.copy()
    shrunk.setDiagonal(matrix.getDiagonal() * (1 - share - product_rounding(matrix)))
    try:
        cholesky(shrunk)
    except NotDefinite:
        return False
    return True
