"""The majorant against exact solutions, and against patch problems that Firedrake solves one at a time."""

from itertools import product

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dS, ds, dx, grad, inner

import srfire as sr
from srfire.certify import Majorant, factorized_enclosure

from .. import pdes
from ..diffusion import L_SHAPE_ENERGY, Layers, l_shape, l_shape_error, poisson, polar, refined, unit_load


def energy_norm(gradient):
    return np.sqrt(fd.assemble(inner(gradient, gradient) * dx(degree=14)).real)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("contrast", [1, 1e3, 1e6, 1e-6])
def test_it_is_sharp_and_never_below_the_error_at_any_contrast(contrast, degree):
    mesh, layers = refined(fd.UnitSquareMesh(8, 8), lambda x: 0.4 - x[1]), Layers(contrast)
    problem, v = poisson(mesh, degree, layers.coefficient(mesh))
    bound = Majorant(problem).bound(layers.load(v))
    error, relative = layers.error(problem.solve(layers.load(v)))
    assert error <= bound.upper <= 1.2 * error and relative <= bound.relative
    assert bound.quadrature == 0 and bound.lower == 0


def test_rough_coefficients_against_a_much_finer_solution():
    mesh = fd.UnitSquareMesh(6, 6)
    x, y = fd.SpatialCoordinate(mesh)
    k, phase = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.Constant(0)
    for seed in range(4):
        phase.assign(np.random.default_rng(seed).uniform(50, 100))
        k.interpolate(1e3 ** fd.sin(phase * (x + 7 * y**2)))
        problem, v = poisson(mesh, 1, k)
        u, reference = problem.solve(unit_load(v)), poisson(mesh, 4, k)
        better = reference[0].solve(unit_load(reference[1]))
        at_least = np.sqrt(fd.assemble(k * inner(grad(better - u), grad(better - u)) * dx).real)
        least, local = (Majorant(problem, local=local).bound(unit_load(v), u).upper for local in (False, True))
        assert at_least <= least <= local


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dimension", [2, 3])
def test_every_kind_of_term_at_once(dimension):
    mesh = fd.UnitSquareMesh(8, 8) if dimension == 2 else fd.UnitCubeMesh(4, 4, 4)
    space, x, normal = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    k = fd.Constant(np.diag([1.0, 3.0, 0.5][:dimension]) + 0.3)
    exact = 1 + x[1] + x[0] * (x[0] - 2 * x[1]) * (1 + x[dimension - 1])

    def a(u, v):
        return inner(k * grad(u), grad(v)) * dx + 2 * inner(u, v) * dx + 3 * inner(u, v) * ds(2)

    u, v = pdes.arguments(space)
    problem = sr.Problem(a(u, v), fd.DirichletBC(space, exact, 1))
    strong = inner(2 * exact - div(k * grad(exact)), v) * dx + inner(fd.dot(k * grad(exact), normal), v) * ds
    strong += 3 * inner(exact, v) * ds(2)
    solution = problem.solve(strong)
    error, size = (np.sqrt(fd.assemble(a(w, w)).real) for w in (exact - solution, exact))
    for load, local in product((strong, a(exact, v)), (True, False)):
        bound = Majorant(problem, local=local).bound(load, solution)
        assert error <= bound.upper <= 1.2 * error and error / size <= bound.relative


@pytest.mark.parallel([1, 2, 3])
def test_a_checkerboard_gets_the_least_raviart_thomas_field():
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    board = fd.conditional(fd.real((x - 0.5) * (y - 0.5)) > 0, 1e6, 1)
    k = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(board)
    (problem, v), source = poisson(mesh, 1, k), k * (x + y - 1)
    mixed = fd.Function(fd.FunctionSpace(mesh, "RT", 2) * fd.FunctionSpace(mesh, "DG", 1))
    (s, p), (t, q) = fd.TrialFunctions(mixed.function_space()), fd.TestFunctions(mixed.function_space())
    fd.solve((inner(s / k, t) + inner(p, div(t)) + inner(div(s), q)) * dx == inner(source, q) * dx, mixed)
    load = inner(source, v) * dx
    least = energy_norm((mixed.sub(0) + k * grad(problem.solve(load))) / fd.sqrt(k))
    assert Majorant(problem).bound(load).upper == pytest.approx(least, rel=1e-6)
    assert Majorant(problem, local=True).bound(load).upper > 30 * least
    assert Majorant(poisson(mesh, 1, Layers(1e6).coefficient(mesh))[0]).local


