"""The bounds of models with interpolated terms hold on drawn cases, and on two ranks."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from mpi4py import MPI

from suites.bounds.interpolated import Case

pytestmark = pytest.mark.real_build


@settings(derandomize=True, database=None, deadline=None, max_examples=2)
@given(strategies.integers(0, 2**32).map(np.random.default_rng).map(Case.draw))
def test_no_bound_is_false(case):
    assert not [trial for trial in case.trials(MPI.COMM_SELF) if trial.is_false]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("profile", "how"), [("gaussian", "enclosed offline"), ("kink", "read on the mesh")])
def test_a_moving_bump_gets_true_and_sharp_bounds(profile, how):
    trials = Case(profile, contrast=1e5, origin=1e5, level=3e7, tol=1e-2).trials(MPI.COMM_WORLD)
    assert not any(trial.is_false for trial in trials)
    inside = [trial.effectivity for trial in trials if trial.certificate == f"interpolated error, {how}"][:7]
    assert len(inside) == 7 and np.median(inside) < 3


def test_the_bound_holds_where_the_interpolation_is_all_of_the_error():
    """A faint sharp disc does not compress, so its coefficient is frozen. The space then solves the wrong problem."""
    trials = Case("sharp", height=0.02, cells=20, tol=1e-5).trials(MPI.COMM_SELF)
    errors = [trial for trial in trials if trial.certificate == "interpolated error, read on the mesh"][:7]
    assert all(1e-4 < trial.truth <= trial.bound < 0.2 for trial in errors) and len(errors) == 7
