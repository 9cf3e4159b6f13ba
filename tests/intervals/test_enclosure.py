"""Enclosures against NumPy at dense points, and against integrals that are known in closed form."""

import operator
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
import scipy.special
import ufl

from srfire.fem.values import on_cells
from srfire.intervals import Interval, NotEnclosed, enclose
from srfire.intervals.elementary import Elementary

MESHES = {
    "interval": lambda: fd.UnitIntervalMesh(3),
    "triangle": lambda: fd.UnitSquareMesh(3, 2),
    "tetrahedron": lambda: fd.UnitCubeMesh(1, 1, 2),
    "quadrilateral": lambda: fd.UnitSquareMesh(2, 3, quadrilateral=True),
    "hexahedron": lambda: fd.UnitCubeMesh(2, 1, 1, hexahedral=True),
}
NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sqrt", "sign")},
    **{"ln": np.log, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2},
    **{"erf": scipy.special.erf, "max_value": np.maximum, "min_value": np.minimum, "conditional": np.where},
    **{"And": operator.and_, "Or": operator.or_, "Not": operator.invert, "lt": operator.lt, "ge": operator.ge},
    **{f"bessel_{kind.upper()}": getattr(scipy.special, f"{kind}v") for kind in "jyik"},
)
# Each takes a library and two operands, and is defined for all of them.
STEPS = [
    *[lambda m, a, b: a + b, lambda m, a, b: a * b, lambda m, a, b: a - 2 * b] * 3,
    lambda m, a, b: a / (0.3 + b**2),
    lambda m, a, b: a**3,
    lambda m, a, b: (1.5 + m.sin(a)) ** m.cos(b),
    lambda m, a, b: m.exp(-4 * a * a),
    lambda m, a, b: m.sin(5 * a) + m.cos(3 * b),
    lambda m, a, b: m.tan(m.sin(a)),
    lambda m, a, b: m.sinh(m.atan(a)) + m.cosh(m.erf(2 * b)),
    lambda m, a, b: m.tanh(20 * a),
    lambda m, a, b: m.sqrt(abs(a)),
    lambda m, a, b: m.ln(0.1 + a**2) + (1 + b**2) ** -1.3,
    lambda m, a, b: m.asin(m.sin(a)) - m.acos(0.9 * m.cos(b)),
    lambda m, a, b: m.atan2(a - 0.21, b - 0.33),
    lambda m, a, b: m.max_value(a, b) + m.min_value(a, 0.2) * m.sign(b - 0.13),
    lambda m, a, b: m.conditional(m.And(m.lt(a, 0.31), m.Not(m.ge(b, 0.17))), a, 1 + b),
    lambda m, a, b: m.conditional(m.Or(m.lt(a * a + b * b, 0.2), m.ge(a, 0.7)), 3, b),
    lambda m, a, b: m.bessel_J(1, 3 * a) + m.bessel_I(2, m.sin(b)),
    lambda m, a, b: m.bessel_Y(0, 1 + a * a) + m.bessel_K(1, 0.5 + b * b),
]


def random_expression(seed, library, x):
    random = np.random.default_rng(seed)

    def grow(depth):
        if depth == 0:
            return sum(float(random.normal()) * axis for axis in x) + float(random.uniform(-1, 1))
        return STEPS[random.integers(len(STEPS))](library, grow(depth - 1), grow(random.integers(depth)))

    return grow(1 + seed % 3)


def dense_points(mesh, count=400):
    """The same random reference points in every cell, and their places [axis, cell, point]."""
    dimension, random = mesh.topological_dimension, np.random.default_rng(1)
    corners = on_cells(mesh.coordinates).real.reshape(mesh.cell_set.size, -1, dimension)
    if mesh.ufl_cell().is_simplex:
        weights = random.dirichlet(np.ones(dimension + 1), count)
        return weights[:, 1:], (weights @ corners).transpose(2, 0, 1)
    points = random.uniform(size=(count, dimension))
    weights = np.array([np.where(corner, points, 1 - points).prod(axis=1) for corner in np.ndindex(*[2] * dimension)])
    return points, (weights.T @ corners).transpose(2, 0, 1)


