"""The bound of a whole trajectory, against the textbook rule and against errors in closed form."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse

import srfire as sr
from srfire.dynamics import Evolution, pod
from srfire.dynamics.residuals import Operators

from .. import pdes
from .cases import Cavity, midpoint

SIZE = 20
EYE = np.eye(SIZE)
SKEW = np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
HEAT = (SIZE + 1) ** 2 * (np.eye(SIZE, k=1) + np.eye(SIZE, k=-1) - 2 * EYE)


def errors(found, generator, state, step, steps, force=lambda time: 0):
    exact = midpoint(np.eye(len(state)), generator, np.eye(len(state)), state, step, steps, force)
    return np.linalg.norm(exact[:, np.rint(found.times / step).astype(int)] - found.array, axis=0)


def test_a_driven_run_from_rest_is_covered_only_by_a_space_that_holds_it():
    system, run = Evolution(EYE, SKEW), {"initial": np.zeros(SIZE), "step": 0.1, "steps": 50, "load": EYE[10]}
    poor, full = system.reduce(list(EYE[:3])).evolve(**run), system.evolve(**run)
    assert poor.initial_error == 0 and not poor.covered and poor.bounds == pytest.approx(poor.times)
    good = system.reduce(pod(system, full, 10)).evolve(**run)
    assert good.covered and good.error(full) <= good.error_bound < 30 * good.error(full)
    assert full.covered and 0 < full.error_bound < 1e-12


def test_steps_that_are_not_kept_count():
    def pulse(time):
        return float(0.3 < time < 0.4)

    reduced = Evolution(EYE, 0 * EYE).reduce(EYE[:, :2])
    found = reduced.evolve(EYE[0], 0.1, 10, load=EYE[5], signal=pulse, every=10)
    assert found.bounds == pytest.approx([0, 0.1]) and not found.covered


def test_a_state_that_passes_through_zero_is_covered_and_so_is_rest():
    reduced = Evolution(EYE, 0 * EYE).reduce(EYE[:, :2])
    found = reduced.evolve(np.zeros(SIZE), np.pi / 10, 20, load=EYE[1], signal=np.cos)
    assert abs(found.array[1, 10]) < 1e-15 and found.error_bound < 1e-12
    assert reduced.evolve(np.zeros(SIZE), 0.1, 3).error_bound == 0


def test_a_tiny_residual_keeps_its_digits():
    """A Gram matrix of the residual's terms could not show less than 1e-8."""
    generator, turn = SKEW.copy(), np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]
    generator[[3, 4], [4, 3]] *= 1e-11
    generator = turn @ generator @ turn.T
    found = Evolution(EYE, generator).reduce(turn[:, :4]).evolve(turn[:, 3], 0.1, 10)
    error = errors(found, generator, turn[:, 3], 0.1, 10)[-1]
    assert 5e-12 < error <= found.bounds[-1] < 3 * error


def test_the_rounding_of_a_long_run_is_bounded():
    turn, steps = np.array([[0, 1.0], [-1, 0]]), 200_000
    found = Evolution(np.eye(2), turn).reduce(np.eye(2)).evolve(np.array([1.0, 0]), 0.25, steps, every=steps)
    angle = 2 * steps * np.arctan(np.longdouble(0.125))
    assert 0 < np.linalg.norm(found[-1] - [np.cos(angle), -np.sin(angle)]) <= found.bounds[-1] < 1e-8


def test_stiff_dissipation_does_not_spoil_the_bound():
    system, run = Evolution(EYE, HEAT), {"initial": np.zeros(SIZE), "step": 0.002, "steps": 200, "load": EYE[6]}
    found = system.reduce(pod(system, system.evolve(**run), 3)).evolve(**run)
    true = errors(found, HEAT, np.zeros(SIZE), 0.002, 200, lambda time: EYE[6])
    assert np.all(true <= found.bounds) and found.bounds.max() < 10 * true.max()


def test_a_space_with_more_terms_than_a_very_stiff_metric_resolves_gets_its_bound():
    slopes = np.eye(SIZE + 1, SIZE) - np.eye(SIZE + 1, SIZE, -1)
    generator = -slopes.T @ (np.where(np.abs(np.arange(SIZE + 1) - 8) < 3, 1e10, 100)[:, None] * slopes)
    system, run = Evolution(EYE, generator), {"initial": np.zeros(SIZE), "step": 0.01, "steps": 50, "load": EYE[2]}
    full = system.evolve(**run)
    found = system.reduce(np.linalg.svd(full.array)[0][:, :16]).evolve(**run)
    assert found.covered and found.error(full) <= found.error_bound


