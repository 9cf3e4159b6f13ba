"""The majorant against exact solutions, on cases drawn as in the audit."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from suites.bounds.majorant import Case

pytestmark = pytest.mark.real_build


def true_trials(case):
    trials = case.trials(fd.COMM_WORLD)
    assert not any(trial.is_false or trial.is_refusal for trial in trials), trials
    return trials


@settings(derandomize=True, database=None, deadline=None, max_examples=8)
@given(st.integers(0, 2**32 - 1))
def test_no_bound_is_false(seed):
    true_trials(replace(Case.draw(np.random.default_rng(seed)), degree=1, tol=None))


@pytest.mark.parametrize("reaction", [1, 1e3, 1e6])
@pytest.mark.parametrize("robin", [0, 1e2, 1e6])
def test_reaction_and_robin_terms_keep_it_sharp(reaction, robin):
    for kind in ("layer", "strips"):
        assert true_trials(Case(kind, reaction=reaction, robin=robin))[0].effectivity <= 3


@pytest.mark.parametrize("terms", [{"reaction": 1e6}, {"reaction": 200, "robin": 1e4}])
def test_a_good_conductor_counts_terms_that_are_weak_in_it(terms):
    assert true_trials(Case(cells=4, contrast=1e8, **terms))[0].effectivity <= 1.5


@pytest.mark.parallel([1, 2])
def test_a_loose_solver_at_high_contrast_and_pressure():
    upper, *_, refined = true_trials(Case(solver="loose", contrast=1e8, offset=3e7, robin=1, tol=0.3))
    assert upper.effectivity <= 1.3 and refined.bound <= 0.3


@pytest.mark.parallel(2)
def test_a_heater_on_two_ranks():
    assert true_trials(Case("heater", reaction=1e4, damage=0.1))[0].effectivity <= 3