def test_it_equals_the_sum_of_firedrakes_own_patch_solves():
    mesh = refined(fd.UnitSquareMesh(2, 2), lambda x: 0.4 - x[0])
    k = Layers(30).coefficient(mesh)
    problem, v = poisson(mesh, 1, k)
    u, hat = problem.solve(unit_load(v)), fd.Function(problem.function_space)
    mixed = fd.FunctionSpace(mesh, "RT", 2) * fd.FunctionSpace(mesh, "DG", 1)
    (s, p), (t, q) = fd.TrialFunctions(mixed), fd.TestFunctions(mixed)
    matrix = fd.assemble((inner(s / k, t) + inner(p, div(t)) + inner(div(s), q)) * dx, mat_type="aij").petscmat[:, :]
    fluxes, potentials = (part.cell_node_map().values for part in mixed)
    flux = fd.Function(mixed[0])
    for vertex, unit in enumerate(np.eye(hat.dat.data.size)):
        hat.dat.data[:] = unit
        load = fd.assemble((inner(-hat * grad(u), t) + inner(hat - k * fd.dot(grad(u), grad(hat)), q)) * dx)
        cells, corner = np.nonzero(hat.cell_node_map().values == vertex)
        far_edges = fluxes[cells[:, None], 2 * corner[:, None] + [0, 1]]
        free = np.setdiff1d(fluxes[cells], far_edges)
        rows = np.concatenate([free, mixed[0].dim() + potentials[cells].ravel()])
        values = np.linalg.lstsq(matrix[np.ix_(rows, rows)], np.concatenate(load.dat.data_ro)[rows], rcond=1e-12)[0]
        flux.dat.data[free] += values[: len(free)]
    misfit = flux + k * grad(u)
    expected = fd.assemble(inner(inner(misfit / k, misfit), fd.TestFunction(k.function_space())) * dx)
    assert Majorant(problem).bound(unit_load(v)).indicators.dat.data_ro ** 2 == pytest.approx(expected.dat.data_ro)


@pytest.mark.parallel([1, 2])
def test_it_encloses_the_error_of_a_poor_function_from_a_coarser_mesh():
    coarse = l_shape(1)
    problem, v = poisson(refined(refined(coarse, lambda x: 1), lambda x: 1), 2)
    rough, w = poisson(coarse)
    poor = rough.solve(3 * unit_load(w))
    bound = Majorant(problem).bound(unit_load(v), poor)
    error = l_shape_error(poor) * np.sqrt(L_SHAPE_ENERGY)
    assert 0.999 * error < bound.lower <= error <= bound.upper < 1.001 * error
    with bound.indicators.dat.vec_ro as indicators:
        assert indicators.norm() == pytest.approx(bound.upper)


def test_oscillation_covers_data_that_the_mesh_cannot_see():
    for cells, unseen in ((2, True), (48, False)):
        problem, v = poisson(fd.UnitSquareMesh(cells, cells))
        x, y = fd.SpatialCoordinate(problem.function_space.mesh())
        exact = fd.sin(4 * np.pi * x) * fd.sin(4 * np.pi * y)
        load = inner(32 * np.pi**2 * exact, v) * dx
        u = problem.solve(load)
        bound, error = Majorant(problem).bound(load, u), energy_norm(grad(exact - u))
        assert error <= bound.upper and (unseen or bound.upper < 1.2 * error)
        assert (bound.oscillation > 0.5 * bound.upper) == unseen and bound.quadrature > 0


