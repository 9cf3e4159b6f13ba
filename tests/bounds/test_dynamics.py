"""The bounds of trajectories hold on drawn cases, and on two ranks."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from mpi4py import MPI

from suites.bounds.dynamics import Case

pytestmark = pytest.mark.real_build


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(strategies.integers(0, 2**32).map(np.random.default_rng).map(Case.draw))
def test_no_bound_is_false(case):
    assert not [trial for trial in case.trials(MPI.COMM_SELF) if trial.is_false]


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "case",
    [
        Case(generator="convection", space="bordered", contrast=100.0),
        Case(dim=26, from_rest=True, detuning=1e-6),
    ],
)
def test_two_ranks_get_true_bounds(case):
    trials = case.trials(MPI.COMM_WORLD)
    assert trials and not any(trial.is_false or trial.is_refusal for trial in trials)
