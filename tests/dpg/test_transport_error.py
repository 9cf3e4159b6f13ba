"""The L2 bound of transport: flows along the mesh, and data that no quadrature sees."""

import firedrake as fd
import numpy as np
import pytest

import srfire as sr

from .cases import affine_velocity, square, tracer

pytestmark = pytest.mark.real_build


def uniform(cells=4, comm=fd.COMM_WORLD):
    transport = tracer(cells, comm, velocity=lambda m: affine_velocity(m, (1, 0, 0), (0, 0, 0)), traces="conforming")
    return transport, fd.Function(transport.problem.function_space), fd.SpatialCoordinate(transport.mesh)


@pytest.mark.parametrize("quadrilateral", [False, True])
@pytest.mark.parametrize("slope", [0, 1e-9, 1e-3, 1])
def test_the_bound_falls_with_the_error_whether_or_not_the_flow_follows_the_edges(quadrilateral, slope):
    for cells in (8, 16):
        mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=quadrilateral)
        x, y = fd.SpatialCoordinate(mesh)
        exact = fd.exp(-(((y - fd.Constant(slope) * x - 0.33) / 0.2) ** 2))
        transport = sr.dpg.Transport(mesh, (1, slope), test_degree=3, traces="conforming")
        u = transport.problem.solve(transport.load(inflow=exact))
        error = fd.assemble((u.sub(0) - exact) ** 2 * fd.dx(degree=12)) ** 0.5
        assert error <= sr.dpg.graph_majorant(transport, u, inflow=exact).error.upper < 2 * error


@pytest.mark.parallel([1, 2])
def test_a_narrow_source_and_a_narrow_inflow_are_seen():
    (transport, zero, (x, y)), width = uniform(), 1e-3
    source = fd.conditional(fd.And(abs(x - 0.3) < width / 2, abs(y - 0.61) < width / 2), 1.0, 0.0)
    found = sr.dpg.graph_majorant(transport, zero, source)
    assert found.value == 0 and width <= found.oscillation <= found.residual.upper < 1.1 * width
    assert np.sqrt(width**3 * (0.7 - width / 6)) <= found.error.upper < width
    found = sr.dpg.graph_majorant(transport, zero, inflow=fd.conditional(abs(y - 0.61) < width / 2, 1.0, 0.0))
    assert np.sqrt(width) <= found.error.upper < 1.1 * np.sqrt(width) and not found.is_estimate


def test_a_smooth_source_is_enclosed():
    transport, _, (x, _) = uniform()
    source = 3 * fd.cos(3 * x)
    u = transport.problem.solve(transport.load(source))
    found, error = sr.dpg.graph_majorant(transport, u, source), fd.errornorm(fd.sin(3 * x), u.sub(0), degree_rise=4)
    assert found.oscillation > 0 and error <= found.error.upper < 2 * error


@pytest.mark.parallel([1, 2])
def test_a_coefficient_may_jump_along_the_mesh_but_not_inside_a_cell():
    mesh, (centre, width) = square(10), map(fd.Constant, (0.0, 0.0))
    y = fd.SpatialCoordinate(mesh)[1]

    def with_band(*place):
        centre.assign(place[0]), width.assign(place[1])
        band = fd.conditional(abs(y - centre) < width, 1.0, 0.0)
        velocity, options = fd.as_vector([1 - 0.75 * band, 0]), {"trace_degree": 1, "test_degree": 3}
        transport = sr.dpg.Transport(mesh, velocity, -band / 8, traces="conforming", **options)
        return transport, fd.Function(transport.problem.function_space), band

    aligned = sr.dpg.graph_majorant(*with_band(0.5, 0.2))
    assert aligned.value == pytest.approx(np.sqrt(0.4)) and aligned.oscillation < 1e-6
    assert (aligned.inf_sup.residence_time, aligned.inf_sup.growth) == pytest.approx((4, np.exp(0.5)))
    transport, zero, _ = with_band(0.4321, 1e-6)
    assert "velocity is not a polynomial" in sr.dpg.transport_inf_sup(transport).reason
    for certificate in (sr.dpg.graph_majorant, sr.dpg.characteristic_majorant):
        with pytest.raises(ValueError, match="velocity is not a polynomial"):
            certificate(transport, zero)


def test_a_jump_in_a_slow_layer_is_not_hidden_by_a_fast_one():
    mesh = square()
    x, y = fd.SpatialCoordinate(mesh)
    speeds = fd.conditional(y < 0.5, 1e12, fd.conditional(x < 0.5, 2, 1))
    velocity = fd.Function(fd.VectorFunctionSpace(mesh, "DQ", 0)).interpolate(fd.as_vector([speeds, 0]))
    assert not sr.dpg.residence._is_conservative(sr.dpg.polynomials.AffineCells(mesh), velocity, 0)


def test_an_iterative_problem_factorizes_no_lifting_and_gets_the_same_bound(monkeypatch):
    bounds = []
    for parameters in (None, {"ksp_type": "cg"}):
        transport = tracer(6, traces="conforming", solver_parameters=parameters)
        inflow = fd.cos(3 * fd.SpatialCoordinate(transport.mesh)[1])
        u = transport.problem.solve(transport.load(inflow=inflow))
        bounds.append(sr.dpg.graph_majorant(transport, u, inflow=inflow).error.upper)
        monkeypatch.setattr(sr.dpg.lifting, "cholesky", None)
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-3)