@pytest.mark.parallel([1, 2])
def test_a_sealed_domain():
    mesh = fd.UnitSquareMesh(8, 8)
    (u, v), x = pdes.arguments(fd.FunctionSpace(mesh, "CG", 1)), fd.SpatialCoordinate(mesh)[0]
    problem = sr.Problem(inner(grad(u), grad(v)) * dx, nullspace=fd.VectorSpaceBasis(constant=True, comm=mesh.comm))
    load = inner(2 * x - 1, v) * dx
    error = energy_norm(grad(x**2 / 2 - x**3 / 3 - problem.solve(load)))
    assert (
        error <= Majorant(problem, local=False).bound(load).upper <= Majorant(problem).bound(load).upper <= 1.2 * error
    )
    result = sr.refine(problem, load, tol=0.05, guarantee="majorant")
    assert result.status == "converged" and len(result.meshes) > 1
    with pytest.raises(ValueError, match="violates the nullspace"):
        Majorant(problem).bound(unit_load(v))


@pytest.mark.parallel([1, 2])
def test_two_sealed_parts_with_a_source_that_is_no_polynomial():
    points = [(x + shift, y) for shift in (0, 2) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    plex = fd.mesh.plex_from_cell_list(2, [(0, 1, 2), (0, 2, 3), (4, 5, 6), (4, 6, 7)], points, fd.COMM_WORLD)
    mesh = fd.Mesh(plex.refine().refine().refine())
    space, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)[0]
    left = fd.conditional(fd.real(x) < 1.5, 1, 0)
    nullspace = fd.VectorSpaceBasis([fd.Function(space).interpolate(part) for part in (left, 1 - left)])
    nullspace.orthonormalize()
    (u, v), local = pdes.arguments(space), x - 2 * (1 - left)
    majorant = Majorant(problem := sr.Problem(laplacian(u, v), nullspace=nullspace))
    exact = fd.exp(fd.cos(np.pi * local))
    load = inner(-div(grad(exact)), v) * dx(degree=14)
    solution = problem.solve(load)
    error, bound = energy_norm(grad(exact - solution)), majorant.bound(load, solution)
    assert error <= bound.upper <= 1.3 * error and bound.quadrature > 0
    with pytest.raises(ValueError, match="violates the nullspace"):
        majorant.bound(inner(fd.exp(x) * (2 * left - 1), v) * dx)


@pytest.mark.parametrize("term", ["source", "field", "flux"])
def test_data_between_all_quadrature_points_are_seen(term):
    """|u| >= F(w) / |w| for any w: min(x, 0.43), or for the field a tent across the datum."""
    mesh, side = fd.UnitSquareMesh(8, 8), 1e-3
    (u, v), (x, y) = pdes.arguments(fd.FunctionSpace(mesh, "CG", 1)), map(fd.real, fd.SpatialCoordinate(mesh))
    problem = sr.Problem(laplacian(u, v), pdes.zero_on(u.function_space(), 1))
    strip = fd.conditional(abs(x - 0.43) < side / 2, 1 / side, 0)
    chip = strip * fd.conditional(abs(y - 0.57) < side / 2, 1 / side, 0)
    load = {"source": inner(chip, v) * dx, "field": inner(chip, v.dx(0)) * dx, "flux": inner(strip, v) * ds(3)}[term]
    at_least = 0.5 / side if term == "field" else 0.43**0.5
    bound = Majorant(problem).bound(load, fd.Function(u.function_space()))
    assert at_least <= bound.upper < 100 * at_least and bound.quadrature < 0.03 * bound.upper