def total(enclosure, mesh):
    return np.sqrt(mesh.comm.allreduce((enclosure.norms() ** 2).sum()))


def boundary(mesh):
    space = fd.FunctionSpace(mesh, "HDiv Trace", 0)
    marker = fd.Function(space)
    fd.DirichletBC(space, 1, "on_boundary").apply(marker)
    return on_cells(marker) != 0


@pytest.mark.real_build
@pytest.mark.parametrize("cell", MESHES)
def test_random_expressions_stay_within_their_ranges(cell):
    mesh = MESHES[cell]()
    if cell in ("quadrilateral", "hexahedron"):
        mesh.coordinates.dat.data[:, 0] *= 1 + mesh.coordinates.dat.data_ro[:, 1] / 2
    places, first = dense_points(mesh)[1], 100 * list(MESHES).index(cell)
    for seed in range(first, first + 16):
        values = random_expression(seed, NUMPY, places)
        expression = random_expression(seed, ufl, fd.SpatialCoordinate(mesh))
        ranges = enclose(expression, mesh, order=1 + seed % 4, max_pieces=150).ranges()
        assert np.all(ranges.lower <= values.min(axis=1)) and np.all(values.max(axis=1) <= ranges.upper), seed


@pytest.mark.real_build
@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_random_expressions_stay_within_the_remainders_of_their_models(cell):
    mesh, sharpest = MESHES[cell](), 0
    mesh.coordinates.dat.data[:] *= 0.1
    points, places = dense_points(mesh)
    for seed in range(40):
        values, order = random_expression(seed, NUMPY, places), 1 + seed % 5
        found = enclose(random_expression(seed, ufl, fd.SpatialCoordinate(mesh)), mesh, order=order, max_pieces=0)
        # On a simplex that was never split, the projection is the model and the remainder is uniform.
        misfit = np.abs(found.project(order, points)[0][:, 0] - values).max(axis=1) - 1e-12 * np.abs(values).max()
        assert np.all(misfit <= found.remainders(2)), seed
        sharpest = max(sharpest, (misfit / (found.remainders(2) + 1e-300)).max())
    assert sharpest > 0.9


