import firedrake as fd
import numpy as np
import pytest
import scipy.sparse

import srfire as sr
from srfire.fem.values import values_of
from srfire.linalg.operators import MatrixOperator, multiply

from ..commands import ROOT
from .cases import Dense, Poisson, affine_velocity, bump, matrix, square, tracer, waves

SOLVERS = [None, {"ksp_type": "cg"}, {"ksp_type": "lsqr"}]


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
@pytest.mark.parametrize("traces", ["edgewise", "conforming"])
def test_transport_agrees_with_an_assembled_solve(traces, solver):
    transport = tracer(traces=traces, solver_parameters=solver)
    load = transport.load(inflow=bump)
    assert values_of(transport.problem.solve(load)) == pytest.approx(Dense.of(transport).solve(load), abs=1e-9)


def test_an_assembled_normal_operator_gives_the_same_solution():
    transport = tracer(mat_type="aij", solver_parameters={"ksp_type": "cg"})
    load = transport.load(inflow=bump)
    assert isinstance(transport.problem.system.normal.stored, MatrixOperator)
    assert values_of(transport.problem.solve(load)) == pytest.approx(Dense.of(transport).solve(load), abs=1e-9)


def test_poisson_with_dirichlet_data_agrees_with_an_assembled_solve():
    case = Poisson()
    lift = fd.Function(case.space)
    case.bc.apply(lift)
    dense = Dense(case.form, case.norm, np.flatnonzero(values_of(lift)))
    expected = dense.solve(case.load, values_of(lift))
    assert values_of(case.problem.solve(case.load)) == pytest.approx(expected, abs=1e-9)
    answer = sr.refine(case.problem, [case.load], tol=1e-8).space.solve(case.load)
    assert values_of(answer.u) == pytest.approx(expected, abs=1e-9)


def test_poisson_converges_at_the_optimal_rate():
    errors = []
    for cells in (4, 8):
        case = Poisson(cells)
        u, sigma = case.problem.solve(case.load).subfunctions[:2]
        errors.append([fd.errornorm(case.exact, u), fd.errornorm(fd.grad(case.exact), sigma)])
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parallel([1, 2])
def test_transport_and_its_residual_converge_at_the_optimal_rate():
    errors = []
    for cells in (8, 16):
        mesh = square(cells)
        (x, y), velocity = fd.SpatialCoordinate(mesh), affine_velocity(mesh, (1, 0.5, 0), (0.7, 0, -0.2))
        exact, transport = fd.sin(3 * x + 1) * fd.cos(2 * y), sr.dpg.Transport(mesh, velocity, 1.0, test_degree=4)
        load = transport.load(fd.dot(velocity, fd.grad(exact)) + exact, exact)
        u = transport.problem.solve(load)
        errors.append([fd.errornorm(exact, u.sub(0)), sr.dpg.residual_norm(transport.problem, load, u)])
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 2], abs=0.1)


def test_the_trial_to_test_shell_solves_the_riesz_problem():
    transport = tracer()
    system, dense = transport.problem.system, Dense.of(transport)
    block = np.random.default_rng(0).normal(size=(system.operator.size, 3))
    block[transport.problem.constraints.rows] = 0
    assert system.trial_to_test.mat.getType() == "python"
    tests = multiply(system.trial_to_test.mat, block)
    assert matrix(transport.test_norm) @ tests == pytest.approx(dense.form @ block, abs=1e-11)


@pytest.mark.parametrize(
    "solver",
    [pytest.param(None, marks=pytest.mark.parallel(3)), pytest.param(SOLVERS[2], marks=pytest.mark.parallel(2))],
)
def test_solutions_and_bounds_do_not_depend_on_the_ranks(solver):
    found = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        transport = tracer(6, comm, solver_parameters=solver)
        load = transport.inflow_loads([bump])
        answer = sr.refine(transport.problem, transport.inflow_loads(waves(9)), max_dim=4).space.solve(load)
        found.append([fd.norm(transport.problem.solve(load).sub(0)), fd.norm(answer.u.sub(0)), answer.error])
    assert found[0] == pytest.approx(found[1], rel=1e-6)
    assert found[0][0] == pytest.approx(found[1][0], rel=1e-9)


@pytest.mark.parallel(2)
def test_poisson_does_not_depend_on_the_ranks():
    cases = [Poisson(3, comm) for comm in (fd.COMM_WORLD, fd.COMM_SELF)]
    together, alone = (fd.norm(case.problem.solve(case.load).sub(1)) for case in cases)
    assert together == pytest.approx(alone, rel=1e-9)


@pytest.mark.parametrize(("guarantee", "slack"), [("exact", 1 + 1e-8), ("probabilistic", 3.5)])
def test_bounds_are_against_the_full_solution_and_not_the_whole_residual(guarantee, slack):
    transport = tracer()
    problem, dense = transport.problem, Dense.of(transport)
    result = sr.refine(problem, transport.inflow_loads(waves(60)), tol=0.2, guarantee=guarantee)
    assert result.status == "converged"
    load = transport.load(inflow=bump)
    answer, full = result.space.solve(load), dense.solve(load)
    error = dense.energy(values_of(answer.u) - full) / dense.energy(full)
    assert error <= answer.error <= slack * error
    rescued = result.space.solve(transport.inflow_loads([bump]), tol=1e-9, fallback=True)
    assert rescued.covered and values_of(rescued.u) == pytest.approx(full, abs=1e-9)


