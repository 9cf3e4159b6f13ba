"""The solution for the Dirichlet data: a level costs it no digits, and what it does lose is in every bound."""

import firedrake as fd
import numpy as np
import pytest

import srfire as sr
from srfire.fem.values import values_of

from .. import pdes

LEVEL = 3e7


def with_data(case, *values):
    bcs = [
        fd.DirichletBC(bc.function_space(), value, bc.sub_domain) for bc, value in zip(case.bcs, values, strict=True)
    ]
    return pdes.Case(case.form, bcs)


@pytest.mark.parallel([1, 2])
def test_a_level_is_its_own_lift_where_the_form_sees_only_slopes():
    assert np.all(with_data(pdes.laplace(pdes.square()), LEVEL).problem().lift == LEVEL)
    moved = with_data(pdes.case("elasticity"), fd.Constant([LEVEL, -2.0]), -2.0).problem()
    assert np.all(moved.lift.reshape(-1, 2) == [LEVEL, -2]) and moved.lift_norm == 0
    mixed = with_data(pdes.case("mixed"), LEVEL).problem()
    flux, potential = mixed.unknowns.wrap(mixed.lift).subfunctions
    assert np.all(potential.dat.data_ro == LEVEL) and not flux.dat.data_ro.any()


@pytest.mark.parallel([1, 2])
def test_a_level_is_not_split_off_where_the_form_sees_it():
    case = with_data(pdes.case("heat"), LEVEL)
    problem, nothing = case.problem(), fd.Cofunction(case.space.dual())
    exact = case.reference(nothing)
    assert problem.lift == pytest.approx(values_of(exact), rel=1e-10)
    assert problem.lift_norm == pytest.approx(np.sqrt(abs(case.energy(exact))), rel=1e-9)
    assert 0 < problem.lift_error < 1e-11 * problem.lift_norm


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("guarantee", ["probabilistic", "exact"])
def test_the_digits_that_a_level_takes_from_an_answer_are_in_its_bounds(guarantee, shared_path):
    plain = pdes.laplace(pdes.square())
    problem, loads = with_data(plain, LEVEL).problem(), plain.loads(3)
    assert sr.refine(problem, loads, tol=1e-3, guarantee=guarantee).status == "converged"
    result = sr.refine(problem, loads, tol=1e-9, guarantee=guarantee)
    assert result.status != "converged"
    batch = result.space.solve_many(loads, fallback=True)
    for load, solution in zip(loads, batch, strict=True):
        error = plain.error(load, problem.unknowns.wrap(values_of(solution.u) - LEVEL))
        assert 1e-9 < error <= solution.error < 100 * error and not solution.covered
    result.space.save(shared_path / "space.h5")
    loaded = sr.load(shared_path / "space.h5")
    own_loads = pdes.laplace(loaded.function_space.mesh()).loads(3)
    assert loaded.solve_many(own_loads).errors == pytest.approx(result.errors, rel=1e-3)


def test_a_level_with_no_load_is_covered():
    case = with_data(pdes.laplace(pdes.square()), LEVEL)
    solution = sr.Space(case.problem(), []).solve(fd.Cofunction(case.space.dual()))
    assert solution.covered and np.all(solution.u.dat.data_ro == LEVEL)


def test_a_change_far_below_the_level_is_noticed():
    level = fd.Constant(LEVEL)
    problem = with_data(pdes.laplace(pdes.square()), level).problem()
    level.assign(LEVEL + 1e-6)
    with pytest.raises(ValueError, match="boundary data changed"):
        problem.require_unchanged()
