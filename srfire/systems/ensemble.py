"""Share a block of solves among the members of a Firedrake Ensemble, which all hold the same problem."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..fem.compiler import keep_kernels_apart
from ..linalg.blocks import Block, column_scales
from ..linalg.definite import random_vectors
from ..linalg.operators import Operator
from ..linalg.parallel import anywhere, shared_failure
from ..support.arguments import whole_at_least


def make_ensemble(ranks: int, comm: MPI.Intracomm = MPI.COMM_WORLD) -> fd.Ensemble:
    """A Firedrake Ensemble whose members keep their compiled kernels apart.

    In one folder, a member can add a kernel between the look-ups of another's ranks. Those then fall out of step,
    and PyOP2 files a library under the wrong kernel's name.

    Args:
        ranks: in each member.
        comm: all the ranks.

    Returns:
        The ensemble, for `Problem(..., ensemble=...)`.

    Raises:
        TypeError, ValueError: unless `ranks` is a whole number that divides the size of `comm`.
    """
    if comm.size % whole_at_least("ranks", ranks, 1):
        raise ValueError(f"{comm.size} rank(s) do not split into members of {ranks}")
    ensemble = fd.Ensemble(comm, ranks)
    if 1 < ranks < comm.size:
        keep_kernels_apart(ensemble.comm, f"member-{ensemble.ensemble_rank}")
    return ensemble


def require_replicas(ensemble: fd.Ensemble, operator: Operator) -> None:
    """Refuse members whose operators or partitions differ, as their product with a fixed vector shows."""
    everyone, members = ensemble.global_comm, ensemble.ensemble_comm
    if anywhere(everyone, MPI.Comm.Compare(operator.comm, ensemble.comm) not in (MPI.IDENT, MPI.CONGRUENT)):
        raise ValueError("with an ensemble, the mesh or matrix must be on ensemble.comm")
    image = operator.apply(random_vectors(operator, 1))
    first, slack = members.bcast(image), 1e-12 * column_scales(operator.comm, image)[0]
    if anywhere(everyone, first.shape != image.shape or np.any(np.abs(first - image) > slack)):
        raise ValueError("every member of the ensemble must build the same problem, on the same partition")


@contextmanager
def shared_columns(ensemble: fd.Ensemble | None, loads: Block, results: Block, *task: object) -> Iterator[slice]:
    """The columns of `results` that this member is to fill from the loads. The others then arrive.

    Members whose loads or `task` differ share nothing, and each fills all its own.
    """
    if ensemble is None or ensemble.ensemble_comm.size == 1:
        yield slice(None)
        return
    members = ensemble.ensemble_comm
    digest = task, [zlib.crc32(np.ascontiguousarray(column).data) for column in loads.T]
    if anywhere(ensemble.global_comm, members.bcast(digest) != digest):
        yield slice(None)
        return
    ends = loads.shape[1] * np.arange(members.size + 1) // members.size
    with shared_failure(members):  # a solver's error reaches all ranks of its own member
        yield slice(ends[members.rank], ends[members.rank + 1])
    members.Allgatherv(MPI.IN_PLACE, [results.T, len(results) * np.diff(ends)])
