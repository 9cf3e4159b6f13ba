"""Where `error` is a residual, `physical_error` bounds the solution's own error."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import srfire as sr
from srfire.geometry import AdjointSketch, Deflation, Ideal, IncompleteFactorization, RawResidual, TestNorm

from .. import pdes
from ..dpg.cases import bump, tracer, waves

SIZE = 80


@cache
def resonant():
    """A string driven just off its fifth mode, some loads, and their solutions."""
    stiffness = 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
    square = scipy.linalg.eigvalsh(stiffness)[4] * (1 + 1e-6)
    places = np.random.default_rng(0).uniform(0.1, 0.9, 30)
    loads = np.exp(-(((np.linspace(0, 1, SIZE)[:, None] - places) / 0.3) ** 2))
    matrix = stiffness - square * np.eye(SIZE)
    return matrix, stiffness + square * np.eye(SIZE), loads, np.linalg.solve(matrix, loads)


def string(geometry=None, **options):
    return sr.Problem.from_matrix(resonant()[0], geometry=geometry or TestNorm(resonant()[1]), **options)


def true_errors(batch, weights=1.0):
    exact = resonant()[3]
    return np.linalg.norm(weights * (batch.array - exact), axis=0) / np.linalg.norm(weights * exact, axis=0)


@pytest.mark.parametrize("guarantee", [None, "exact"])
@pytest.mark.parametrize("geometry", [None, RawResidual()], ids=["test norm", "raw"])
def test_a_small_residual_can_hide_an_error_that_the_physical_bound_shows(geometry, guarantee):
    problem, loads = string(geometry), resonant()[2]
    beside_the_mode = np.delete(scipy.linalg.eigh(resonant()[0])[1], 4, axis=1)[:, :20]
    batch = sr.Space(problem, beside_the_mode, tol=0.5, guarantee=guarantee).solve_many(loads, physical_tol=100)
    errors = true_errors(batch)
    assert np.any(batch.covered & (errors > 0.9))
    assert np.all((errors <= batch.physical_errors) & (batch.physical_errors < 8 * errors))
    assert batch.norm.endswith("residual") and batch.physical_norm == "Euclidean"


@pytest.mark.parametrize("geometry", [None, RawResidual(), Deflation(3), IncompleteFactorization(), Ideal()], ids=str)
def test_refine_meets_a_tolerance_on_the_physical_error(geometry):
    loads = resonant()[2]
    result = sr.refine(string(geometry), loads, tol=0.5, physical_tol=1e-3)
    batch = result.space.solve_many(loads)
    assert result.status == "converged" and batch.covered.all() and result.space.dim < 20
    assert true_errors(batch).max() <= result.physical_error <= 1e-3
    assert result.physical_error == pytest.approx(batch.physical_errors.max(), rel=1e-3)


def test_a_physical_tolerance_decides_coverage_fallback_readings_and_enrichment():
    problem, loads = string(RawResidual()), resonant()[2]
    plain = sr.refine(problem, loads, tol=0.9, max_dim=2)
    assert plain.physical_error is None and plain.space.solve_many(loads, tol=10).covered.all()
    batch = plain.space.solve_many(loads, tol=10, physical_tol=1e-5, fallback=True)
    assert batch.fell_back.all() and batch.covered.all() and np.all(true_errors(batch) <= batch.physical_errors)
    strict = sr.Space(problem, plain.space, tol=10, physical_tol=1e-5)
    assert not strict.solve_many(loads).covered.any() and not strict.readout(np.eye(SIZE)[:, :2])(loads).covered.any()
    assert "physical_tol=1e-05" in repr(strict)
    assert true_errors(sr.enrich(strict, loads).solve_many(loads)).max() <= 1e-5
    assert sr.refine(problem, loads, tol=10, physical_tol=1e-5, max_dim=2).status == "budget"


def test_the_physical_norm_may_be_given_and_is_checked_at_once():
    weights = np.linspace(1, 100, SIZE)
    problem = string(TestNorm(resonant()[1], norm=scipy.sparse.diags_array(weights**2)))
    batch = sr.refine(problem, resonant()[2], max_dim=3).space.solve_many(resonant()[2], physical_tol=1)
    assert batch.physical_norm == "given"
    assert batch.physical_errors == pytest.approx(true_errors(batch, weights[:, None]), rel=1e-4, abs=1e-5)
    with pytest.raises(ValueError, match="must have the size"):
        string(TestNorm(resonant()[1], norm=np.eye(3)))


def test_an_iterative_solver_gives_a_physical_error_only_on_request():
    case = pdes.case("stirred")
    solver = {"ksp_type": "gmres", "ksp_gmres_restart": 200, "ksp_rtol": 1e-4}
    problem, (load,) = case.problem(geometry=RawResidual(), solver_parameters=solver, mat_type="aij"), case.loads(1, 3)
    space = sr.refine(problem, case.loads(6)).space
    solution = space.solve(load)
    assert solution.physical_error is None and "raw residual <=" in str(solution) and "unknown" in str(solution)
    solution, exact = space.solve(load, physical_tol=1.0), case.reference(load)
    assert fd.errornorm(exact, solution.u) / fd.norm(exact) <= solution.physical_error
    assert "raw residual <=" in str(solution) and f"<= {solution.physical_error:.3g} in the L2 norm" in str(solution)


def test_the_exact_guarantee_spends_no_solve_on_a_physical_error_unasked():
    problem = string(RawResidual())
    space, before = sr.Space(problem, resonant()[3][:, :2], guarantee="exact"), problem.system.solves
    assert space.solve_many(resonant()[2]).physical_errors is None and problem.system.solves == before


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("geometry", [Ideal(), RawResidual()], ids=["ideal", "raw"])
def test_with_dirichlet_data_it_is_relative_to_the_whole_solution(geometry, shared_path):
    case = pdes.stirred(pdes.square(cells=10), value=1.0)
    problem, nothing = case.problem(geometry=geometry), fd.Cofunction(case.space.dual())
    sink = fd.assemble(
        fd.inner(-problem.solve(nothing), fd.TestFunction(case.space)) * fd.dx
    )  # cancels much of the lift
    space = sr.refine(problem, case.loads(25), tol=0.1).space
    for fallback in (False, True):
        batch = space.solve_many([sink, nothing], physical_tol=1e-9, fallback=fallback)
        for load, solution in zip([sink, nothing], batch, strict=True):
            error = fd.errornorm(exact := case.reference(load), solution.u) / fd.norm(exact)
            assert error <= solution.physical_error < max(20 * error, 1e-11)
        assert batch.covered.tolist() == [fallback, True]
    assert sr.refine(problem, [sink], tol=1, physical_tol=1e-3).physical_error <= 1e-3
    space.save(shared_path / "space.h5")
    loaded = sr.load(shared_path / "space.h5")
    before, after = (each.solve_many(pdes.stirred(each.function_space.mesh()).loads(2)) for each in (space, loaded))
    assert after.physical_errors == pytest.approx(before.physical_errors, rel=1e-6)


def test_a_file_without_the_norm_gets_no_physical_error(tmp_path):
    sr.Space(string(), resonant()[3][:, :2]).save(tmp_path / "space.h5")
    loaded = sr.load(tmp_path / "space.h5")
    assert loaded.solve_many(resonant()[2]).physical_errors is None
    with pytest.raises(ValueError, match="physical_tol needs.*lacks the form"):
        loaded.solve_many(resonant()[2], physical_tol=0.1)


def test_a_norm_of_the_solution_is_its_own_physical_norm():
    case = pdes.case("heat")
    result = sr.refine(case.problem(), case.loads(8), tol=0.5, physical_tol=1e-3)
    solution = result.space.solve(case.loads(1)[0])
    assert result.physical_error == result.error <= 1e-3 and solution.physical_error == solution.error
    assert str(solution) == (
        f"<Solution, covered: relative error <= {solution.error:.3g} in the energy norm (probabilistic)>"
    )
    sketched = sr.Space(string(AdjointSketch(8, 8)), []).solve_many(resonant()[2])
    assert (sketched.norm, sketched.physical_norm) == ("Euclidean", "Euclidean")
    assert repr(sketched).startswith("<Batch, 0 of 30 covered")


@pytest.mark.parametrize("value", [-1.0, np.nan, "small"])
def test_a_bad_physical_tolerance_is_named(value):
    with pytest.raises((ValueError, TypeError), match="physical_tol must be"):
        sr.refine(string(), resonant()[2], physical_tol=value)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("guarantee", ["probabilistic", "exact"])
def test_a_saved_space_keeps_its_physical_bound_and_tolerance(guarantee, shared_path):
    def stirred(mesh):
        return pdes.stirred(mesh, value=1.0)

    case = stirred(pdes.square(cells=10))
    problem = case.problem(geometry=TestNorm(pdes.laplace(case.space.mesh()).form))
    space = sr.refine(problem, case.loads(6), tol=0.9, physical_tol=0.005, guarantee=guarantee).space
    space.save(shared_path / "space.h5")
    loaded = sr.load(shared_path / "space.h5")
    before, after = (each.solve_many(stirred(each.function_space.mesh()).loads(9)) for each in (space, loaded))
    assert (loaded.physical_tol, after.norm, after.physical_norm) == (0.005, "dual residual", "L2")
    assert after.physical_errors == pytest.approx(before.physical_errors, rel=1e-6)
    assert np.array_equal(after.covered, before.covered) and 0 < after.covered.sum() < 9


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("guarantee", ["probabilistic", "exact"])
def test_dpg_bounds_the_volume_fields_error_and_says_when_it_cannot(guarantee):
    transport = tracer()
    problem, (load, *others) = transport.problem, [transport.load(inflow=g) for g in (bump, *waves(3))]
    solution = sr.refine(problem, others, guarantee=guarantee).space.solve(load, physical_tol=1)
    exact = problem.solve(load).sub(0)
    error = fd.errornorm(exact, solution.u.sub(0)) / fd.norm(exact)
    assert error <= solution.physical_error < (1.001 if guarantee == "exact" else 8) * error
    with pytest.raises(ValueError, match="physical_tol needs.*direct solver"):
        sr.refine(tracer(solver_parameters={"ksp_type": "cg"}).problem, [], physical_tol=0.1)
