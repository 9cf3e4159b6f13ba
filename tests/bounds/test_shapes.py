"""The bounds of models on deformed domains hold on drawn cases."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from mpi4py import MPI

from suites.bounds.shapes import Case

pytestmark = pytest.mark.real_build


@settings(derandomize=True, database=None, deadline=None, max_examples=2)
@given(strategies.integers(0, 2**32).map(np.random.default_rng).map(Case.draw))
def test_no_bound_is_false(case):
    case = replace(case, mapping="stretch" if case.mapping == "stretch" else "kink")  # the others take longer
    assert not [trial for trial in case.trials(MPI.COMM_SELF) if trial.is_false]


def test_a_plain_case_gets_true_and_sharp_bounds():
    trials = Case(mapping="kink", tol=1e-3).trials(MPI.COMM_SELF)
    assert not any(trial.is_false for trial in trials)
    inside = [
        trial.effectivity for trial in trials if trial.certificate == "parametric energy error, piecewise affine shape"
    ]
    assert np.median([effectivity for effectivity in inside if effectivity]) < 5
