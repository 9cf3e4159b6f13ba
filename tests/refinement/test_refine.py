"""The algorithm, mostly on a matrix, where dense algebra can follow every step."""

import firedrake as fd
import numpy as np
import pytest

import srfire as sr
from srfire.candidates import Functions, Responses
from srfire.certify import Prospect
from srfire.refinement import run

from .. import pdes

SIZE = 60
MATRIX = pdes.spd_matrix(SIZE).toarray()
seeds = pytest.mark.parametrize("seed", range(5))


@pytest.fixture(scope="module")
def problem():
    return sr.Problem.from_matrix(MATRIX)


def draw(seed, *counts):
    random = np.random.default_rng(seed)
    return [random.normal(size=(SIZE, count)) for count in counts]


def smooth(block):
    return np.linalg.solve(MATRIX, block)


def mean_square_error(basis, loads, weights=None):
    relative = pdes.galerkin_errors(MATRIX, basis, loads) / pdes.galerkin_errors(MATRIX, basis[:, :0], loads)
    return np.average(relative, weights=weights)


def basis_of(result):
    return np.column_stack(result.space.functions())


@seeds
@pytest.mark.parametrize("selection", [sr.Bulk(0.5, screen=None), sr.Bulk(0.5, screen=6), sr.Greedy()], ids=str)
def test_the_history_is_true(problem, seed, selection):
    loads, first, second, start = draw(seed, 4, 15, 15, 2)
    weights = np.array([1, 2, 3, 0.5])
    families = [Functions(first, name="first", cost=2), Functions(smooth(second), name="second", cost=3)]
    result = sr.refine(problem, loads, 0, 20, families, start, weights=weights, selection=selection)
    basis = basis_of(result)
    squared = np.array(
        [mean_square_error(basis[:, :dim], loads, weights) for dim in [2] + [c.dimension for c in result.history]]
    )
    whole_pool = mean_square_error(np.hstack([start, first, smooth(second)]), loads, weights)
    assert (result.status, result.space.dim) == ("budget", 20)
    assert result.initial_residual**2 == pytest.approx(mean_square_error(start, loads, weights))
    for cycle, before, after in zip(result.history, squared, squared[1:], strict=False):
        assert (cycle.residual**2, cycle.predicted_gain, cycle.realised_gain) == pytest.approx(
            (after, *[before - after] * 2)
        )
        assert 0 < cycle.alpha <= (before - whole_pool) / before + 1e-9
        assert cycle.work == 2 * cycle.families.get("first", 0) + 3 * cycle.families.get("second", 0)
    assert all(cycle.theta >= selection.theta - 1e-9 for cycle in result.history[:-1])
    assert np.all(np.sqrt(squared[1:]) <= result.envelope + 1e-12)
    assert len(result.history) <= result.cycles_needed(result.residual)
    assert sum(sum(cycle.families.values()) for cycle in result.history) == 18
    assert result.work == sum(cycle.work for cycle in result.history)


def test_an_unscreened_alpha_is_the_whole_pools_coverage(problem):
    loads, pool = draw(0, 3, 20)
    result = sr.refine(problem, loads, candidates=pool, selection=sr.Bulk(screen=None))
    assert result.history[0].alpha == pytest.approx(1 - mean_square_error(pool, loads))


@seeds
def test_greedy_follows_a_brute_force_search(problem, seed):
    loads, pool = draw(seed, 3, 40)
    costs, picked = np.random.default_rng(seed).uniform(1, 2, 40), []
    for _ in range(8):
        before = mean_square_error(pool[:, picked], loads)
        picked.append(
            int(np.argmax([(before - mean_square_error(pool[:, [*picked, j]], loads)) / costs[j] for j in range(40)]))
        )
    result = sr.refine(
        problem, loads, max_dim=8, candidates=[Functions(pool, cost=lambda j: costs[j])], selection=sr.Greedy()
    )
    assert [cycle.work for cycle in result.history] == pytest.approx(costs[picked])

    unit = pool[:, picked] / np.sqrt(np.einsum("ij,ij->j", pool[:, picked], MATRIX @ pool[:, picked]))
    spectrum = np.linalg.eigvalsh(unit.T @ MATRIX @ unit)
    assert 0.2 * spectrum[0] < result.riesz.lower <= spectrum[0]
    assert spectrum[-1] <= result.riesz.upper < 5 * spectrum[-1]


def test_each_status(problem):
    loads, pool = draw(0, 2, 5)
    assert sr.refine(problem, loads).status == sr.Status.CONVERGED
    assert sr.refine(problem, loads, max_dim=1).status == "budget"
    assert sr.refine(problem, loads, max_dim=0).error == pytest.approx(1)
    exhausted = sr.refine(problem, loads, candidates=pool, selection=sr.Greedy())
    assert (exhausted.status, exhausted.space.dim) == ("no_gain", 5)
    assert sr.refine(problem, loads, candidates=[]).status == "no_gain"
    poor = sr.refine(problem, loads, candidates=pool, selection=sr.Bulk(coverage_floor=0.5))
    assert (poor.status, poor.space.dim) == ("no_coverage", 0)
    assert poor.coverage == pytest.approx(1 - mean_square_error(pool, loads))


