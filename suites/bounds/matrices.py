"""Small dense matrices and vectors, shared out by rows."""

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc


def own_rows(comm: MPI.Intracomm, array: NDArray) -> NDArray:
    return np.array_split(array, comm.size)[comm.rank]


def distributed(comm: MPI.Intracomm, square: NDArray) -> PETSc.Mat:
    rows = scipy.sparse.csr_array(own_rows(comm, square))
    sizes, values = (rows.shape[0], len(square)), rows.data.astype(PETSc.ScalarType)
    return PETSc.Mat().createAIJ((sizes, sizes), csr=(rows.indptr, rows.indices, values), comm=comm)
