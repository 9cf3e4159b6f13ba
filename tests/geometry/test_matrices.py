"""Every geometry on a matrix, real and complex, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import srfire as sr
from srfire import geometry
from srfire.certify.error import PROBES, probe_factor

from .. import pdes
from .dense import MASS, RIESZ, SIZE, WHITENERS, draw, least_residuals, operator

both_types = pytest.mark.parametrize("dtype", [float, complex])
every_geometry = pytest.mark.parametrize("name", WHITENERS)


def setting(name, dtype):
    matrix, (chosen, whiten) = operator(dtype), WHITENERS[name]
    return sr.Problem.from_matrix(scipy.sparse.csr_array(matrix), geometry=chosen), matrix, whiten(matrix)


def physical_errors(matrix, loads, solutions):
    exact = np.linalg.solve(matrix, loads)
    return np.linalg.norm(np.sqrt(MASS) @ (exact - solutions), axis=0) / np.linalg.norm(np.sqrt(MASS) @ exact, axis=0)


@both_types
@every_geometry
def test_greedy_selection_and_the_solve_minimise_the_dense_residual(name, dtype):
    problem, matrix, whitener = setting(name, dtype)
    loads, pool = draw(dtype, 1, 3, 20)
    result = sr.refine(problem, loads, tol=0, max_dim=5, candidates=pool, selection=sr.Greedy(), guarantee="exact")
    picked, squared = [], [1.0]
    for _ in range(5):
        trials = {
            j: np.mean(least_residuals(whitener, matrix, pool[:, [*picked, j]], loads) ** 2)
            for j in range(20)
            if j not in picked
        }
        picked.append(min(trials, key=trials.get))
        squared.append(trials[picked[-1]])
    assert [cycle.residual**2 for cycle in result.history] == pytest.approx(squared[1:])
    assert [cycle.predicted_gain for cycle in result.history] == pytest.approx(-np.diff(squared))
    batch, least = result.space.solve_many(loads), least_residuals(whitener, matrix, pool[:, picked], loads)
    residuals = np.linalg.norm(whitener @ (loads - matrix @ batch.array), axis=0)
    assert residuals / np.linalg.norm(whitener @ loads, axis=0) == pytest.approx(least)
    assert batch.errors == pytest.approx(least)


@both_types
@every_geometry
def test_responses_reach_any_tolerance_and_fallback_covers_the_rest(name, dtype):
    problem, matrix, _ = setting(name, dtype)
    sources, mix, (other,) = draw(dtype, 2, 7)[0], draw(dtype, 3, 70)[0][:7], draw(dtype, 4, 1)
    result = sr.refine(problem, sources @ mix, tol=1e-10)
    assert (result.status, result.space.dim) == ("converged", 7)
    loads = np.hstack([sources[:, :1], other])
    batch = result.space.solve_many(loads, fallback=True)
    assert batch.covered.all() and batch.fell_back.tolist() == [False, True]
    assert physical_errors(matrix, loads, batch.array).max() < 1e-9


@both_types
@pytest.mark.parametrize("name", [name for name in WHITENERS if name != "test norm"])
def test_each_geometrys_probes_follow_the_chi_square_law(name, dtype):
    problem, matrix, whitener = setting(name, dtype)
    functions, load, offset = draw(dtype, 5, 3, 1, 1)
    load = matrix @ functions.sum(axis=1, keepdims=True) + 1e-5 * offset
    (exact,) = least_residuals(whitener, matrix, functions, load)
    bounds = np.array([sr.Space(problem, functions, seed=seed).solve(load).error for seed in range(100)])
    assert scipy.stats.kstest(PROBES * (bounds / probe_factor() / exact) ** 2, "chi2", args=(PROBES,)).pvalue > 1e-3


@every_geometry
def test_a_phase_changes_no_gain_and_adds_no_direction(name):
    problem, matrix, whitener = setting(name, complex)
    old, new, loads = draw(complex, 6, 2, 3, 2)
    space = sr.Space(problem, np.hstack([old, 1j * old]))
    plain, turned = (space.assess(block, loads) for block in (new, np.hstack([1j * new, (3 - 4j) * new])))
    before, after = (least_residuals(whitener, matrix, basis, loads) for basis in (old, np.hstack([old, new])))
    assert (space.dim, plain.rank, turned.rank) == (2, 3, 3)
    assert plain.gain == pytest.approx((before**2 - after**2) * np.linalg.norm(whitener @ loads, axis=0) ** 2)
    assert turned.gain == pytest.approx(plain.gain)


@both_types
def test_a_deflated_residual_is_at_least_the_error(dtype):
    problem, matrix, _ = setting("deflation", dtype)
    (residuals,) = draw(dtype, 7, 30)
    errors = np.linalg.norm(np.sqrt(MASS) @ np.linalg.solve(matrix, residuals), axis=0)
    assert np.all(problem.geometry.residual_norms(residuals.astype(problem.geometry.dtype)) >= errors)


@both_types
@pytest.mark.parametrize("guarantee", ["probabilistic", "exact"])
def test_a_sketch_fits_nearly_as_well_as_the_ideal_norm_and_bounds_the_true_error(dtype, guarantee):
    matrix = operator(dtype)
    problem = sr.Problem.from_matrix(matrix, geometry=geometry.AdjointSketch(40, 80, MASS))
    sources, mix, unrelated = draw(dtype, 8, SIZE, 80, 5)
    loads = (sources * 0.7 ** np.arange(SIZE)) @ mix
    before = problem.system.solves
    result = sr.refine(problem, loads[:, :60], tol=0.05, guarantee=guarantee)
    assert result.status == "converged" and result.solves == problem.system.solves - before
    unseen = np.hstack([loads[:, 60:], unrelated])
    batch, basis = result.space.solve_many(unseen), np.column_stack(result.space.functions())
    errors = physical_errors(matrix, unseen, batch.array)
    best = least_residuals(WHITENERS["ideal"][1](matrix), matrix, basis, unseen)
    assert np.all(best <= errors) and np.all(errors <= 1.5 * best)
    assert np.all(errors <= batch.errors) and np.all(
        batch.errors <= (6 if guarantee == "probabilistic" else 1.001) * errors
    )
    assert np.allclose(basis.conj().T @ MASS @ basis, np.eye(result.space.dim))


def test_a_sketch_selects_with_no_solve_and_fits_with_other_probes():
    matrix, (loads, pool) = operator(float), draw(float, 9, 100, 12)
    problem = sr.Problem.from_matrix(matrix, geometry=geometry.AdjointSketch(12, 40))
    result = sr.refine(problem, loads, tol=0, candidates=pool, selection=sr.Bulk(1.0))
    # Twelve functions fit twelve probes exactly, which says nothing about the error.
    assert (result.space.dim, result.status) == (12, "budget") and result.residual < 1e-8 < 0.5 < result.error
    assert result.solves <= PROBES
    assert np.linalg.norm(np.linalg.solve(matrix, loads) - result.space.solve_many(loads).array) < 1.2 * np.linalg.norm(
        np.linalg.solve(matrix, loads)
    )


def test_a_hermitian_matrix_has_an_energy_and_a_real_one_takes_complex_loads():
    (twist,), (loads,) = draw(complex, 0, SIZE), draw(complex, 1, 3)
    for matrix in (RIESZ + 0.01 * twist @ twist.conj().T, RIESZ):
        space = sr.refine(sr.Problem.from_matrix(matrix, is_complex=True), loads, max_dim=2).space
        squared = pdes.galerkin_errors(matrix, np.column_stack(space.functions()), loads)
        assert space.solve_many(loads).errors ** 2 == pytest.approx(
            squared / pdes.galerkin_errors(matrix, loads[:, :0], loads)
        )


@every_geometry
def test_scaling_the_operator_or_a_load_changes_nothing(name):
    matrix, (loads,) = operator(float), draw(float, 1, 6)
    plain, scaled = (
        sr.refine(sr.Problem.from_matrix(scale * matrix, geometry=WHITENERS[name][0]), loads * sizes, max_dim=3)
        for scale, sizes in ((1, 1), (1e-20, np.logspace(-100, 100, 6)))
    )
    assert scaled.errors == pytest.approx(plain.errors, rel=1e-6)


@pytest.mark.parametrize("chosen", [pair[0] for pair in WHITENERS.values()] + [geometry.AdjointSketch()], ids=type)
def test_a_resonance_is_refused_and_a_near_miss_is_not(chosen):
    resonant = RIESZ - np.linalg.eigvalsh(RIESZ)[10] * np.eye(SIZE)
    for matrix in (resonant, np.diag(np.arange(SIZE)), np.ones((SIZE, SIZE))):
        with pytest.raises(ValueError, match="singular to working precision"):
            sr.Problem.from_matrix(matrix, geometry=chosen)
    near, load = resonant + 1e-7 * np.eye(SIZE), np.ones(SIZE)
    solution = sr.refine(sr.Problem.from_matrix(near, geometry=chosen), load).space.solve(load)
    assert solution.covered and solution.u == pytest.approx(np.linalg.solve(near, load), rel=1e-5)


@pytest.mark.parametrize(
    ("make", "error", "cause"),
    [
        (lambda: geometry.TestNorm(-RIESZ), ValueError, "test norm is not .*definite: it is indefinite"),
        (lambda: geometry.TestNorm(RIESZ - 0.01 * np.eye(SIZE)), ValueError, "test norm .*singular"),
        (lambda: geometry.TestNorm(np.triu(RIESZ)), ValueError, "test norm .*not symmetric"),
        (lambda: geometry.TestNorm(np.eye(3)), ValueError, "size"),
        (lambda: geometry.TestNorm("H1"), TypeError, "matrix"),
        (lambda: geometry.TestNorm(None), TypeError, "inner product"),
        (lambda: geometry.Ideal(-MASS), ValueError, "the norm is not"),
        (lambda: geometry.Deflation(SIZE), ValueError, "fewer modes"),
        (lambda: geometry.Deflation(0), ValueError, "modes"),
        (lambda: geometry.IncompleteFactorization(-1), ValueError, "levels"),
        (lambda: geometry.AdjointSketch(0), ValueError, "selection"),
        (lambda: geometry.AdjointSketch(norm=RIESZ), ValueError, "diagonal matrix"),
        (lambda: geometry.Ideal, TypeError, "instance"),
        (lambda: None, ValueError, "not symmetric.*srfire.geometry"),
    ],
)
def test_a_bad_geometry_is_named(make, error, cause):
    with pytest.raises(error, match=cause):
        sr.Problem.from_matrix(operator(float), geometry=make())


def test_an_incomplete_factorization_that_breaks_down_is_named():
    with pytest.raises(ValueError, match="zero pivot"):
        sr.Problem.from_matrix(np.array([[0.0, 1], [1, 0]]), geometry=geometry.IncompleteFactorization())


@pytest.mark.parametrize("sizes", [(4, 9), (9, 4)])
def test_a_sketch_smaller_than_the_space_is_refused(sizes):
    problem = sr.Problem.from_matrix(operator(float), geometry=geometry.AdjointSketch(*sizes))
    (block,) = draw(float, 0, 5)
    for use in (lambda: sr.refine(problem, block, max_dim=5), lambda: sr.Space(problem, block)):
        with pytest.raises(ValueError, match="sketch is smaller than the space"):
            use()


def test_a_preconditioned_norm_marks_the_error_and_not_the_residual():
    matrix = scipy.sparse.diags_array([-1.5, 2.0, -0.5], offsets=[-1, 0, 1], shape=(20, 20))
    geometry, residual = (
        sr.Problem.from_matrix(matrix, geometry=sr.geometry.IncompleteFactorization()).geometry,
        np.eye(20, 1, -4),
    )
    # The incomplete factors of a tridiagonal matrix are complete.
    assert geometry.indicators(residual) == pytest.approx(np.linalg.solve(matrix.toarray(), residual)[:, 0] ** 2)
