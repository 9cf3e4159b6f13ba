"""Collective steps that leave every rank with the same value, or the same error."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc


def all_reduce(comm: MPI.Intracomm, local: ArrayLike, operation: MPI.Op = MPI.SUM) -> NDArray:
    """Combine an array over the ranks. PETSc's log cannot see mpi4py, so an event counts the calls and numbers."""
    if comm.size == 1:
        return np.asarray(local)
    combined = np.array(local, order="C")
    with PETSc.Log.Event("srfire.reduce"):
        comm.Allreduce(MPI.IN_PLACE, combined, op=operation)
        PETSc.Log.logFlops(combined.size)
    return combined


def anywhere(comm: MPI.Intracomm, condition: bool | np.bool_) -> bool:
    """Whether the condition holds on some rank."""
    return bool(all_reduce(comm, bool(condition), MPI.LOR))


def global_max(comm: MPI.Intracomm, values: ArrayLike, initial: float = 0.0) -> float:
    """The largest of `initial` and the values on all ranks, of which some may have none."""
    return float(all_reduce(comm, float(np.max(values, initial=initial)), MPI.MAX))


def global_min(comm: MPI.Intracomm, values: ArrayLike, initial: float = np.inf) -> float:
    """Likewise the least."""
    return float(all_reduce(comm, float(np.min(values, initial=initial)), MPI.MIN))


def owned_range(comm: MPI.Intracomm, local_size: int) -> range:
    """This rank's rows, when the ranks own consecutive rows in order."""
    start = comm.exscan(local_size) or 0
    return range(start, start + local_size)


def route(comm: MPI.Intracomm, destinations: NDArray, *arrays: NDArray) -> list[NDArray]:
    """Send each row of the arrays to its rank, and return the rows that arrive."""
    if comm.size == 1:
        return list(arrays)
    arrived = comm.alltoall([[array[destinations == rank] for array in arrays] for rank in range(comm.size)])
    return [np.concatenate(parts) for parts in zip(*arrived, strict=True)]


@contextmanager
def shared_failure(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank what the body raises on some. The body must not communicate."""
    failure = None
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        failure = error
    failures = comm.allgather(failure) if comm.size > 1 and anywhere(comm, failure is not None) else []
    for raised in (failure, *failures):
        if raised is not None:
            raise raised
