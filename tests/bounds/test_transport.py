"""The certificates of transport hold on drawn cases, and on two ranks."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from mpi4py import MPI

from suites.bounds.transport import Case

pytestmark = pytest.mark.real_build


@settings(derandomize=True, database=None, deadline=None, max_examples=8)
@given(strategies.integers(0, 2**32).map(np.random.default_rng).map(Case.draw))
def test_no_bound_is_false(case):
    assert not [trial for trial in case.trials(MPI.COMM_SELF) if trial.is_false]


def test_the_rounding_of_a_fast_flows_test_norm_is_in_the_schur_intervals():
    trials = Case(slope=0.21, speed=1e3, reaction=2.9, distance=1e-10, loose=True).trials(MPI.COMM_SELF)
    assert len(trials) == 6 and not any(trial.is_false or trial.is_refusal for trial in trials)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("case", [Case(slope=1e-3, reaction=1.0), Case(data="narrow source")])
def test_two_ranks_get_true_bounds(case):
    trials = case.trials(MPI.COMM_WORLD)
    assert trials and not any(trial.is_false or trial.is_refusal for trial in trials)
