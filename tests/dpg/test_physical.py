import firedrake as fd
import numpy as np
import pytest
import scipy.linalg

import srfire as sr
from srfire.linalg.operators import multiply

from .cases import Dense, Poisson, affine_velocity, bump, matrix, tracer, waves


def test_the_shell_and_its_coercivity_agree_with_dense_elimination():
    transport = tracer()
    dense, volume = Dense.of(transport), transport.problem.function_space[0].collapse()
    inside, traces = np.split(dense.whitened, [volume.dim()], axis=1)
    left = inside - traces @ np.linalg.lstsq(traces, inside)[0]
    mass = matrix(fd.inner(fd.TrialFunction(volume), fd.TestFunction(volume)) * fd.dx)
    expected = scipy.linalg.eigvalsh(left.conj().T @ left, mass)
    schur = sr.dpg.PhysicalSchur(transport.problem)
    assert np.linalg.eigvalsh(multiply(schur.mat, np.eye(volume.dim()))) == pytest.approx(expected)
    assert 0.98 * expected[0] <= schur.coercivity <= expected[0]


def test_a_lanczos_value_that_is_too_high_is_not_believed(monkeypatch):
    problem = tracer().problem
    sound = sr.dpg.PhysicalSchur(problem).coercivity
    monkeypatch.setattr(sr.dpg.physical, "dominant_subspace", lambda like, *_, **__: np.eye(like.size, 1))
    assert sr.dpg.PhysicalSchur(problem).coercivity <= sound / 0.99


@pytest.mark.real_build
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("precondition", [False, True])
def test_intervals_hold_the_error_and_decide_or_abstain(precondition):
    transport = tracer(6)
    problem, load = transport.problem, transport.inflow_loads([bump])
    schur, full = sr.dpg.PhysicalSchur(problem), problem.solve(load)
    spaces = [sr.refine(problem, transport.inflow_loads(waves(9)), max_dim=dim).space for dim in (3, 4)]
    errors = [fd.errornorm(full.sub(0), space.solve(load).u.sub(0)) for space in spaces]
    intervals = schur.intervals(load, spaces[0].solve(load).u, 100, precondition=precondition)
    assert all(interval.lower <= errors[0] <= interval.upper for interval in intervals)
    assert intervals[-1].upper - intervals[-1].lower < 1e-8 * errors[0]
    for order in (1, -1):
        assert schur.compare(load, *spaces[::order], precondition=precondition).better == np.argmin(errors[::order])
    assert schur.compare(load, spaces[0], spaces[0], precondition=precondition).abstained
    assert schur.compare(load, *spaces, max_iterations=0).abstained
    assert schur.compare(load, spaces[1], full).better == 1


def test_it_serves_several_volume_fields_and_dirichlet_data():
    case = Poisson()
    schur, full = sr.dpg.PhysicalSchur(case.problem), case.problem.solve(case.load)
    other = case.problem.solve(2 * case.load)
    error = np.linalg.norm([fd.errornorm(full.sub(i), other.sub(i)) for i in range(2)])
    last = schur.intervals(case.load, other, 200)[-1]
    assert last.lower <= error <= last.upper < (1 + 1e-7) * error
    with pytest.raises(ValueError, match="boundary values"):
        schur.intervals(case.load, fd.Function(case.space), 1)


@pytest.mark.real_build
def test_a_boundary_offset_and_a_loose_solver_leave_the_intervals_true():
    plain, loose = Poisson(), Poisson(offset=3e7, solver_parameters={"ksp_type": "cg", "ksp_rtol": 1e-4})
    # A constant solves the equation without a load, so the offset only adds itself.
    full, u = plain.problem.solve(plain.load), fd.Function(loose.space)
    for field, given, offset in zip(u.dat, full.dat, (3e7 + 1e-3, 0, 3e7, 0), strict=True):
        field.data[:] = given.data_ro + offset
    intervals = sr.dpg.PhysicalSchur(loose.problem).intervals(loose.load, u, 200)
    assert all(interval.lower <= 1e-3 <= interval.upper for interval in intervals) and intervals[-1].upper < 2e-3


def test_a_problem_of_another_kind_is_refused():
    with pytest.raises(ValueError, match="BrokenTest"):
        sr.dpg.PhysicalSchur(sr.Problem.from_matrix(np.eye(2)))
    with pytest.raises(ValueError, match="stagnates"):
        sr.dpg.PhysicalSchur(tracer(velocity=lambda mesh: affine_velocity(mesh, (0, 0, 0), (0, 0, 0))).problem)


def test_the_fortin_constant_is_the_worst_ratio_of_two_dual_norms():
    transport = tracer(1, reaction=0.5, velocity=lambda mesh: affine_velocity(mesh, (1, 1, 0), (2, 0, -1)))
    richer = transport.with_test_degree(4)
    coarse, fine = (Dense.of(each).whitened for each in (transport, richer))
    found = sr.dpg.local_fortin(transport.problem, richer.problem)
    ratios = scipy.linalg.eigvalsh(fine.conj().T @ fine, coarse.conj().T @ coarse)
    assert found.constants == pytest.approx([np.sqrt(ratios[-1])]) and found.defects.max() < 1e-12
