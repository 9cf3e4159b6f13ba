"""The bounds of parametric models hold on drawn cases, and on two ranks."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from mpi4py import MPI

from suites.bounds.parametric import Case

pytestmark = pytest.mark.real_build


@settings(derandomize=True, database=None, deadline=None, max_examples=3)
@given(strategies.integers(0, 2**32).map(np.random.default_rng).map(Case.draw))
def test_no_bound_is_false(case):
    assert not [trial for trial in case.trials(MPI.COMM_SELF) if trial.is_false]


@pytest.mark.parallel([1, 2])
def test_a_plain_case_gets_true_and_sharp_bounds():
    trials = Case(tol=1e-4).trials(MPI.COMM_WORLD)
    assert not any(trial.is_false for trial in trials)
    inside = [trial.effectivity for trial in trials if trial.certificate == "parametric energy error, probabilistic"]
    assert len(inside) == 8 and np.median(inside) < 4
