"""Distributed arrays and sparse matrices in a file, read back in an even split."""

import h5py
import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ...linalg.operators import from_local_rows, local_rows
from ...linalg.parallel import owned_range


def write_rows(file: h5py.File, name: str, local: NDArray, comm: MPI.Intracomm) -> None:
    rows = owned_range(comm, len(local))
    dataset = file.create_dataset(name, (comm.allreduce(len(local)), *local.shape[1:]), local.dtype)
    if local.size:
        dataset[rows.start : rows.stop] = local


def read_rows(file: h5py.File, name: str, comm: MPI.Intracomm, together: int = 1) -> NDArray:
    """This rank's rows, split as PETSc splits them by default, in groups that stay `together`."""
    share, extra = divmod(len(file[name]) // together, comm.size)
    rows = owned_range(comm, together * (share + (comm.rank < extra)))
    return file[name][rows.start : rows.stop]


def write_matrix(file: h5py.File, name: str, matrix: PETSc.Mat, comm: MPI.Intracomm) -> None:
    rows = local_rows(matrix)
    write_rows(file, f"{name}_row_lengths", np.diff(rows.indptr).astype(np.int64), comm)
    write_rows(file, f"{name}_columns", rows.indices.astype(np.int64), comm)
    write_rows(file, f"{name}_values", rows.data, comm)


def read_matrix(file: h5py.File, name: str, comm: MPI.Intracomm) -> PETSc.Mat:
    pointers = np.concatenate([[0], np.cumsum(read_rows(file, f"{name}_row_lengths", comm))])
    entries = owned_range(comm, int(pointers[-1]))
    values, columns = (file[f"{name}_{part}"][entries.start : entries.stop] for part in ("values", "columns"))
    shape = (len(pointers) - 1, len(file[f"{name}_row_lengths"]))
    return from_local_rows(comm, scipy.sparse.csr_array((values, columns, pointers), shape=shape), shape[0])


def renumber(matrix: PETSc.Mat, old_numbers: NDArray, comm: MPI.Intracomm) -> PETSc.Mat:
    """The matrix whose local row i is the given matrix's row old_numbers[i], and likewise its columns."""
    count = len(old_numbers)
    picks = scipy.sparse.csr_array(
        (np.ones(count), old_numbers, np.arange(count + 1)), shape=(count, matrix.getSize()[0])
    )
    return matrix.ptap(from_local_rows(comm, picks, matrix.getLocalSize()[0]).transpose(PETSc.Mat()))