def test_a_strong_reaction_weighs_a_load_in_divergence_form():
    space = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1)
    (u, v), (x, y) = pdes.arguments(space), fd.SpatialCoordinate(space.mesh())
    c, exact = fd.Constant(1e6), fd.cos(np.pi * x) * fd.cos(np.pi * y)
    problem = sr.Problem(laplacian(u, v) + c * inner(u, v) * dx)
    load = inner((1 + c / (2 * np.pi**2)) * grad(exact), grad(v)) * dx(degree=10)
    rest = exact - (solution := problem.solve(load))
    error = np.sqrt(fd.assemble((inner(grad(rest), grad(rest)) + c * inner(rest, rest)) * dx(degree=10)).real)
    assert error <= Majorant(problem).bound(load, solution).upper <= 1.2 * error


@pytest.mark.real_build
def test_a_singular_gradient_is_bounded_and_a_source_outside_l2_is_refused():
    mesh = l_shape(3)
    (problem, v), (x, y), (radius, angle) = poisson(mesh), fd.SpatialCoordinate(mesh), polar(mesh)
    exact = (1 - x**2) * (1 - y**2) * radius ** (2 / 3) * fd.sin(2 * angle / 3)
    load = inner(grad(exact), grad(v)) * dx(degree=14)
    solution, majorant = problem.solve(load), Majorant(problem)
    error = energy_norm(grad(exact - solution))
    assert error <= majorant.bound(load, solution).upper <= 1.4 * error
    with pytest.raises(ValueError, match="square integrable"):
        majorant.bound(inner(1 / radius, v) * dx)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("local", [True, False])
def test_it_trusts_no_solve(monkeypatch, local):
    mesh, layers = fd.UnitSquareMesh(8, 8), Layers(1e3)
    problem, v = poisson(mesh, 1, layers.coefficient(mesh))
    error, respond = layers.error(problem.solve(layers.load(v)))[0], problem.geometry.respond
    # On several ranks the flux balances less well, and a solver as poor as the first is refused.
    share, worse = (0.7, 1.2) if mesh.comm.size == 1 else (0.85, 1.05)
    monkeypatch.setattr(problem.geometry, "respond", lambda *loads, **options: share * respond(*loads, **options))
    poor = problem.solve(layers.load(v))
    bound = Majorant(problem, local=local).bound(layers.load(v))
    assert worse * error < layers.error(poor)[0] <= bound.upper and bound.lower <= layers.error(poor)[0]
    monkeypatch.setattr(problem.geometry, "respond", lambda loads, **options: 0 * loads)
    with pytest.raises(ValueError, match="too ill-conditioned"):
        Majorant(problem, local=True).bound(layers.load(v))


def test_an_approximation_pays_for_boundary_values_that_are_slightly_off():
    space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    (u, v), x = pdes.arguments(space), fd.SpatialCoordinate(space.mesh())[0]
    majorant = Majorant(sr.Problem(laplacian(u, v), fd.DirichletBC(space, 3e7, (1, 2))))
    tilted = fd.Function(space).interpolate(3e7 + 2e-5 * fd.max_value(fd.real(4 * x - 3), 0))
    bound = majorant.bound(inner(fd.Constant(0), v) * dx, tilted)
    assert bound.lower <= 4.001e-5 and 3.999e-5 <= bound.upper <= 5e-5


def test_the_scales_of_the_mesh_the_coefficient_and_the_load_change_nothing():
    def relative(length, conductivity, strength):
        problem, v = poisson(fd.SquareMesh(4, 4, length), 1, fd.Constant(conductivity))
        return Majorant(problem).bound(inner(fd.Constant(strength), v) * dx).relative

    assert relative(1e4, 1e-15, 1e-9) == pytest.approx(relative(1, 1, 1), rel=1e-9)
    assert relative(1e-6, 1e9, 1e20) == pytest.approx(relative(1, 1, 1), rel=1e-9)
    assert relative(1, 1, 0) == 0


