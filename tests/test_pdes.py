"""The whole path, from form to saved space, on each kind of space."""

import firedrake as fd
import numpy as np
import pytest

import srfire as sr
from srfire.candidates import Bubbles, Hats, Modes

from . import pdes

every_pde = pytest.mark.parametrize("name", pdes.BUILDERS)


@every_pde
def test_bounds_lie_above_the_true_errors_and_near_them(name):
    case = pdes.case(name)
    loads, unseen = case.loads(60), case.loads(4, seed=1, width=0.1)
    result = sr.refine(case.problem(), loads, tol=0.05)
    assert result.status == "converged"
    assert result.space.guarantee == ("exact" if name == "dg" else "probabilistic")
    batch = result.space.solve_many(loads)
    assert batch.covered.all()
    assert result.error == pytest.approx(batch.errors.max()) and result.error <= 0.05
    for load in loads[:2] + unseen:
        solution = result.space.solve(load)
        error = case.error(load, solution.u)
        assert error <= solution.error <= 3.5 * error + 1e-10


@every_pde
def test_a_tolerance_of_1e_10_is_reached(name):
    case = pdes.case(name)
    loads = case.loads(5)
    result = sr.refine(case.problem(), loads, tol=1e-10)
    assert (result.status, result.space.dim) == ("converged", 5)
    solution = result.space.solve(loads[3])
    assert solution.covered and case.error(loads[3], solution.u) <= solution.error
    assert fd.errornorm(case.reference(loads[3]), solution.u) <= 1e-9 * fd.norm(solution.u)


@every_pde
def test_mesh_families_compete_and_their_gains_are_true(name):
    case = pdes.case(name)
    (load,) = case.loads(1)
    result = sr.refine(case.problem(), [load], tol=0, max_dim=25, candidates=[Modes(4), Hats(2), Bubbles(2, 1)])
    error = case.error(load, result.space.solve(load).u)
    assert error == pytest.approx(result.residual, rel=1e-6)
    assert error < 0.9 * result.initial_residual


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", [name for name in pdes.BUILDERS if name not in ("interval", "quadratic")])
@pytest.mark.parametrize("candidates", [None, [Modes(3), Hats(2)]], ids=["responses", "mesh families"])
def test_ranks_agree_with_a_serial_run(name, candidates):
    def summary(case):
        result = sr.refine(case.problem(), case.loads(50), tol=0.1, max_dim=20, candidates=candidates)
        solution = result.space.solve(case.loads(1, seed=2)[0])
        history = [(cycle.dimension, cycle.residual, cycle.alpha) for cycle in result.history]
        return result.status, [result.error, solution.error, fd.norm(solution.u), *np.ravel(history)]

    (status, numbers), (serial_status, serial_numbers) = summary(pdes.case(name)), summary(pdes.case(name, serial=True))
    assert status == serial_status
    assert numbers == pytest.approx(serial_numbers, rel=1e-5)


@pytest.mark.parallel(3)
@pytest.mark.parametrize("guarantee", ["probabilistic", "exact"])
def test_a_rank_may_own_no_cells(guarantee, shared_path):
    case = pdes.heat(fd.UnitSquareMesh(1, 1), degree=3)
    assert 0 in case.space.comm.allgather(case.space.mesh().cell_set.size)
    loads = case.loads(50)
    candidates = [Hats(1), Modes(2), sr.candidates.HarmonicModes(2), sr.candidates.Responses(cost=3)]
    result = sr.refine(case.problem(), loads, tol=1e-8, candidates=candidates, guarantee=guarantee)
    solution = result.space.solve(loads[0], fallback=True)
    assert result.status == "converged" and case.error(loads[0], solution.u) <= solution.error
    readings = result.space.readout(sr.point_loads(case.space, [(0.3, 0.4)]))(loads[:1])
    assert readings.values[0, 0] == pytest.approx(
        fd.PointEvaluator(case.space.mesh(), [(0.3, 0.4)]).evaluate(solution.u)[0]
    )
    result.space.save(shared_path / "space.h5")
    loaded = sr.load(shared_path / "space.h5")
    (again,) = pdes.heat(loaded.function_space.mesh(), degree=3).loads(1)
    assert fd.norm(loaded.solve(again).u) == pytest.approx(fd.norm(solution.u))


@pytest.mark.parametrize("degree", [1, 2])
def test_reduced_solutions_converge_to_an_exact_solution_at_the_optimal_rate(degree):
    errors = []
    for cells in (8, 16):
        mesh = pdes.square(cells=cells)
        x, y = fd.SpatialCoordinate(mesh)
        exact, case = fd.sin(3 * x) * fd.exp(y), pdes.laplace(mesh, degree)
        load = fd.inner(8 * exact, fd.TestFunction(case.space)) * fd.dx
        problem = sr.Problem(case.form, bcs=fd.DirichletBC(case.space, exact, "on_boundary"))
        errors.append(fd.errornorm(exact, sr.refine(problem, [load], tol=1e-9).space.solve(load).u, "H1"))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree, abs=0.1)
