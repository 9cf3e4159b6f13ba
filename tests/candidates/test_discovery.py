"""Discovery and the prospective certificate, against dense algebra, centred differences and planted solutions."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from pyop2 import global_kernel

import srfire as sr
from srfire.candidates import Discovered, DiscoveryError, Hats, Modes, StandIns
from srfire.candidates.shared.expressions import ParametricBlock
from srfire.candidates.shared.search import SearchPoint
from srfire.refinement.single_step import _stage

from .. import pdes

SHIFT, RATE = fd.Constant(0.3, name="shift"), fd.Constant(3.0, name="rate")
BOUNDS = {SHIFT: (0, 1), RATE: (1, 9)}


def bumps(space, count=3):
    x, y = fd.SpatialCoordinate(space[0].mesh())
    direction = fd.Constant(np.arange(1.0, 1 + space.value_size).reshape(space.value_shape))
    return [fd.exp(-RATE * (y - SHIFT * x - fd.Constant(i / 3)) ** 2) * x * direction for i in range(count)]


@cache
def planted():
    """A problem, a start, and a load whose solution is a start function plus the first bump at (0.62, 7)."""
    case = pdes.case("heat")
    problem, (x, y) = case.problem(mat_type="aij"), fd.SpatialCoordinate(case.space.mesh())
    start = sr.Space(problem, Modes(2).functions(problem), guarantee="exact")
    solution = problem.unknowns.functions([fd.exp(-7 * (y - 0.62 * x) ** 2) * x, start.functions()[0]]).sum(axis=1)
    return problem, start, problem.operator.apply(solution[:, None]), bumps(case.space)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["heat", "mixed", "magnetic"])
@pytest.mark.parametrize("rank", [2, 3])
def test_the_gradients_agree_with_centred_differences(name, rank):
    case = pdes.case(name)
    problem = case.problem(mat_type="aij", geometry=sr.geometry.RawResidual() if case.is_complex else None)
    space = sr.Space(problem, case.loads(2, seed=1)[0].riesz_representation("l2"), guarantee="exact")
    stage, family = _stage(space, case.loads(2), [1, 3], 0, ""), ParametricBlock(problem, bumps(case.space), BOUNDS, 0)
    place, step = np.array([0.4, 5.0]), 1e-5
    centre = SearchPoint(stage, family, place, rank)
    for axis, move in enumerate(step * np.eye(2)):
        ahead, behind = (SearchPoint(stage, family, place + sign * move, rank) for sign in (1, -1))
        assert centre.gain_gradient[axis] == pytest.approx((ahead.gain.gain - behind.gain.gain) / (2 * step), rel=1e-6)
        assert centre.stability_gradient[axis] == pytest.approx((ahead.stability - behind.stability) / (2 * step), 1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["SLSQP", "L-BFGS-B"])
def test_planted_parameters_are_found_and_the_constants_keep_their_values(method):
    problem, start, load, functions = planted()
    found = sr.discover(start, Discovered(functions, BOUNDS, starts=2, method=method), load)
    assert list(found.parameters.values()) == pytest.approx([0.62, 7], rel=2e-3)
    assert (float(SHIFT), float(RATE)) == (0.3, 3.0)
    assert found.gain == pytest.approx(start.solve(load).error ** 2, rel=1e-6)
    assert sr.Space(problem, start.functions() + found.functions, guarantee="exact").solve(load).error < 1e-3


def test_the_gain_at_a_fixed_rank_is_that_of_dense_algebra():
    problem, start, load, functions = planted()
    found = sr.discover(start, Discovered(functions, {SHIFT: (0.3, 0.3)}, rank=2), load)
    matrix, basis = pdes.case("heat").dense(), problem.unknowns.functions(start.functions())
    root = np.linalg.cholesky(matrix).T
    images, held = root @ problem.unknowns.functions(functions), np.linalg.qr(root @ basis)[0]
    images /= np.linalg.norm(images, axis=0)
    left, widths, _ = np.linalg.svd(images - held @ held.conj().T @ images, full_matrices=False)
    target = np.linalg.solve(root.T, load)
    assert found.gain == pytest.approx(np.sum(np.abs(left[:, :2].conj().T @ target) ** 2) / np.sum(np.abs(target) ** 2))
    assert found.riesz_lower == pytest.approx(widths[1] ** 2) and len(found.functions) == 2


def test_the_floor_and_the_penalty_move_the_optimum():
    _, start, load, functions = planted()
    free = sr.discover(start, Discovered(functions, BOUNDS, starts=1), load)
    stable = sr.discover(
        start, Discovered(functions, BOUNDS, starts=1, rank=3, riesz_floor=1.2 * free.riesz_lower), load
    )
    assert stable.riesz_lower == pytest.approx(1.2 * free.riesz_lower, rel=3e-3) and stable.gain < free.gain
    priced = sr.discover(start, Discovered(functions, BOUNDS, starts=1, penalty=1e-3 * RATE**2), load)
    slope = priced.gradient[RATE] / start.solve(load).error ** 2
    assert priced.parameters[RATE] < 6.9 and slope == pytest.approx(2e-3 * priced.parameters[RATE], rel=1e-2)


@pytest.mark.real_build
def test_the_depth_of_a_composition_is_found_unless_it_costs_too_much():
    case = pdes.case("interval")
    problem, (x,) = case.problem(mat_type="aij"), fd.SpatialCoordinate(case.space.mesh())

    def fold(h):
        return 4 * h * (1 - h)

    load, empty = problem.operator.apply(problem.unknowns.functions(fold(fold(x)) + x)), sr.Space(problem, [])
    maps = [lambda h: fold(h[0]), fold, fold]
    assert sr.discover(empty, Discovered(lambda h: [h], maps=maps), load).depth == 2
    with pytest.raises(DiscoveryError, match="gains anything"):
        sr.discover(empty, Discovered(lambda h: [h], maps=maps, penalty=lambda depth: depth), load)


def test_a_parameter_may_enter_linearly_or_not_at_all():
    problem, start, _, _ = planted()
    x, y = fd.SpatialCoordinate(problem.function_space.mesh())
    load = problem.operator.apply(problem.unknowns.functions(x * (y + 0.8 * x)))
    found = sr.discover(start, Discovered([x * (y + SHIFT * x)], BOUNDS, starts=1), load)
    assert list(found.parameters.values()) == pytest.approx([0.8, 3], rel=1e-3) and found.gradient[RATE] == 0


def test_a_change_of_parameter_compiles_no_kernel(monkeypatch):
    _, start, load, functions = planted()
    sr.discover(start, Discovered(functions, {SHIFT: (0.1, 0.1), RATE: (2, 2)}), load)
    monkeypatch.setattr(global_kernel, "load", lambda *arguments, **options: pytest.fail("a kernel was loaded"))
    assert sr.discover(start, Discovered(functions, BOUNDS, starts=1), load).gain > 0
    with pytest.raises(pytest.fail.Exception):
        sr.discover(start, Discovered([functions[0] ** 1.2345], BOUNDS), load)


@pytest.mark.parallel([1, 2])
def test_it_competes_in_refine_and_reports_what_it_found():
    problem, start, load, functions = planted()
    candidates = [Hats(2), Discovered(functions, BOUNDS, starts=1)]
    result = sr.refine(
        problem, load, 1e-2, candidates=candidates, incumbent=start, selection=sr.Greedy(), guarantee="exact"
    )
    cycle = result.history[-1]
    assert result.status == "converged" and cycle.families == {"discovered": 3}
    assert cycle.discoveries[0].parameters[SHIFT] == pytest.approx(0.62, rel=2e-3)
    tight = sr.refine(problem, load, 0, start.dim + 2, candidates[1:], start)
    assert tight.status == "budget" and tight.space.dim == start.dim + 2


def test_an_optimizer_that_fails_leaves_the_incumbent_as_it_was():
    problem, start, load, functions = planted()
    family, before = Discovered(functions, BOUNDS, options={"maxiter": 1}), start.solve_many(load).array
    with pytest.raises(DiscoveryError, match="optimizer failed.*Iteration limit"):
        sr.discover(start, family, load)
    with pytest.warns(RuntimeWarning, match="optimizer failed"):
        result = sr.refine(problem, load, candidates=[family], incumbent=start)
    assert result.status == "no_gain" and result.space.solve_many(load).array == pytest.approx(before)


@pytest.mark.parallel([1, 2])
@pytest.mark.real_build
def test_a_family_that_is_not_finite_in_its_bounds_is_refused():
    problem, start, load, functions = planted()
    x, _ = fd.SpatialCoordinate(problem.function_space.mesh())
    root = [fd.sqrt(SHIFT + x)]
    with pytest.raises(ValueError, match=r"'root' is not finite at the parameters \[-0.1\]"):
        sr.refine(problem, load, candidates=Discovered(root, {SHIFT: (-0.1, 1)}, name="root"))
    with pytest.raises(ValueError, match="no finite derivative"):
        sr.discover(start, Discovered(root, {SHIFT: (0, 0)}), load)
    with pytest.raises(ValueError, match="penalty that is not finite"):
        sr.discover(start, Discovered(functions, BOUNDS, penalty=1 / SHIFT), load)


def test_bad_families_are_refused():
    _, start, load, functions = planted()
    for options, error, message in [
        ({"bounds": {SHIFT: (1, 0)}}, ValueError, "'shift' are in the wrong order"),
        ({"bounds": {SHIFT: (0, np.inf)}}, ValueError, "bound of 'shift'"),
        ({"bounds": {SHIFT: 1}}, ValueError, "low, high"),
        ({"bounds": {"shift": (0, 1)}}, TypeError, "Constants"),
        ({"method": "BFGS"}, ValueError, "take bounds"),
        ({"rank": 4}, ValueError, "has 3 functions"),
        ({"maps": [abs]}, TypeError, "functions of the coordinate"),
        ({"penalty": functions[0]}, ValueError, "Constants alone"),
        ({"functions": []}, ValueError, "at least one"),
        ({"functions": functions * 100}, ValueError, "limited to 256"),
    ]:
        with pytest.raises(error, match=message):
            sr.discover(start, Discovered(**{"functions": functions} | options), load)
    with pytest.raises(ValueError, match="needs a mesh"):
        sr.refine(sr.Problem.from_matrix(np.eye(2)), np.ones(2), candidates=Discovered(functions))
    with pytest.raises(TypeError, match="Discovered"):
        sr.discover(start, Hats(), load)


def stand_ins(seed, noise, load_count=3):
    random, matrix = np.random.default_rng(seed), pdes.spd_matrix(40, seed).toarray()
    basis, ideal = random.normal(size=(40, 5)), random.normal(size=(40, 4)) @ random.normal(size=(4, 8))
    ideal += 1e-3 * random.normal(size=ideal.shape)
    loads = matrix @ (ideal @ random.normal(size=(8, load_count)) + random.normal(size=(40, load_count)))
    problem = sr.Problem.from_matrix(matrix)
    return matrix, sr.Space(problem, basis), basis, ideal, ideal + noise * random.normal(size=ideal.shape), loads


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("cutoff", [None, 0.05, 0])
def test_a_forecast_has_the_theorems_numbers_and_bounds_the_observed_ratio(seed, cutoff):
    matrix, space, basis, ideal, computed, loads = stand_ins(seed, 10.0 ** -(seed / 2))
    found = sr.forecast(space, StandIns(computed, ideal, cutoff), loads)
    root = np.linalg.cholesky(matrix).T
    held, scales = np.linalg.qr(root @ basis)[0], np.linalg.norm(root @ ideal, axis=0)
    exact, inexact = ((np.eye(40) - held @ held.T) @ root @ block / scales for block in (ideal, computed))
    left, widths, right = np.linalg.svd(exact, full_matrices=False)
    targets = np.linalg.solve(root.T, loads)
    sizes, rank = np.sum(targets**2, axis=0), found.rank
    before = np.sum(pdes.galerkin_errors(matrix, basis, loads) / sizes)
    after = np.sum(pdes.galerkin_errors(matrix, np.column_stack([basis, *found.functions]), loads) / sizes)
    assert cutoff is None or rank == np.sum(widths >= cutoff * widths[0])
    assert found.prospect.riesz_lower == pytest.approx(widths[rank - 1] ** 2)
    assert found.prospect.construction_error == pytest.approx(
        np.linalg.norm((inexact - exact) @ right[:rank].T, 2), 1e-5
    )
    assert found.prospect.gain_fraction == pytest.approx(np.sum((left[:, :rank].T @ targets) ** 2 / sizes) / before)
    assert np.sqrt(after / before) <= found.prospect.ratio_bound <= found.prospect.contraction


def test_refine_admits_stand_ins_only_when_they_are_certified():
    _, space, _, ideal, computed, loads = stand_ins(0, 0.01)
    runs = [
        sr.refine(space.problem, loads, 0, candidates=StandIns(computed, ideal, cutoff), incumbent=space, max_cycles=1)
        for cutoff in (None, 0)
    ]
    assert [run.space.dim for run in runs] == [9, 5] and runs[1].status == "no_gain"
    with pytest.raises(ValueError, match="there are 7 and 8"):
        sr.forecast(space, StandIns(computed[:, 1:], ideal), loads)
    assert sr.forecast(space, StandIns(space.functions(), space.functions()), loads).prospect.contraction >= 1


def test_the_gate_uses_the_exact_residual_where_the_run_only_estimates_it():
    problem, start, _, functions = planted()
    loads, family, seen = pdes.case("heat").loads(60), StandIns(functions, functions, 0), []

    class Watched(sr.candidates.Family):
        def bind(self, problem):
            return lambda stage: seen.append((stage.errors_are_exact, family.forecaster(problem)(stage))) or []

    sr.refine(problem, loads, candidates=Watched(), incumbent=start)
    assert not seen[0][0] and 0 < seen[0][1].prospect.gain_fraction < 1
    (load,) = loads[:1]
    sr.refine(problem, [load] * 60, candidates=Watched(), incumbent=start)
    assert seen[-1][1].prospect.gain_fraction == pytest.approx(sr.forecast(start, family, load).prospect.gain_fraction)
