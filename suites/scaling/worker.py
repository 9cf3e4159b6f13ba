"""A job of the study. Its first argument is its order, as JSON, and the others go to PETSc."""

import json
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, replace
from typing import Any
from unittest.mock import patch

from firedrake.matrix import Matrix
from mpi4py import MPI

from srfire.cellwise import NormalOperator

from .cases import REPORT, Case, Measurement
from .meter import Meter
from .workloads import WORKLOADS

_WARM_UP = 200  # unknowns, on which the kernels are compiled


def measure(case: Case, seed: int, *, warm_up: bool) -> Measurement:
    comm, workload = MPI.COMM_WORLD, WORKLOADS[case.part]
    if warm_up:
        with closing(Meter()) as meter:
            workload(replace(case, unknowns=_WARM_UP * case.ranks, pool=9, budget=8), comm, seed, meter)
    with closing(Meter()) as meter, assembled_rows() as rows:
        found = workload(case, comm, seed, meter)
    return Measurement(*found, comm.allreduce(meter.idle, MPI.MAX), max(rows), meter.phases)


@contextmanager
def assembled_rows() -> Iterator[list[int]]:
    """Notes the rows of every matrix that is assembled meanwhile, by Firedrake or from DPG's cell matrices."""
    rows, firedrakes, ours = [0], Matrix.__init__, NormalOperator.assembled

    def create(matrix: Matrix, *arguments: Any, **options: Any) -> None:
        firedrakes(matrix, *arguments, **options)
        rows.append(matrix.petscmat.getSize()[0])

    def assemble(operator: NormalOperator) -> Any:
        rows.append(operator.size)
        return ours(operator)

    with patch.object(Matrix, "__init__", create), patch.object(NormalOperator, "assembled", assemble):
        yield rows


def _end_with_parent() -> None:
    """The study holds our input open. If it is killed, this job must not run on beside the next."""
    if os.read(0, 1) and not os.read(0, 1):  # without its first byte, the launcher does not pass input on
        os._exit(1)


def main(cases: list[dict], seed: int, warm_up: bool) -> None:
    if MPI.COMM_WORLD.rank == 0:
        threading.Thread(target=_end_with_parent, daemon=True).start()
    for case in cases:
        measurement = measure(Case(**case), seed, warm_up=warm_up)
        if MPI.COMM_WORLD.rank == 0:
            print(REPORT + json.dumps(asdict(measurement)), flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
