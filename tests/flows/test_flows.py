"""Tracing and characteristic coordinates, against first integrals in closed form."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest

import srfire as sr
from srfire.candidates import HarmonicModes, Profiles, harmonic_coordinates
from srfire.fem.sampling import Sampler, node_coordinates, periods
from srfire.flows import characteristics, flow_map
from suites.models.domains import L_SHAPE, triangulate

from .. import pdes
from ..diffusion import poisson


@cache
def square():
    return fd.FunctionSpace(pdes.square(cells=16), "CG", 1)


def places(space):
    return node_coordinates(space)[: space.dof_dset.size].T


def worst(space, values):
    return max(space.comm.allgather(np.abs(values).max(initial=0)))


def eddy(x, y):
    swirl = 60 * np.exp(-40 * ((x - 0.5) ** 2 + (y - 0.52) ** 2))
    return 1 + swirl * (y - 0.52), -swirl * (x - 0.5)


def field(formula):
    return lambda points: np.column_stack(np.broadcast_arrays(*formula(*points.T), points[:, 0])[:-1])


@pytest.mark.parallel([1, 2])
def test_the_coordinate_converges_at_second_order_and_knows_its_error():
    space, errors = square(), []
    x, y = places(space)
    first, _ = fd.SpatialCoordinate(space.mesh())
    velocity = fd.as_vector([1, 3 * first * (1 - first) * (1 - 2 * first)])
    for labels in (17, 33, 65, None):
        found = characteristics(space, velocity, labels)
        errors.append(worst(space, found.labels[0].dat.data_ro - (y - 1.5 * (x * (1 - x)) ** 2)))
        assert 0.5 * errors[-1] - 1e-7 <= found.error <= errors[-1] + 1e-7 and found.inflow == (0, 0)
    assert -np.polyfit(np.log([16, 32, 64]), np.log(errors[:3]), 1)[0] == pytest.approx(2, abs=0.2)
    assert errors[-1] < 1e-6


def wavy(x, y):
    """It keeps its nearest value outside the square, as a velocity on a mesh does, and so has kinks there."""
    x, y = np.clip(x, 0, 1), np.clip(y, 0, 1)
    return 1 + 0.3 * np.cos(2 * np.pi * y), 0.55 * np.sin(2 * np.pi * x)


def wavy_stream(x, y):
    inside = np.clip(y, 0, 1)
    return inside + 1.3 * (y - inside) + (0.3 * np.sin(2 * np.pi * inside) + 0.55 * np.cos(2 * np.pi * x)) / (2 * np.pi)


@pytest.mark.parametrize("labels, tol", [(241, 1e-4), (241, 1e-5), (None, 1e-4), (None, 1e-6), (None, 1e-8)])
def test_the_coordinates_error_follows_the_tolerance_across_kinks(labels, tol):
    label = characteristics(square(), field(wavy), labels, tol=tol).labels[0].dat.data_ro.real
    between_labels = 2e-5 if labels else 1e-9
    assert np.abs(wavy_stream(0, label) - wavy_stream(*places(square()))).max() < 3 * tol + between_labels


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-9])
def test_the_flow_maps_error_follows_the_tolerance_across_a_jump(tol):
    velocity, (x, y) = field(lambda x, y: (1, np.where(x > 0.5, 1, 0))), np.linspace([0, 0], [0.45, 0.3], 200).T
    ends = flow_map(square().mesh(), velocity, np.column_stack([x, y]), 0.55, tol=tol)
    assert np.abs(ends[:, 1] - (y + x + 0.05)).max() < 8 * tol


@pytest.mark.parallel(2)
def test_the_coordinate_does_not_depend_on_the_ranks():
    sums = []
    for space in (square(), fd.FunctionSpace(pdes.square(fd.COMM_SELF, 16), "CG", 1)):
        found = characteristics(space, field(lambda x, y: (1, np.sin(5 * x + y))), 17)
        sums.append([found.error, space.comm.allreduce(np.sum(found.labels[0].dat.data_ro.real ** 2))])
    assert sums[0] == pytest.approx(sums[1], rel=1e-9)


def test_a_flow_may_enter_by_any_face_and_turn_back():
    space = fd.FunctionSpace(fd.RectangleMesh(12, 12, 2.0, 1.0), "CG", 1)
    x, y = places(space)
    found = characteristics(space, field(lambda x, y: (0.5 * np.cos(5 * y), -1)), None)
    assert found.inflow == (1, 1)
    assert found.labels[0].dat.data_ro == pytest.approx(x + 0.1 * (np.sin(5 * y) - np.sin(5)), abs=1e-5)

    def stream(x, y):
        """A uniform flow after a twist about the centre, so its streamlines bend into an S."""
        offset = x - 0.5, y - 0.5
        angle = 2 * np.exp(-20 * (offset[0] ** 2 + offset[1] ** 2))
        return 0.5 + np.sin(angle) * offset[0] + np.cos(angle) * offset[1]

    velocity = field(lambda x, y: (stream(x, y + 1e-20j).imag * 1e20, -stream(x + 1e-20j, y).imag * 1e20))
    assert velocity(np.array([[0.5, 0.5]]))[0, 0] < 0
    label = characteristics(square(), velocity).labels[0].dat.data_ro.real
    assert stream(0, label) == pytest.approx(stream(*places(square())), abs=3e-3)


@pytest.mark.parallel([1, 2])
def test_walls_without_slip_and_three_dimensions():
    space = square()
    x, y = places(space)
    found = characteristics(space, field(lambda x, y: (y * (1 - y), 0)), 9)
    assert found.labels[0].dat.data_ro == pytest.approx(y, abs=1e-8)
    assert found.distance.dat.data_ro == pytest.approx(x, abs=1e-8)
    cube = fd.FunctionSpace(fd.UnitCubeMesh(3, 3, 3), "CG", 1)
    x, y, z = places(cube)
    labels = characteristics(cube, field(lambda x, y, z: (1, 0.3, x)), 13).labels
    assert np.array([f.dat.data_ro for f in labels]) == pytest.approx(np.array([y - 0.3 * x, z - x**2 / 2]), abs=5e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.real_build
def test_a_discontinuous_flow_round_a_corner_keeps_its_stream_function():
    mesh = triangulate(L_SHAPE, 3, fd.COMM_WORLD, "crossed")
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v = pdes.arguments(space)
    rim = fd.conditional(x < -0.999, (y + 1) / 2, fd.conditional(y > 0, y, 0))
    problem = sr.Problem(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, fd.DirichletBC(space, rim, "on_boundary"))
    stream = problem.solve(fd.Cofunction(space.dual()))
    found = characteristics(space, fd.as_vector([stream.dx(1), -stream.dx(0)]), 33, tol=1e-6)
    inside = ~np.isin(np.arange(space.dof_dset.size), space.boundary_nodes("on_boundary"))
    errors = (found.labels[0].dat.data_ro + 1) / 2 - stream.dat.data_ro
    assert worst(space, errors[inside]) < 0.02 and worst(space, errors) < 0.15


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "formula, message",
    [
        (lambda x, y: (0.52 - y, x - 0.52), "recirculates"),
        (eddy, "recirculates"),
        (lambda x, y: ((x - 0.5) ** 2, 0), "stagnates"),
        (lambda x, y: (x - 0.3, 0), "stagnates"),
        (lambda x, y: (0, 0), "stagnates"),
        (lambda x, y: (0.53 - x, 0), "does not come from the inflow face"),
        (lambda x, y: (1, np.where(x > 0.9, np.inf, 0)), "not finite"),
    ],
)
def test_a_flow_without_inflow_labels_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        characteristics(square(), field(formula), 17, tol=1e-4)


def test_bad_arguments_are_refused():
    space = square()
    for arguments, options, error, message in [
        ((space, (1, 0, 0)), {}, ValueError, "shape"),
        ((space, "wind"), {}, TypeError, "velocity"),
        ((space, lambda points: points[:, 0]), {}, ValueError, "has shape"),
        ((space, (1, 0), 5000), {}, ValueError, "stations"),
        ((space, (1, 0)), {"inflow": (2, 0)}, ValueError, "inflow must"),
        ((space.mesh(), (1, 0)), {}, TypeError, "function space"),
        ((space * space, (1, 0)), {}, ValueError, "scalar Lagrange"),
        ((fd.FunctionSpace(fd.PeriodicUnitSquareMesh(3, 3), "CG", 1), (1, 0)), {}, ValueError, "periodic"),
        ((space, fd.SpatialCoordinate(pdes.square())), {}, ValueError, "another mesh"),
    ]:
        with pytest.raises(error, match=message):
            characteristics(*arguments, **options)


@pytest.mark.parallel([1, 2])
def test_the_flow_map_rotates_and_inverts():
    mesh = square().mesh()
    x, y = fd.SpatialCoordinate(mesh)
    points = 0.5 + np.random.default_rng(mesh.comm.rank).uniform(-0.3, 0.3, (20 * mesh.comm.rank + 3, 2))
    turned = flow_map(mesh, fd.as_vector([0.5 - y, x - 0.5]), points, 2.0, tol=1e-10)
    assert (turned - 0.5) @ [1, 1j] == pytest.approx((points - 0.5) @ [1, 1j] * np.exp(2j), abs=1e-8)
    assert flow_map(mesh, field(lambda x, y: (0.5 - y, x - 0.5)), turned, -2.0) == pytest.approx(points, abs=1e-5)
    with pytest.raises(ValueError, match="no progress"):
        flow_map(mesh, field(lambda x, y: (np.where(x > 0.5, -1, 1), 0)), points, 1.0)


@pytest.mark.parallel([1, 2])
def test_a_sampler_wraps_only_the_periodic_axis():
    mesh = fd.PeriodicRectangleMesh(6, 4, 3.0, 1.0, direction="x", quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    assert periods(mesh) == pytest.approx([3, 0])
    assert Sampler(x * y, mesh, "it")(np.array([[0.2, 0.3], [3.2, 0.3], [-1, 2]])) == pytest.approx([0.06, 0.06, 2])


@pytest.mark.parallel([1, 2])
def test_profiles_are_their_formula():
    problem, _ = poisson(square().mesh())
    x, y = fd.SpatialCoordinate(square().mesh())
    block = Profiles(y - x * x, [0.2, 0.5, 40], [0.1, 0.3], [1, x]).functions(problem)
    x, y = places(square())
    expected = x * np.exp(-((y - x * x - 0.5) ** 2) / 0.02)
    expected[problem.constraints.rows] = 0
    assert block.shape[1] == 12 and block[:, 8] == pytest.approx(expected, abs=1e-10) and not block[:, 4:6].any()
    with pytest.raises(ValueError, match="widths"):
        Profiles(y, [0.2], [0])


@pytest.mark.parallel([1, 2])
def test_dyadic_harmonic_coordinates_interpolate_the_resistance():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(32), "CG", 1)
    (x,), (position,) = places(space), fd.SpatialCoordinate(space.mesh())
    permeability = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0)).interpolate(1 / (1 + 6 * position))
    knots = np.linspace(0, 1, 5)
    expected = np.interp(x, knots, (knots + 3 * knots**2) / 4)
    assert harmonic_coordinates(space, permeability, 2)[0].dat.data_ro == pytest.approx(expected)
    problem, _ = poisson(space.mesh(), coefficient=permeability)
    assert HarmonicModes(1, depth=2).functions(problem)[:, 0] == pytest.approx(np.sin(np.pi * expected))
    with pytest.raises(ValueError, match="limited to 21"):
        harmonic_coordinates(space, permeability, 40)
