import sys

import numpy as np
import pytest
from mpi4py import MPI

from srfire.linalg.blocks import column_scales, inner
from srfire.linalg.parallel import shared_failure
from suites.harness.launch import MPI_SETTINGS

from ..commands import output

COMM = MPI.COMM_WORLD


@pytest.mark.parallel([1, 3])
def test_a_failure_on_one_rank_is_raised_on_all():
    with pytest.raises(ValueError, match="only here"), shared_failure(COMM):
        if COMM.rank == COMM.size - 1:
            raise ValueError("only here")


@pytest.mark.parallel([1, 3])
def test_distributed_blocks_act_as_the_whole_matrix():
    whole = np.random.default_rng(0).normal(size=(2, 4, 2)) @ [1, 1j]
    local = np.array_split(whole, COMM.size)[COMM.rank]
    assert np.allclose(inner(COMM, local, local), whole.conj().T @ whole)
    assert np.allclose(column_scales(COMM, local), np.abs(whole).max(axis=0))


UNEVEN_GARBAGE = """
import srfire
from petsc4py import PETSc
from srfire.linalg.operators import MatrixOperator

matrix = PETSc.Mat().createConstantDiagonal(4, 1.0)
MatrixOperator(matrix)
matrix.destroy()
dead = PETSc.Vec().create()
if PETSc.COMM_WORLD.rank == 0:
    dead.destroy()
del dead
"""


def test_a_run_ends_when_only_one_rank_has_petsc_garbage():
    output("mpiexec", "-n", 2, sys.executable, "-c", UNEVEN_GARBAGE, MPIEXEC_TIMEOUT="120", **MPI_SETTINGS)
