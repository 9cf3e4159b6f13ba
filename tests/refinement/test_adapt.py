"""Refinement against the PDE's solution, on meshes that the majorant refines."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner

import srfire as sr
from srfire.candidates import AdaptiveMesh, CornerSingularities, HarmonicModes, Responses
from srfire.refinement import adapt

from .. import pdes
from ..diffusion import Layers, l_shape, l_shape_error, poisson, unit_load


def against_pde(problem, loads, tol, **options):
    return sr.refine(problem, loads, tol, guarantee="majorant", **options)


@pytest.mark.parametrize(("degree", "tol"), [(1, 0.05), (2, 0.004)])
def test_the_corner_gets_the_optimal_rate_and_a_true_bound(degree, tol):
    problem, v = poisson(l_shape(1), degree)
    result = against_pde(problem, unit_load(v), tol)
    solution = result.space.solve(unit_load(v))
    error = l_shape_error(solution.u)
    assert result.status == "converged" and result.space.dim == 1
    assert error <= result.error <= min(tol, 1.3 * error)
    assert solution.error == pytest.approx(result.error) and solution.guarantee == "majorant" and solution.covered
    unknowns, errors = np.log([(level.unknowns, level.error) for level in result.meshes[-4:]]).T
    assert np.polyfit(unknowns, errors, 1)[0] < -0.45 * degree  # uniform refinement gives 1/3


@pytest.mark.parallel([1, 2, 3])
def test_accepted_functions_survive_refinement_exactly():
    mesh, layers = fd.UnitSquareMesh(4, 4), Layers(1e6)
    problem, v = poisson(mesh, 1, layers.coefficient(mesh))
    coarse = against_pde(problem, layers.load(v), 0.4).space
    fine = sr.enrich(coarse, layers.load(v), tol=0.15)
    assert fine.function_space.dim() > coarse.function_space.dim() and fine.dim == coarse.dim + 1
    points = np.random.default_rng(0).uniform(size=(50, 2))
    old, new = (fd.PointEvaluator(s.function_space.mesh(), points).evaluate(s.functions()[0]) for s in (coarse, fine))
    assert new == pytest.approx(old, rel=1e-10, abs=1e-12)
    solution = fine.solve(layers.load(v))
    assert layers.error(solution.u)[1] <= solution.error <= 0.15
    assert sr.enrich(fine, layers.load(v)) is fine


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("max_cells", [0, 200])
def test_an_unreachable_tolerance_ends_with_the_best_space_and_says_why(max_cells):
    problem, v = poisson(l_shape(1))
    result = against_pde(problem, unit_load(v), 1e-6, max_cells=max_cells)
    assert result.status == "mesh_limit" and result.meshes[-1].cells <= max(max_cells, 24)
    assert (result.space.problem is problem) == (max_cells == 0)
    solution = result.space.solve(unit_load(v), fallback=True)
    assert not solution.covered and solution.guarantee == "majorant"
    assert l_shape_error(solution.u) <= result.error == pytest.approx(result.meshes[-1].error)


def test_a_budget_is_named_as_the_reason():
    problem, v = poisson(l_shape(1))
    result = against_pde(problem, unit_load(v), 0.2, max_dim=12, candidates=AdaptiveMesh())
    assert result.status == "budget" and 0 < result.space.dim <= 12
    assert 0.2 < l_shape_error(result.space.solve(unit_load(v)).u) <= result.error


def test_the_mesh_stops_where_its_cells_would_lose_their_digits(monkeypatch):
    monkeypatch.setattr(adapt, "_SMALLEST_CELL", 0.02)
    problem, v = poisson(l_shape(1), 2)
    result = against_pde(problem, unit_load(v), 1e-6)
    assert result.status == "mesh_limit" and result.meshes[-1].cells < 1000


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("own_mesh", [True, False])
def test_h_p_and_c_compete_under_the_majorant(own_mesh):
    problem, v = poisson(l_shape(1 if own_mesh else 3), 2)
    candidates = [AdaptiveMesh(None if own_mesh else l_shape()), CornerSingularities()]
    result = against_pde(problem, unit_load(v), 0.05, candidates=candidates)
    error = l_shape_error(result.space.solve(unit_load(v)).u)
    assert result.status == "converged" and error <= result.error <= 0.05
    assert {name for cycle in result.history for name in cycle.families} >= {"p", "corners"}
    for cycle in result.history:
        assert cycle.predicted_gain == pytest.approx(cycle.realised_gain, rel=1e-10)


def test_a_generator_may_reuse_a_constant_and_a_weight_of_zero_leaves_a_load_out():
    problem, v = poisson(fd.UnitSquareMesh(4, 4))
    x, shift = fd.SpatialCoordinate(problem.function_space.mesh())[0], fd.Constant(0)

    def loads():
        for value in (0.0, 1.0, np.nan):
            shift.assign(value)
            yield inner(x - shift, v) * dx

    result = against_pde(problem, loads(), 0.2, weights=[1, 1, 0])
    assert result.status == "converged" and result.space.dim == 2 == len(result.errors)


@pytest.mark.parallel([1, 2])
def test_boundary_data_solver_settings_and_candidates_follow_the_mesh():
    mesh = fd.UnitSquareMesh(3, 3)
    mesh.coordinates.dat.data[:, 0] *= 2  # which the mesh's DMPlex does not see
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    (u, v), exact = pdes.arguments(space), 1 + y + x**2 * y
    options = {"solver_parameters": {"ksp_type": "cg", "pc_type": "jacobi"}, "mat_type": "aij"}
    problem = sr.Problem(inner(grad(u), grad(v)) * dx, fd.DirichletBC(space, exact, 1), **options)
    load, candidates = inner(grad(exact), grad(v)) * dx, [x**2 * y, HarmonicModes(2, 1 + x), Responses(cost=100)]
    result = against_pde(problem, load, 0.1, candidates=candidates)
    solution = result.space.solve(load)
    x, y = fd.SpatialCoordinate(solution.u.function_space().mesh())
    error, size = (fd.norm(grad(1 + y + x**2 * y - part)) for part in (solution.u, 0))
    assert result.status == "converged" and abs(error / size) <= result.error
    assert len(result.meshes) > 1 and "functions" in result.history[0].families
    assert not result.space.problem.system.direct and size**2 == pytest.approx(32 / 9 + 2 + 16 / 3 + 32 / 5)


def test_a_saved_space_keeps_its_mesh_and_names_the_guarantee_that_is_left(tmp_path):
    problem, v = poisson(l_shape(1))
    space = against_pde(problem, unit_load(v), 0.2).space
    space.save(tmp_path / "space.h5")
    loaded = sr.load(tmp_path / "space.h5")
    solution = loaded.solve(unit_load(fd.TestFunction(loaded.function_space)))
    assert solution.guarantee == "exact"
    assert l_shape_error(solution.u) == pytest.approx(l_shape_error(space.solve(unit_load(v)).u))
    again, w = poisson(loaded.function_space.mesh())
    restored = sr.Space(again, loaded, guarantee="majorant")
    assert restored.solve(unit_load(w)).error == pytest.approx(space.solve(unit_load(v)).error)
    assert sr.enrich(restored, unit_load(w), tol=0.1).solve(unit_load(w)).error <= 0.1
    assert sr.Space(space.problem, space).solve(unit_load(v)).guarantee == "probabilistic"


def test_data_in_mixed_and_real_spaces_follow_the_mesh_and_a_macro_element_is_refused():
    mesh = fd.UnitSquareMesh(4, 4)
    problem, v = poisson(mesh)
    mixed = fd.Function(fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0))
    mixed.sub(1).assign(1)
    ones = [fd.split(mixed)[1], fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)]
    result = against_pde(problem, [inner(one, v) * dx for one in ones], 0.3)
    assert len(result.meshes) > 1 and result.errors == pytest.approx(result.space.solve(unit_load(v)).error)
    with pytest.raises(ValueError, match="not one polynomial"):
        result.space.solve(inner(fd.Function(fd.FunctionSpace(mesh, "CG", 1, variant="iso")), v) * dx)


def test_a_source_narrower_than_any_cell_is_found():
    def bump(mesh):
        x = fd.SpatialCoordinate(mesh) - fd.Constant([0.43, 0.57])
        return fd.exp(-fd.dot(x, x) / (2 * 0.01**2))

    problem, v = poisson(fd.UnitSquareMesh(4, 4))
    load = inner(-fd.div(grad(bump(problem.function_space.mesh()))), v) * dx
    solution = against_pde(problem, load, 0.3).space.solve(load)
    slope = grad(bump(solution.u.function_space().mesh()) - solution.u)
    assert np.sqrt(abs(fd.assemble(inner(slope, slope) * dx(degree=20))) / np.pi) <= solution.error <= 0.3


def test_the_mesh_goes_to_a_heater_that_no_quadrature_point_meets():
    problem, v = poisson(fd.UnitSquareMesh(8, 8), 2)
    x, y = map(fd.real, fd.SpatialCoordinate(problem.function_space.mesh()))
    chip = fd.conditional(fd.And(abs(x - 0.43) < 0.002, abs(y - 0.57) < 0.002), 0.004**-2, 0)
    result = against_pde(problem, inner(chip, v) * dx, 0.05)
    waves = np.pi * np.arange(1, 2001)
    across, up = (np.sin(waves * at) * np.sinc(waves * 0.002 / np.pi) for at in (0.43, 0.57))
    energy = np.sum(4 * np.outer(across, up) ** 2 / (waves[:, None] ** 2 + waves**2))
    u = result.space.solve(inner(chip, v) * dx).u
    error = np.sqrt(1 - fd.assemble(inner(grad(u), grad(u)) * dx).real / energy)  # by Galerkin orthogonality
    assert result.status == "converged" and error <= result.error <= 1.5 * error and result.meshes[-1].cells < 1000


def test_bad_input():
    problem, v = poisson(l_shape(1))
    with pytest.raises(ValueError, match="needs guarantee='majorant'"):
        sr.refine(problem, unit_load(v), max_cells=100)
    with pytest.raises(ValueError, match="max_cells must be at least 0"):
        against_pde(problem, unit_load(v), 0.1, max_cells=-1)
    with pytest.raises(ValueError, match="no loads"):
        against_pde(problem, [], 0.1)
    with pytest.raises(TypeError, match="load 0 must be a UFL form"):
        against_pde(problem, sr.point_loads(problem.function_space, [(-0.5, 0.5)]), 0.1)
    case = pdes.elasticity(fd.UnitSquareMesh(2, 2))
    with pytest.raises(ValueError, match="scalar Lagrange"):
        against_pde(case.problem(), inner(fd.Constant([1, 0]), case.form.arguments()[0]) * dx, 0.1)