def test_a_screen_widens_before_it_reports_no_coverage(problem):
    (loads,) = draw(0, 2)
    result = sr.refine(problem, loads, candidates=np.eye(SIZE), selection=sr.Bulk(screen=1, coverage_floor=0.9))
    assert result.status == "converged"


def test_a_gain_within_its_margin_is_not_taken(problem):
    loads, candidate = draw(0, 1, 1)
    candidate -= loads * (loads.T @ candidate) / (loads.T @ loads)
    result = sr.refine(problem, loads, candidates=candidate, selection=sr.Greedy())
    assert (result.status, result.space.dim) == ("no_gain", 0)


def test_blocks_stand_together_and_face_the_prospective_gate(problem):
    loads, block = draw(0, 2, 3)

    def dim(max_dim=None, **options):
        return sr.refine(
            problem, loads, max_dim=max_dim, candidates=[Functions(block, **options)], selection=sr.Greedy()
        ).space.dim

    assert (dim(2), dim(2, together=True), dim(3, together=True)) == (2, 0, 3)
    assert dim(prospect=Prospect(1, 0.01, 0.5)) == 3
    assert dim(prospect=Prospect(1, 0.9, 0.5)) == 0
    assert dim(prospect=lambda stage: Prospect(1, 2 - stage.dim, 0.5)) == 0


@pytest.mark.parametrize("selection", [sr.Greedy(), sr.Bulk()], ids=str)
def test_exchange_repairs_a_mix_that_greedy_makes_worse_than_a_family(selection):
    problem, load = sr.Problem.from_matrix(np.eye(3)), np.array([1.0, 1, 0])
    families = [Functions(np.eye(3)[:, :2]), Functions(np.array([1, 1, 0.5]))]
    options = {"tol": 0, "max_dim": 2, "candidates": families, "selection": selection}
    assert sr.refine(problem, load, **options).error > 0.2
    assert sr.refine(problem, load, exchange=True, **options).error < 1e-12


@seeds
def test_exchange_beats_every_family_and_ends_at_a_local_optimum(problem, seed):
    loads, first, second = draw(seed, 2, 12, 12)
    pools = [smooth(first), smooth(first + 0.7 * second)]
    options = {"tol": 0, "max_dim": 5, "selection": sr.Greedy()}
    mixed = sr.refine(problem, loads, candidates=pools, exchange=True, **options)
    for rivals in (pools[:1], pools[1:], pools):
        for exchange in (False, True):
            assert (
                mixed.residual
                <= sr.refine(problem, loads, candidates=rivals, exchange=exchange, **options).residual + 1e-12
            )
    pool = np.hstack(pools)
    picked = np.flatnonzero(pdes.galerkin_errors(MATRIX, basis_of(mixed), MATRIX @ pool) < 1e-15)
    assert len(picked) == 5 and mixed.residual**2 == pytest.approx(mean_square_error(pool[:, picked], loads))
    swaps = [[*np.delete(picked, i), j] for i in range(5) for j in range(24)]
    assert min(mean_square_error(pool[:, swap], loads) for swap in swaps) >= mixed.residual**2 - 1e-9


@pytest.mark.parametrize("candidates", [None, "pool"])
@pytest.mark.parametrize("operator_scale", [1e-30, 1e30])
def test_scaling_a_load_a_candidate_or_the_operator_changes_nothing(problem, candidates, operator_scale):
    loads, pool = draw(0, 6, 30)
    plain = sr.refine(problem, loads, max_dim=4, candidates=candidates and pool)
    scaled = sr.refine(
        sr.Problem.from_matrix(operator_scale * MATRIX),
        loads * np.logspace(-170, 170, 6),
        max_dim=4,
        candidates=candidates and np.hstack([pool * np.logspace(-200, 200, 30), pool]),
    )
    assert scaled.errors == pytest.approx(plain.errors, rel=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_form_of_any_magnitude_gives_the_same_bounds(scale):
    case = pdes.case("heat")
    loads = case.loads(60)
    plain = sr.refine(case.problem(), loads, tol=0.05)
    scaled = sr.refine(sr.Problem(fd.Constant(scale) * case.form, case.bcs), [1e-40 * f for f in loads], tol=0.05)
    assert scaled.errors == pytest.approx(plain.errors, rel=1e-5)


def test_responses_are_nearly_the_optimal_space_from_fewer_solves_than_loads():
    case = pdes.laplace(pdes.square(cells=24))
    problem = case.problem()
    centres = np.random.default_rng(0).uniform(0.1, 0.9, (400, 2, 1))
    loads = np.exp(-np.sum((case.space.mesh().coordinates.dat.data_ro.T - centres) ** 2, axis=1) / 0.01).T
    loads[problem.constraints.rows] = 0
    result = sr.refine(problem, loads, tol=0, max_dim=90)
    gram = loads.T @ np.linalg.solve(case.dense(), loads)
    best = np.sqrt(np.linalg.eigvalsh(gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal())))[:-90].sum() / 400)
    basis = np.column_stack([f.dat.data_ro for f in result.space.functions()])
    reached = np.sqrt(np.mean(pdes.galerkin_errors(case.dense(), basis, loads) / gram.diagonal()))
    assert best <= reached <= min(1.2 * best, result.residual)
    assert result.solves < 200
    assert sr.refine(problem, loads, tol=1e-10).status == "converged"


