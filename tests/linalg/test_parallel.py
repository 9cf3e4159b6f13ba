import numpy as np
import pytest
from mpi4py import MPI

from srfire.linalg.blocks import column_scales, inner
from srfire.linalg.parallel import shared_failure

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
