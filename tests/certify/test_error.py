import firedrake as fd
import numpy as np
import pytest
import scipy.stats

import srfire as sr
from srfire.certify.error import FAILURE, PROBES, probe_factor
from srfire.linalg.noise import Stream, seed_sequence

from .. import pdes


@pytest.mark.parametrize("name", ["quadratic", "elasticity", "hcurl", "mixed", "extruded"])
def test_random_loads_have_the_matrix_as_their_covariance(name):
    case, count = pdes.case(name), 6000
    problem = case.problem()
    free = np.setdiff1d(np.arange(problem.operator.size), problem.constraints.rows)
    loads = problem.system.random_loads(count, seed_sequence(0, Stream.BOUND))[free]
    white = np.linalg.solve(np.linalg.cholesky(case.dense()[np.ix_(free, free)]), loads)
    assert np.abs(
        white @ white.conj().T / (count * (1 + problem.unknowns.is_complex)) - np.eye(len(free))
    ).max() < 6 / np.sqrt(count)


def test_the_estimate_follows_the_chi_square_law():
    case = pdes.case("heat")
    problem, (load,) = case.problem(), case.loads(1)
    functions = [case.reference(near) for near in case.loads(40, seed=1)]
    exact = sr.Space(problem, functions, guarantee="exact").solve(load)
    assert exact.error == pytest.approx(case.error(load, exact.u), rel=1e-6)
    bounds = np.array([sr.Space(problem, functions, seed=seed).solve(load).error for seed in range(150)])
    statistics = PROBES * (bounds / probe_factor() / exact.error) ** 2
    assert scipy.stats.kstest(statistics, "chi2", args=(PROBES,)).pvalue > 1e-3


def test_all_attempts_together_fail_no_more_often_than_promised():
    total = sum(scipy.stats.chi2.cdf(PROBES / probe_factor(attempt) ** 2, PROBES) for attempt in range(8))
    assert 0.99 * FAILURE < total <= FAILURE


def test_a_form_with_indefinite_cells_gets_the_exact_norm():
    case = pdes.laplace(pdes.square())
    u, v = pdes.arguments(case.space)
    case.form -= fd.Constant(10) * fd.inner(u, v) * fd.dx  # still coercive: the first eigenvalue is 2 pi^2
    (load,) = case.loads(1)
    solution = sr.refine(case.problem(), case.loads(3, seed=1)).space.solve(load)
    assert solution.guarantee == "exact"
    assert solution.error == pytest.approx(case.error(load, solution.u))
    with pytest.raises(ValueError, match="semidefinite cell terms"):
        sr.Space(case.problem(), [], guarantee="probabilistic")


def test_bounds_allow_for_a_loose_solver():
    case = pdes.case("heat")
    problem = case.problem(solver_parameters={"ksp_type": "cg", "ksp_rtol": 1e-3})
    (load,) = case.loads(1, seed=5)
    for guarantee in ("exact", "probabilistic"):
        solution = sr.refine(problem, case.loads(20), guarantee=guarantee).space.solve(load)
        assert case.error(load, solution.u) <= solution.error