def test_the_space_stops_as_soon_as_it_meets_the_tolerance(problem):
    loads = smooth(smooth(draw(0, 50)[0]))
    result = sr.refine(problem, loads, tol=1e-3)
    shorter = sr.Space(problem, result.space.functions()[:-1])
    assert result.error <= 1e-3 < shorter.solve_many(loads).errors.max()


def test_a_failed_certificate_makes_the_run_go_on(monkeypatch):
    case = pdes.case("heat")
    monkeypatch.setattr(run, "_HEADROOM", 0.3)
    result = sr.refine(case.problem(), case.loads(60), tol=0.02)
    assert result.status == "converged" and result.error <= 0.02 and len(result.history) > 1


def test_zero_and_duplicate_loads_and_zero_weights(problem):
    (loads,) = draw(0, 2)
    assert (nothing := sr.refine(problem, np.zeros(SIZE))).status == "converged"
    assert (nothing.space.dim, nothing.error) == (0, 0)
    assert sr.refine(problem, np.hstack([loads, 0 * loads, -3 * loads]), tol=1e-10).space.dim == 2
    assert sr.refine(problem, loads, weights=[1, 0]).space.dim == 1
    assert sr.refine(problem, loads, tol=0).space.dim == 2


def test_a_mix_prefers_what_is_cheap_and_responses_finish_the_job(problem):
    loads, pool = draw(0, 3, 10)
    result = sr.refine(problem, loads, tol=1e-8, candidates=[smooth(pool), Responses(cost=1e3)], selection=sr.Greedy())
    assert result.status == "converged" and result.history[0].families == {"functions": 1}


def test_inputs_are_not_modified_and_the_seed_decides():
    case = pdes.case("neumann")
    problem = case.problem()
    loads = np.array([f.dat.data_ro for f in case.loads(60)]).T
    function = fd.Function(case.space).interpolate(fd.SpatialCoordinate(case.space.mesh())[0])
    before = loads.copy(), function.dat.data_ro.copy()
    dims = []
    errors = [
        sr.refine(problem, loads, 0.1, None, [function, Responses()], [function], seed, progress=dims.append)
        .space.solve_many(loads)
        .errors
        for seed in (0, 0, 1)
    ]
    assert np.array_equal(errors[0], errors[1]) and not np.allclose(errors[0], errors[2])
    assert np.array_equal(loads, before[0]) and np.array_equal(function.dat.data_ro, before[1])
    assert dims[0] > 1


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"loads": []}, ValueError, "no loads"),
        ({"loads": np.ones(5)}, ValueError, "60 rows"),
        ({"loads": ["one"]}, TypeError, "array of numbers"),
        pytest.param({"loads": np.full(SIZE, 1j)}, TypeError, "complex", marks=pytest.mark.real_build),
        ({"tol": -1}, ValueError, "tol"),
        ({"tol": np.nan}, ValueError, "tol"),
        ({"max_dim": 2.5}, TypeError, "max_dim"),
        ({"max_dim": 1, "incumbent": np.eye(SIZE, 2)}, ValueError, "incumbent already"),
        ({"weights": [1, 2]}, ValueError, "weights"),
        ({"weights": [-1]}, ValueError, "negative"),
        ({"marking": 0}, ValueError, "marking"),
        ({"exchange": True}, ValueError, "max_dim"),
        ({"selection": "greedy"}, TypeError, "selection"),
        ({"guarantee": "sure"}, ValueError, "guarantee"),
        ({"candidates": [Responses]}, TypeError, "instance"),
        ({"candidates": [sr.candidates.Hats()]}, ValueError, "needs a mesh"),
        ({"candidates": [np.full(SIZE, np.inf)]}, ValueError, "not finite"),
        ({"candidates": [Functions(np.eye(SIZE), cost=0)]}, ValueError, "positive"),
    ],
)
def test_bad_arguments_are_named(problem, options, error, cause):
    with pytest.raises(error, match=cause):
        sr.refine(problem, **({"loads": np.ones(SIZE)} | options))


def test_caution_prefers_a_gain_that_the_loads_share():
    problem = sr.Problem.from_matrix(np.eye(3))
    # The first unknown holds one load whole, a mean share of 0.25. The second holds 0.3 of three loads, or 0.225.
    loads = np.array([[1, 0, 0, 0], [0, 0.3, 0.3, 0.3], [0, 0.7, 0.7, 0.7]]) ** 0.5
    for caution, expected in ((0, 0), (0.1, 0), (0.2, 1)):  # the standard errors are 0.25 and 0.075
        result = sr.refine(problem, loads, 0, 1, np.eye(3, 2), selection=sr.Greedy(caution=caution))
        assert np.abs(result.space.functions()[0]).argmax() == expected
    with pytest.raises(ValueError, match="caution"):
        sr.Greedy(caution=2)