def test_readouts_transfers_and_other_families_work_on_a_test_space():
    transport = tracer()
    problem, loads = transport.problem, transport.inflow_loads(waves(6))
    spaces = [
        sr.refine(problem, loads, max_dim=4, candidates=family).space
        for family in (sr.candidates.Krylov(3), sr.candidates.Hats(2), sr.candidates.Modes(2), None)
    ]
    errors = [np.sum(sr.Space(problem, space, guarantee="exact").solve_many(loads).errors ** 2) for space in spaces]
    assert errors[-1] < min(errors[:-1]) and max(errors) < 6
    assert sr.safe_transfer(spaces[0], spaces[-1], transport.inflow_loads([bump]), margin="plain").accepted
    mean = fd.inner(1, fd.TestFunctions(problem.function_space)[0]) * fd.dx
    expected = fd.assemble(problem.solve(loads[:, :1]).sub(0) * fd.dx)
    assert spaces[0].readout(mean)(loads).values[0, 0] == pytest.approx(expected)


def test_the_inf_sup_constant_leaves_the_traces_out():
    transport = tracer()
    space = sr.refine(transport.problem, transport.inflow_loads(waves(3))).space
    volumes = [u.sub(0) for u in space.functions()]
    gram = [[fd.assemble(fd.inner(u, v) * fd.dx) for u in volumes] for v in volumes]
    assert space.inf_sup() == pytest.approx(np.linalg.eigvalsh(gram)[-1] ** -0.5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("traces", ["edgewise", "conforming"])
def test_a_saved_space_keeps_its_traces_and_its_test_space(traces, shared_path):
    transport = tracer(traces=traces)
    space = sr.refine(transport.problem, transport.inflow_loads(waves(5)), max_dim=3).space
    space.save(shared_path / "space.h5")
    assert readings(sr.load(shared_path / "space.h5", fd.COMM_SELF)) == pytest.approx(readings(space), rel=1e-9)


@pytest.mark.real_build
@pytest.mark.parallel([1, 2])
def test_a_file_of_format_version_2_still_opens():
    """It holds two responses of `tracer(2)`, which gave these readings before it was saved. Never regenerate it."""
    space = sr.load(ROOT / "tests/reduced/version-2.h5")
    assert readings(space) == pytest.approx([0.41938814959381, 0.44503109753575, 0.50188370870122], rel=1e-9)


def readings(space):
    y = fd.SpatialCoordinate(space.test_space.mesh())[1]
    answer = space.solve(fd.inner(y, fd.TestFunction(space.test_space)) * fd.ds(1))
    return [answer.error, fd.norm(answer.u.sub(0)), fd.assemble(answer.u.sub(1)("+") * y("+") * fd.dS)]


def test_a_warm_cache_saves_the_solves_and_tells_a_form_from_its_negative(tmp_path):
    transport = tracer()
    loads, bcs, found = transport.inflow_loads(waves(3)), transport.problem.system.forms.bcs, []
    for form in (transport.form, transport.form, -transport.form):
        problem = sr.Problem(form, bcs, geometry=sr.geometry.BrokenTest(transport.test_norm), cache=tmp_path)
        result = sr.refine(problem, loads)
        found.append((result.solves, result.space.solve_many(loads).array))
    assert found[0][0] > 0 == found[1][0]
    assert found[2][1] == pytest.approx(-found[0][1])


@pytest.mark.parallel([1, 2])
def test_bad_forms_and_norms_are_refused_by_cause():
    transport = tracer()
    form, bcs, tests = transport.form, transport.problem.system.forms.bcs, transport.problem.test_space
    v, w, good = fd.TestFunction(tests), fd.TrialFunction(tests), sr.geometry.BrokenTest(transport.test_norm)
    continuous = fd.FunctionSpace(transport.mesh, "CG", 3)
    mass = fd.inner(fd.TrialFunction(continuous), fd.TestFunction(continuous)) * fd.dx
    jumps = fd.inner(fd.jump(w), fd.jump(v)) * fd.dS
    for arguments, norm, cause in [
        ((mass,), mass, "test space is not broken"),
        ((form, bcs), mass, "test norm lives on another function space"),
        ((form, bcs), jumps, "test norm couples cells"),
        ((form, bcs), fd.inner(w.dx(0), v.dx(0)) * fd.dx, "not symmetric positive definite"),
        ((form,), transport.test_norm, "boundary conditions are missing"),
    ]:
        with pytest.raises(ValueError, match=cause):
            sr.Problem(*arguments, geometry=sr.geometry.BrokenTest(norm))
    with pytest.raises(ValueError, match="unless the geometry is"):
        sr.Problem(form, bcs)
    with pytest.raises(ValueError, match="no nullspace"):
        sr.Problem(form, geometry=good, nullspace=[fd.Function(transport.problem.function_space)])
    with pytest.raises(ValueError, match="a matrix has no cells"):
        sr.Problem.from_matrix(scipy.sparse.eye_array(3), geometry=good)
    with pytest.raises(ValueError, match="another function space"):
        transport.problem.solve(fd.Cofunction(transport.problem.function_space.dual()))
    transport.reaction.assign(1)
    with pytest.raises(ValueError, match="changed after"):
        transport.inflow_loads([bump])


@pytest.mark.parametrize("solver", SOLVERS[:2], ids=str)
def test_a_test_degree_that_is_too_low_is_refused(solver):
    with pytest.raises(ValueError, match="too low for the trial space"):
        Poisson(test_degree=1, solver_parameters=solver)