@pytest.mark.parametrize("name", ["exp", "ln", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"])
def test_taylor_coefficients_against_cauchys_formula(name):
    circle = 0.2 * np.exp(2j * np.pi * np.arange(64) / 64)
    expected = (np.fft.fft(getattr(NUMPY, name)(0.45 + circle)).real / 64 / 0.2 ** np.arange(64))[:7]
    with np.errstate(all="ignore"):
        thin, wide = (Elementary(name).series(Interval.of(0.45).widened(radius), 6) for radius in (0, 0.1))
    assert [c.middle for c in thin] == pytest.approx(expected, abs=1e-10)
    assert all(c.lower < value < c.upper for c, value in zip(wide, expected, strict=True))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cell", MESHES)
def test_a_small_box_is_cut_out(cell):
    mesh, side = MESHES[cell](), 1e-4
    inside = [abs(fd.real(x) - 0.37 - i / 10) < side / 2 for i, x in enumerate(fd.SpatialCoordinate(mesh))]
    box = fd.conditional(inside[0] if len(inside) == 1 else fd.And(inside[0], fd.And(inside[1], inside[-1])), 1, 0)
    exact = side ** (mesh.topological_dimension / 2)
    found = enclose(box, mesh, order=1, rtol=1e-3, max_pieces=30_000)
    assert found.converged and exact <= total(found, mesh) <= 1.002 * exact


def test_a_jump_along_a_line_of_the_mesh_is_decided():
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = map(fd.real, fd.SpatialCoordinate(mesh))
    ranges = enclose(fd.conditional(fd.And(x < 0.5, y >= 0.25), 2, 1), mesh, max_pieces=0).ranges()
    assert np.array_equal(ranges.lower, ranges.upper) and (ranges.lower == 2).sum() == 12
    on_left = enclose(fd.conditional(fd.eq(x, 0), 1, 0), mesh, boundary(mesh))
    assert total(on_left, mesh) == pytest.approx(1, rel=1e-6)


def test_the_work_is_limited_and_the_bound_is_still_true():
    mesh = fd.UnitSquareMesh(2, 2)
    x, y = map(fd.real, fd.SpatialCoordinate(mesh))
    disc, exact = fd.conditional((x - 0.4) ** 2 + (y - 0.3) ** 2 < 0.01**2, 1, 0), 0.01 * np.sqrt(np.pi)
    rough, fine = (enclose(disc, mesh, order=2, rtol=0.05, max_pieces=limit) for limit in (100, 20_000))
    assert not rough.converged and fine.converged
    assert exact <= total(fine, mesh) <= 1.01 * exact < total(rough, mesh)


@pytest.mark.real_build
def test_singularities_that_are_square_integrable():
    mesh, secant = fd.UnitSquareMesh(2, 2), 2 * np.arcsinh(1)  # the integral of 1 / r over the unit square
    x, y = fd.SpatialCoordinate(mesh)
    quarters = [(a, b) for a in (0.43, 0.57) for b in (0.3, 0.7)]
    known = [
        ((x**2 + y**2) ** -0.25, secant),
        (2 * fd.grad(fd.sqrt(fd.sqrt(x**2 + y**2))), secant),
        (
            ((x - 0.43) ** 2 + (y - 0.3) ** 2) ** -0.25,
            sum(a * np.arcsinh(b / a) + b * np.arcsinh(a / b) for a, b in quarters),
        ),
        (x**-0.25, 2),
        (abs(x - 0.3) ** -0.25, 2 * (0.3**0.5 + 0.7**0.5)),
        (fd.ln(1 - y), 2),
    ]
    for expression, square in known:
        assert square <= total(enclose(expression, mesh, rtol=1e-2, max_pieces=20_000), mesh) ** 2 <= 1.03 * square
    assert total(enclose(1 / fd.sqrt(x**2 + y**2), mesh, max_pieces=2000), mesh) == np.inf
    assert np.isnan(total(enclose(fd.ln(x - 0.6), mesh, max_pieces=0), mesh))


@pytest.mark.real_build
def test_a_branch_is_bounded_by_its_own_condition():
    mesh, radius = fd.UnitSquareMesh(2, 2), fd.Constant(0.2)
    x, y = fd.SpatialCoordinate(mesh)
    square = (x - 0.4) ** 2 + (y - 0.3) ** 2
    bumps = [
        fd.conditional(square < radius**2, fd.exp(-1 / (1 - square / radius**2)), 0),
        fd.conditional(fd.sqrt(square) >= radius, 0, fd.exp(1 / ((fd.sqrt(square) / radius) ** 2 - 1))),
    ]
    exact = 0.2 * np.sqrt(np.pi * scipy.special.expn(2, 2))
    for bump in bumps:
        assert exact <= total(enclose(bump, mesh, rtol=1e-2), mesh) <= 1.02 * exact


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_functions_derivatives_and_normals_against_firedrakes_quadrature(cell):
    mesh = MESHES[cell]()
    x, normal = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    mixed = fd.Function(
        fd.FunctionSpace(mesh, "RT" if cell == "triangle" else "RTCF", 1) * fd.FunctionSpace(mesh, "CG", 2)
    )
    for part in mixed.subfunctions:
        part.dat.data[:] = np.random.default_rng(0).normal(size=part.dat.data.shape)
    flow, f = fd.split(mixed)
    vector = fd.sym(fd.grad(fd.grad(f))) * x + fd.div(flow) * fd.perp(flow) * fd.exp(x[0])
    for expression, where, measure in ((vector, None, fd.dx), (fd.dot(fd.grad(f), normal), boundary(mesh), fd.ds)):
        exact = np.sqrt(fd.assemble(fd.inner(expression, expression) * measure(degree=12)).real)
        assert exact <= total(enclose(expression, mesh, where, rtol=1e-5), mesh) <= 1.0001 * exact


@pytest.mark.parametrize("cell", MESHES)
def test_the_boundary_of_every_kind_of_cell(cell):
    mesh = MESHES[cell]()
    mesh.coordinates.dat.data[:] *= 2
    dimension, count = mesh.topological_dimension, 2 * mesh.topological_dimension
    sides = np.ones((mesh.cell_set.size, dimension + 1 if mesh.ufl_cell().is_simplex else count), bool)
    height = fd.dot(fd.SpatialCoordinate(mesh) - fd.Constant([1] * dimension), fd.FacetNormal(mesh))
    on_boundary = fd.conditional(fd.real(height) > 1 - 1e-9, 1, 0)
    assert total(enclose(on_boundary, mesh, sides), mesh) ** 2 == pytest.approx(dimension * 2**dimension, rel=1e-6)


@pytest.mark.parametrize(("family", "degree"), [("HDiv Trace", 0), ("HDiv Trace", 2), ("CG", 7)])
def test_traces_and_high_degrees(family, degree):
    mesh = MESHES["triangle"]()
    f, (x, _) = fd.Function(fd.FunctionSpace(mesh, family, degree)), fd.SpatialCoordinate(mesh)
    f.dat.data[:] = np.random.default_rng(0).normal(size=f.dat.data.shape)
    exact = np.sqrt(fd.assemble(fd.inner(f * fd.exp(x), f * fd.exp(x)) * fd.ds(degree=24)).real)
    assert exact <= total(enclose(f * fd.exp(x), mesh, boundary(mesh), rtol=1e-7), mesh) <= (1 + 1e-6) * exact


def test_a_constant_may_be_an_interval_and_a_value_may_be_complex():
    mesh, rate = fd.UnitIntervalMesh(4), fd.Constant(7.0)
    (x,) = fd.SpatialCoordinate(mesh)
    ranges = enclose(fd.exp(rate * x), mesh, constants={rate: (-1, 2)}).ranges()
    assert np.exp(-1) - 1e-9 < ranges.lower.min() <= np.exp(-1) and np.exp(2) <= ranges.upper.max() < np.exp(2) + 1e-9
    wave = enclose(fd.exp(3j * x) / (1 + 1j), mesh, rtol=1e-8)
    assert total(wave, mesh) == pytest.approx(0.5**0.5)
    points, places = dense_points(mesh)
    assert wave.project(4, points)[0][:, 0] == pytest.approx(np.exp(3j * places[0]) / (1 + 1j), abs=1e-5)


def test_what_has_no_enclosure_is_named():
    mesh = fd.UnitSquareMesh(2, 2)
    (x, _), space = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 1)
    refused = {
        "CellAvg": fd.cell_avg(x),
        "Restricted": x("+"),
        "FacetNormal inside": fd.FacetNormal(mesh),
        "test or trial": fd.TestFunction(space),
        "Interpolate": fd.interpolate(x, space) + 1,
        "another mesh": fd.SpatialCoordinate(fd.UnitSquareMesh(2, 2)),
        "not one polynomial": fd.Function(fd.FunctionSpace(mesh, "CG", 1, variant="iso")),
        "BesselJ of an order": fd.bessel_J(0.5, x),
        "Sin of a complex": fd.sin(1j * x),
    }
    for cause, expression in refused.items():
        with pytest.raises(NotEnclosed, match=cause):
            enclose(expression, mesh)
    with pytest.raises(ValueError, match="where must have the shape"):
        enclose(x, mesh, np.ones(3))