def test_the_factorized_enclosure_against_dense_algebra():
    random = np.random.default_rng(0)
    isometry, data = random.normal(size=(12, 7)), random.normal(size=12)
    whole, part = (c @ np.linalg.lstsq(c, data)[0] for c in (isometry, isometry[:, :3]))
    found = factorized_enclosure(np.linalg.norm(part), np.linalg.norm(data - part))
    assert found.lower < np.linalg.norm(whole) < found.upper
    assert factorized_enclosure(3, 1, defect=3).upper == 5
    with pytest.raises(ValueError, match="remainder"):
        factorized_enclosure(1, -1)


def laplacian(u, v, **options):
    return inner(grad(u), grad(v)) * dx(**options)


INVALID_FORMS = {
    "constant on each cell": lambda u, v, x: inner((1 + x[0]) * grad(u), grad(v)) * dx,
    "interior facet": lambda u, v, x: laplacian(u, v) + inner(fd.jump(grad(u)), fd.jump(grad(v))) * dS,
    "negative reaction": lambda u, v, x: laplacian(u, v) - inner(u, v) * dx,
    "first-order": lambda u, v, x: laplacian(u, v) + (inner(u.dx(0), v) + inner(u, v.dx(0))) * dx,
    "second derivatives": lambda u, v, x: laplacian(u, v) + inner(div(grad(u)), div(grad(v))) * dx,
    "on the boundary": lambda u, v, x: laplacian(u, v) + inner(grad(u), grad(v)) * ds,
    "mesh's cells": lambda u, v, x: inner(fd.CellDiameter(u.function_space().mesh()) * grad(u), grad(v)) * dx,
    "positive definite in every cell": lambda u, v, x: inner(u, v) * dx,
    "integrated exactly": lambda u, v, x: laplacian(u, v) + inner(u, v) * dx(degree=1),
}


@pytest.mark.parametrize("cause", INVALID_FORMS)
def test_a_form_for_which_it_is_not_valid_is_refused(cause):
    space = fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 2 if "second" in cause else 1)
    form = INVALID_FORMS[cause](*pdes.arguments(space), fd.SpatialCoordinate(space.mesh()))
    problem = sr.Problem(form, pdes.zero_on(space))
    with pytest.raises(ValueError, match=cause):
        Majorant(problem)


def test_other_elements_meshes_and_geometries_are_refused():
    square = fd.UnitSquareMesh(3, 3)
    nonconforming = fd.FunctionSpace(square, "CR", 1)
    problems = {
        "scalar Lagrange": pdes.elasticity(square).problem(),
        "CR": sr.Problem(laplacian(*pdes.arguments(nonconforming)), pdes.zero_on(nonconforming)),
        "quadrilateral": pdes.laplace(fd.UnitSquareMesh(3, 3, quadrilateral=True)).problem(),
        "curved or periodic": pdes.laplace(fd.PeriodicUnitSquareMesh(3, 3, direction="x")).problem(),
        "triangle or tetrahedron": pdes.laplace(fd.UnitIntervalMesh(3)).problem(),
        "only a matrix": sr.Problem.from_matrix(np.eye(2)),
        "no other geometry": pdes.laplace(square).problem(geometry=sr.geometry.RawResidual()),
    }
    for cause, problem in problems.items():
        with pytest.raises(ValueError, match=cause):
            Majorant(problem)


@pytest.mark.parallel([1, 2])
def test_dirichlet_data_must_be_the_spaces_own():
    space = fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
    form, (x, y) = laplacian(*pdes.arguments(space)), fd.SpatialCoordinate(space.mesh())
    curved, broken = [fd.DirichletBC(space, x**2, 3)], [fd.DirichletBC(space, 0, 1), fd.DirichletBC(space, 1, 3)]
    for bcs in (curved, broken):
        with pytest.raises(ValueError, match="Dirichlet data"):
            Majorant(sr.Problem(form, bcs))
    for data in (fd.Function(space).interpolate(x**2), fd.sin(np.pi * x) * fd.sin(np.pi * y)):
        majorant = Majorant(sr.Problem(form, fd.DirichletBC(space, data, "on_boundary")))
        assert majorant.bound(unit_load(form.arguments()[0])).upper > 0


