"""A job of the study."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, replace
from typing import Any
from unittest.mock import patch

from firedrake.matrix import Matrix
from mpi4py import MPI

from srfire.fem.broken_forms import NormalOperator
from srfire.linalg import memory

from ..harness.jobs import report, take_order
from .cases import Case, Measurement
from .meter import Meter
from .workloads import WORKLOADS

_WARM_UP = 200  # unknowns, on which the kernels are compiled


def measure(case: Case, seed: int, *, warm_up: bool) -> Measurement:
    comm, workload = MPI.COMM_WORLD, WORKLOADS[case.part]
    if warm_up:
        with closing(Meter()) as meter:
            workload(replace(case, unknowns=_WARM_UP * case.ranks, pool=9, budget=8), comm, seed, meter)
    allowance = patch.dict(os.environ, {memory.SETTING: case.memory} if case.memory else {})
    with allowance, closing(Meter()) as meter, assembled_rows() as rows:
        found = workload(case, comm, seed, meter)
    return Measurement(*found, comm.allreduce(meter.idle, MPI.MAX), max(rows), meter.phases, meter.visited)


@contextmanager
def assembled_rows() -> Iterator[list[int]]:
    """Notes the rows of every square matrix that is assembled meanwhile, by Firedrake or from DPG's cell matrices."""
    rows, firedrakes, ours = [0], Matrix.__init__, NormalOperator.assembled

    def create(matrix: Matrix, *arguments: Any, **options: Any) -> None:
        firedrakes(matrix, *arguments, **options)
        height, width = matrix.petscmat.getSize()
        rows.append(height if height == width else 0)  # the others are multigrid's transfers

    def assemble(operator: NormalOperator) -> Any:
        rows.append(operator.size)
        return ours(operator)

    with patch.object(Matrix, "__init__", create), patch.object(NormalOperator, "assembled", assemble):
        yield rows


def main(cases: list[dict], seed: int, warm_up: bool) -> None:
    for case in cases:
        report(asdict(measure(Case(**case), seed, warm_up=warm_up)))


if __name__ == "__main__":
    main(**take_order())
