"""The bounds of reduced spaces, and the certificates of selection, hold on drawn cases and on two ranks."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from mpi4py import MPI

from srfire.problem.lift import Lift
from srfire.systems.system import System
from suites.bounds import audit, broken, selection, space_time, spaces
from suites.bounds.tally import Tally
from suites.bounds.trials import Trial

pytestmark = pytest.mark.real_build

LOOSE = spaces.Case(solver="incomplete factors", cells=24, contrast=1e8, guarantee="exact", loads=56)
RESERVOIR = spaces.Case(level=3e7, contrast=1e4, tol=1e-12)


def false_among(trials):
    assert trials
    return [trial for trial in trials if trial.is_false]


def drawn(module):
    return strategies.integers(0, 2**32).map(np.random.default_rng).map(module.Case.draw)


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(drawn(spaces).filter(lambda case: case.cells == 12 and case.loads == 8))
def test_no_bound_of_a_space_is_false(case):
    assert not false_among(case.trials(MPI.COMM_SELF))


@settings(derandomize=True, database=None, deadline=None, max_examples=10)
@given(drawn(broken) | drawn(space_time))
def test_no_bound_of_a_dpg_or_a_space_time_problem_is_false(case):
    assert not false_among(case.trials(MPI.COMM_SELF))


@settings(derandomize=True, database=None, deadline=None, max_examples=10)
@given(drawn(selection))
def test_no_deterministic_certificate_of_selection_is_false(case):
    assert not false_among([trial for trial in case.trials(MPI.COMM_SELF) if not trial.failure])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "case",
    [
        LOOSE,
        RESERVOIR,
        spaces.Case(geometry="ideal", solver="incomplete factors", rtol=1e-6, slope=1.0, contrast=100.0),
        spaces.Case(geometry="test norm", detuning=1e-8, on_physical=True, level=1.0),
        spaces.Case(geometry="raw", solver="compressed factors", pattern="random", contrast=1e6, tol=1e-12),
        space_time.Case(rtol=1e-6, contrast=1e4),
        broken.Case(rtol=1e-3, level=3e7),
        broken.Case(guarantee="exact", contrast=100.0),
    ],
)
def test_hard_cases_get_true_bounds(case):
    trials = case.trials(MPI.COMM_WORLD)
    assert len(trials) > 1 and not false_among(trials)


def test_the_audit_sees_a_solver_that_is_trusted_and_a_lift_that_is(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(System, "is_exact", True)
        assert false_among(LOOSE.trials(MPI.COMM_SELF))
    monkeypatch.setattr(Lift, "error", lambda lift, measure: 0.0)
    assert false_among(RESERVOIR.trials(MPI.COMM_SELF))


@pytest.mark.parametrize(
    ("failure", "false", "passes"), [(0.0, 0, True), (0.0, 1, False), (0.05, 8, True), (0.05, 20, False)]
)
def test_the_run_fails_at_more_false_bounds_than_their_law_allows(failure, false, passes):
    tally = Tally()
    for i in range(100):
        tally.count(Trial("a bound", 0.9 if i < false else 1.1, 1.0, failure=failure), "a case")
    if passes:
        audit.judge("a bound", tally)
    else:
        with pytest.raises(ArithmeticError, match="a bound: 0.9 is below 1 for a case"):
            audit.judge("a bound", tally)
