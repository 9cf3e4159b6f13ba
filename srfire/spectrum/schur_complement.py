"""Prove that a matrix with an inverse in it is positive definite, by the inertia of a larger and sparse one."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..linalg.blocks import column_scales
from ..linalg.dense import ratio
from ..linalg.inertia import inertia_of
from ..linalg.noise import check_normals
from ..linalg.operators import from_local_rows, local_rows, multiply

# Most of the diagonal is zero, so many pivots are put off, and the analysis foresees too little room.
_OPTIONS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 2000}
_BALANCINGS = 20
_BACKWARD_ERROR = 1e-12


def is_definite_with(plain: PETSc.Mat, left: PETSc.Mat, middle: PETSc.Mat, right: PETSc.Mat) -> bool:
    """Of G + P' W^-1 R + its transpose, for a symmetric `plain` G, `left` P, invertible `middle` W and `right` R.

    That is the Schur complement in [G P' R'; P 0 -W'; R -W 0]. The last two rows and columns have as many negative
    eigenvalues as positive ones, so the whole has no more of them just if the complement is definite.
    """
    comm, size = plain.comm.tompi4py(), plain.getLocalSize()[0]
    # Each unknown's three copies are adjacent, so every rank keeps its rows.
    rows = _at(plain, 0, 0)
    for matrix, row, column, sign in [(left, 1, 0, 1), (right, 2, 0, 1), (middle, 2, 1, -1)]:
        rows += sign * (_at(matrix, row, column) + _at(matrix.transpose(PETSc.Mat()), column, row))
    # On several ranks PETSc hands MUMPS the entries from each diagonal one on, so those must be stored even if zero.
    rows = rows + scipy.sparse.eye_array(*rows.shape, k=3 * plain.getOwnershipRange()[0]) * np.finfo(float).tiny
    whole = from_local_rows(comm, rows.tocsr(), 3 * size)
    factors = whole.createVecLeft()
    for _ in range(_BALANCINGS):  # Ruiz's, since the blocks may be in any units
        factors.array_w[:] = ratio(np.ones(3 * size), np.sqrt(abs(local_rows(whole)).max(axis=1).toarray().ravel()))
        whole.diagonalScale(factors, factors)

    inertia = inertia_of(whole, _OPTIONS, "srfire_inf_sup_")
    if inertia.factorize() != plain.getSize()[0]:
        return False
    load = check_normals(range(*whole.getOwnershipRange()))
    solution = inertia.solve(load)
    miss, largest = column_scales(comm, np.hstack([multiply(whole, solution) - load + 1e-300, solution]))
    return bool(miss <= _BACKWARD_ERROR * max(largest, 1))


def _at(matrix: PETSc.Mat, row: int, column: int) -> scipy.sparse.csr_array:
    place = scipy.sparse.coo_array(([1.0], ([row], [column])), shape=(3, 3))
    return scipy.sparse.kron(local_rows(matrix), place, format="csr")