def test_a_growing_error_is_followed_and_one_without_a_proof_has_no_bound():
    generator, state = np.diag([-1.0, 5.0]), np.array([1, 1e-6])
    found = Evolution(np.eye(2), generator).reduce(np.eye(2)[:, :1]).evolve(state, 0.05, 60)
    true = errors(found, generator, state, 0.05, 60)
    assert np.all(true <= found.bounds) and found.bounds[-1] < 1.2 * true[-1]
    assert found.initial_error < 1e-5 and not found.covered
    sheared = Evolution(np.eye(2), np.array([[-1.0, 100], [0, -1]])).reduce(np.eye(2)).evolve(state, 0.1, 3)
    assert np.isinf(sheared.bounds[1:]).all() and not sheared.covered


def test_a_loose_solver_does_not_cover_the_full_evolution():
    found = Evolution(EYE, SKEW, solver_parameters={"pc_type": "none", "ksp_rtol": 0.1}).evolve(EYE[3], 0.5, 9, every=4)
    true = errors(found, SKEW, EYE[3], 0.5, 9)
    assert true[-1] > 1e-2 and np.all(true <= found.bounds) and found.bounds[-1] < 5 * true[-1] and not found.covered


def test_a_conductivity_too_small_for_the_test_of_the_gauss_law_is_in_the_bound():
    generator = np.array([[-1e-7, 0, 0, 0], [0, 0, 0, 1e4], [0, 0, 0, -1e4], [0, -1e4, 1e4, 0]])
    system = Evolution(np.eye(4), generator, potentials=scipy.sparse.csr_array([[1.0, 0], [0, 1], [0, 1], [0, 0]]))
    found = system.reduce(np.eye(4)).evolve(np.eye(4)[0], 0.5, 4)
    assert found.bounds[-1] == pytest.approx(errors(found, generator, np.eye(4)[0], 0.5, 4)[-1], rel=1e-2)


@pytest.mark.real_build
@pytest.mark.parallel([1, 2])
def test_dense_and_bordered_spaces_bound_a_cavity_with_charges_on_any_ranks():
    bounds = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        case = Cavity(comm=comm)
        run = {"initial": case.state(0), "step": 0.02, "steps": 25, "load": case.current, "signal": np.cos, "every": 6}
        full = case.system.evolve(**run)
        space = pod(case.system, case.system.evolve(**run | {"every": 1}), 12, guarantee="exact")
        for each in (space, sr.BorderedSpace(case.problem, case.coarse(), space)):
            found = case.system.reduce(each).evolve(**run)
            true = case.problem.geometry.norms(found.array - full.array)
            assert np.all(true <= found.bounds) and found.bounds.max() < 30 * true.max()
            assert found.error(full) <= found.error_bound
            bounds.append(found.error_bound)
        assert full.covered
    assert bounds[:2] == pytest.approx(bounds[2:], rel=1e-4)


def test_the_mesh_is_touched_once_for_a_run_and_only_when_a_bound_is_asked_for(monkeypatch):
    widths, terms = [], Operators.terms
    monkeypatch.setattr(Operators, "terms", lambda *given: widths.append(given[1].shape[1]) or terms(*given))
    reduced = Evolution(EYE, SKEW).reduce(EYE[:, :5])
    runs = [reduced.evolve(EYE[0], 0.01, steps, load=EYE[2]) for steps in (10, 3000)]
    assert not widths
    assert [run.covered for run in runs] == [True, False] and sorted(widths) == [0, 0, 5]


@pytest.mark.parallel(2)
def test_one_rank_alone_may_ask_whether_a_run_is_covered():
    u, v = pdes.arguments(space := pdes.case("heat").space)
    system = sr.dynamics.Evolution(fd.inner(u, v) * fd.dx, -pdes.case("heat").form)
    start = fd.Function(space).interpolate(fd.SpatialCoordinate(space.mesh())[0])
    runs = [each.evolve(start, 0.1, 5) for each in (system, system.reduce([start]))]
    if space.comm.rank == 0:
        assert [run.covered for run in runs] == [True, False]
