import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner

import srfire as sr
from srfire.candidates import LocalSpectral

from ..diffusion import poisson, unit_load

BALANCED = {"ksp_type": "cg", "ksp_rtol": 1e-9, "pc_type": "python", "pc_python_type": "srfire.BalancedVCycle"}


def solved(problem, v, parameters, **appctx):
    forms, u = problem.system.forms, fd.Function(problem.function_space)
    variational = fd.LinearVariationalProblem(forms.form, unit_load(v), u, bcs=forms.bcs)
    solver = fd.LinearVariationalSolver(variational, solver_parameters=parameters, appctx=appctx)
    solver.solve()
    return u, solver


@pytest.mark.parametrize("mat_type", ["aij", "matfree"])
def test_it_is_the_balancing_formula_even_with_redundant_functions(mat_type):
    problem, v = poisson(fd.UnitSquareMesh(5, 5))
    block = np.random.default_rng(0).normal(size=(36, 3))
    functions = [problem.unknowns.wrap(column) for column in (*block.T, block[:, 0] - block[:, 1])]
    _, solver = solved(
        problem, v, BALANCED | {"balanced_pc_type": "jacobi", "mat_type": mat_type}, coarse_space=functions
    )
    block[problem.constraints.rows] = 0
    matrix = problem.operator.assembled()[:, :]
    coarse = block @ np.linalg.solve(block.T @ matrix @ block, block.T)
    rest = np.eye(36) - coarse @ matrix
    x, y = solver.snes.ksp.getOperators()[0].createVecs()
    x.array[:] = np.random.default_rng(1).normal(size=36)
    solver.snes.ksp.pc.apply(x, y)
    assert y.array == pytest.approx((coarse + rest @ np.diag(1 / matrix.diagonal()) @ rest.T) @ x.array)


@pytest.mark.parallel([1, 2])
def test_spectral_functions_repair_a_v_cycle_whose_coarse_meshes_miss_the_inclusions():
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 3)[-1]
    x, y = fd.SpatialCoordinate(mesh)
    inside = fd.real(fd.sin(19 * x) * fd.sin(23 * y)) > 0.6
    problem, v = poisson(
        mesh, 1, fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(inside, 1e5, 1))
    )
    functions = LocalSpectral(fd.UnitSquareMesh(4, 4)).functions(problem)
    _, plain = solved(problem, v, BALANCED | {"pc_type": "mg"})
    u, balanced = solved(problem, v, BALANCED, coarse_space=functions)
    assert balanced.snes.ksp.getIterationNumber() < plain.snes.ksp.getIterationNumber() / 2
    error = u - problem.solve(unit_load(v))
    assert abs(fd.assemble(inner(grad(error), grad(error)) * dx)) < 1e-14


def test_a_space_that_holds_the_solution_needs_one_iteration_and_none_is_an_error():
    problem, v = poisson(fd.UnitSquareMesh(5, 5))
    options = BALANCED | {"balanced_pc_type": "jacobi"}
    _, solver = solved(problem, v, options, coarse_space=sr.refine(problem, unit_load(v), 1e-10).space)
    assert solver.snes.ksp.getIterationNumber() == 1
    with pytest.raises(Exception) as caught:
        solved(problem, v, options)
    assert "coarse_space" in str(caught.value) + str(caught.value.__cause__)