@pytest.mark.real_build
def test_dirichlet_data_are_enclosed_and_an_offset_hides_nothing():
    mesh = l_shape(2)
    space, (x, y), (radius, angle) = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh), polar(mesh)
    form, corner = laplacian(*pdes.arguments(space)), radius ** (2 / 3) * fd.sin(2 * angle / 3)
    for data in (3e7 + x * y, abs(x - 0.25), fd.conditional(x < 0.5, x, 1 - x), (1 - x**2) * (1 - y**2) * corner):
        Majorant(sr.Problem(form, fd.DirichletBC(space, data, "on_boundary")))
    quartic = fd.FunctionSpace(mesh, "CG", 4)
    Majorant(sr.Problem(laplacian(*pdes.arguments(quartic)), fd.DirichletBC(quartic, (x + 2 * y) ** 4, "on_boundary")))
    for data in (fd.conditional(abs(x - 0.43) < 1e-6, 1, 0), fd.exp(-1e8 * (x - 0.43) ** 2), 3e7 + 1e-2 * x**3):
        with pytest.raises(ValueError, match="Dirichlet data"):
            Majorant(sr.Problem(form, fd.DirichletBC(space, data, "on_boundary")))


def test_dirichlet_conditions_inside_the_domain():
    square = fd.UnitSquareMesh(8, 8)
    middle = fd.conditional(abs(fd.SpatialCoordinate(square)[0] - 0.5) < 1e-9, 1, 0)
    mesh = fd.RelabeledMesh(square, [fd.Function(fd.FunctionSpace(square, "HDiv Trace", 0)).interpolate(middle)], [9])
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    form, load = laplacian(*pdes.arguments(space)), unit_load(fd.TestFunction(space))
    problem = sr.Problem(form, pdes.zero_on(space, 9))
    error = energy_norm(grad(abs(x - 0.5) * (1 - abs(x - 0.5)) / 2 - problem.solve(load)))
    assert error <= Majorant(problem).bound(load).upper <= 1.2 * error
    with pytest.raises(ValueError, match="Dirichlet data"):
        Majorant(sr.Problem(form, fd.DirichletBC(space, y**2, 9)))


def test_two_cells_that_meet_at_a_point_get_no_bound():
    points = [(0, 0), (1, -1), (1, 1), (-1, -1), (-1, 1)]
    mesh = fd.Mesh(fd.mesh.plex_from_cell_list(2, [(0, 1, 2), (0, 3, 4)], points, fd.COMM_WORLD))
    u, v = pdes.arguments(fd.FunctionSpace(mesh, "CG", 1))
    problem = sr.Problem(laplacian(u, v) + 1e-3 * inner(u, v) * dx)
    with pytest.raises(ValueError, match="meet only at a vertex"):
        Majorant(problem).bound(inner(fd.SpatialCoordinate(mesh)[0], v) * dx)


@pytest.mark.parallel([1, 2])
def test_bad_loads_and_approximations_are_refused():
    problem, v = poisson(fd.UnitSquareMesh(3, 3))
    majorant, load, space = Majorant(problem), unit_load(v), problem.function_space
    with pytest.raises(TypeError, match="must be a UFL form"):
        majorant.bound(fd.assemble(load))
    faults = {
        "not finite": (inner(fd.Constant(np.nan), v) * dx,),
        "interior facet": (inner(1, v("+")) * dS,),
        "linear form": (problem.system.forms.form,),
        "another function space": (unit_load(poisson(fd.UnitSquareMesh(3, 3))[1]),),
        "one load": ([load, load],),
        "Dirichlet values": (load, fd.Function(space).assign(1)),
        "degree at most 1": (load, fd.Function(fd.FunctionSpace(space.mesh(), "CG", 2))),
    }
    for cause, arguments in faults.items():
        with pytest.raises(ValueError, match=cause):
            majorant.bound(*arguments)
