from fractions import Fraction

import firedrake as fd
import numpy as np
import pytest

import srfire as sr

from .cases import affine_velocity, bump, height, square, tracer


def flow(*rows):
    return lambda mesh: affine_velocity(mesh, *rows)


@pytest.mark.parametrize("seed", range(3))
def test_majorants_lie_above_a_richer_dual_norm_for_any_function(seed):
    random = np.random.default_rng(seed)
    transport = tracer(traces="conforming", reaction=random.uniform(0, 2))
    richer, source = transport.with_test_degree(4), random.normal()
    values = random.normal(size=transport.problem.operator.size)
    values[transport.problem.constraints.rows] = 0
    u = transport.problem.unknowns.wrap(values)
    resolved = sr.dpg.residual_norm(richer.problem, richer.load(source, bump), u)
    plain, sharper = (sr.dpg.graph_majorant(transport, u, source, bump, degree=degree) for degree in (1, 5))
    assert plain.residual.lower <= resolved <= sharper.residual.upper <= plain.residual.upper
    assert sharper.residual.upper < 1.01 * resolved
    along = sr.dpg.characteristic_majorant(transport, u, source, bump)
    assert resolved <= along.value < 1.1 * resolved and along.area_defect < 1e-8


def test_the_floating_point_enclosure_holds_the_rational_value():
    velocity, reaction, source, value, end = 3.0, 0.5, 1000.125, 1000.0, 2000.25
    mesh = fd.UnitIntervalMesh(1)
    transport = sr.dpg.Transport(mesh, [velocity], reaction, degree=0, test_degree=2, traces="conforming")
    u = fd.Function(transport.problem.function_space)
    u.sub(0).assign(value)
    u.sub(1).interpolate(end * fd.SpatialCoordinate(mesh)[0])
    found = sr.dpg.graph_majorant(transport, u, source)
    lines = [(source - velocity * end, -reaction * end), (-value, end)]
    exact = sum(Fraction(a) ** 2 + Fraction(a) * Fraction(b) + Fraction(b) ** 2 / 3 for a, b in lines)
    assert Fraction(found.value - found.rounding) ** 2 <= exact <= Fraction(found.residual.upper) ** 2
    assert found.rounding < 1e-11 * found.value


@pytest.mark.parallel([1, 2])
def test_the_l2_bound_holds_against_the_exact_solution_on_any_ranks():
    found = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        transport = tracer(6, comm, velocity=flow((1, 1, 0), (2, 0, -1)), traces="conforming")
        x, y = fd.SpatialCoordinate(transport.mesh)
        exact = fd.sin(2 * (1 + x) * (2 - y))
        u = transport.problem.solve(transport.load(inflow=exact))
        bound = sr.dpg.graph_majorant(transport, u, inflow=exact, degree=3)
        error = fd.errornorm(exact, u.sub(0))
        assert error <= bound.error.upper < 2 * error and bound.inflow_error > 0 and not bound.is_estimate
        as_profile = sr.dpg.graph_majorant(transport, u, inflow=lambda p: np.sin(2 * (1 + p[:, 0]) * (2 - p[:, 1])))
        assert as_profile.is_estimate and as_profile.inflow_error <= bound.inflow_error < 1.2 * as_profile.inflow_error
        found.append([bound.error.upper, sr.dpg.characteristic_majorant(transport, u, inflow=exact).value])
    assert found[0] == pytest.approx(found[1])


def test_the_two_liftings_coincide_where_the_flow_follows_the_mesh():
    transport = tracer(velocity=flow((0, 0, 0), (-2, 0, 0)), reaction=1.0, traces="conforming")
    u = transport.problem.solve(transport.load(1.0, lambda points: points[:, 0] ** 2))
    data = transport, u, 1.0, lambda points: points[:, 0] ** 2
    assert sr.dpg.characteristic_majorant(*data).value == pytest.approx(sr.dpg.graph_majorant(*data).value)


def test_tubes_cover_a_cell_with_a_saddle():
    transport = tracer(3, velocity=flow((-0.45, 1, 0), (0.6, 0, -1)), reaction=1.0, traces="conforming")
    u = fd.Function(transport.problem.function_space)
    defects = [sr.dpg.characteristic_majorant(transport, u, order=order).area_defect for order in (10, 40)]
    assert defects[1] < defects[0] / 10 < 1e-3


def test_edgewise_traces_are_refused_because_their_majorant_diverges():
    transport = tracer()
    u = transport.problem.solve(transport.load(inflow=bump))
    squares = [sr.dpg.characteristic_majorant(transport, u, inflow=bump, order=2**k).value ** 2 for k in (3, 4, 5)]
    steps = np.diff(squares)
    assert steps[0] > 0.1 * squares[0] and steps[1] == pytest.approx(steps[0], rel=0.1)
    with pytest.raises(ValueError, match="no lifting"):
        sr.dpg.graph_majorant(transport, u, inflow=bump)


def test_broken_assumptions_are_refused():
    transport = tracer(traces="conforming")
    u, x = fd.Function(transport.problem.function_space), fd.SpatialCoordinate(transport.mesh)[0]
    with pytest.raises(ValueError, match="source is not a polynomial in each cell, and may be unbounded"):
        sr.dpg.graph_majorant(transport, u, 1 / x)
    with pytest.raises(ValueError, match="zero on an inflow"):
        sr.dpg.graph_majorant(transport, u.copy(deepcopy=True).assign(1))
    spreading = tracer(velocity=flow((1, 1, 0), (1, 0, 0)), traces="conforming")
    with pytest.raises(ValueError, match="without divergence"):
        sr.dpg.characteristic_majorant(spreading, fd.Function(spreading.problem.function_space))


@pytest.mark.parallel([1, 2])
def test_the_explicit_constant_is_sharp_for_a_uniform_flow_and_below_the_discrete_one():
    uniform = sr.dpg.transport_inf_sup(tracer(velocity=flow((0.25, 0, 0), (0.1, 0, 0))))
    assert (uniform.residence_time, uniform.constant) == pytest.approx((4, 1 / np.hypot(1, 8 / np.pi)))
    # x' = 1 + x takes log 2 to cross, and the flow's divergence lets the norm grow by sqrt(2).
    spreading = sr.dpg.transport_inf_sup(tracer(velocity=flow((1, 1, 0), (0, 0, 0))))
    assert (spreading.residence_time, spreading.growth) == pytest.approx((np.log(2), np.sqrt(2)))


def test_the_explicit_constant_is_nearly_attained():
    transport = tracer(8, velocity=flow((0.25, 0, 0), (0, 0, 0)))
    explicit, discrete = sr.dpg.transport_inf_sup(transport), sr.dpg.PhysicalSchur(transport.problem)
    assert explicit.constant == pytest.approx(np.sqrt(discrete.coercivity), rel=0.01)


def test_no_particle_outstays_the_bound_in_darcy_flow():
    transport = tracer(6)
    ages = transport.problem.solve(transport.load(source=1.0)).sub(1)
    outflow = fd.assemble(ages * transport.velocity[0] * fd.ds(2)) / fd.assemble(transport.velocity[0] * fd.ds(2))
    assert outflow.real < ages.dat.data_ro.real.max() < sr.dpg.transport_inf_sup(transport).residence_time < 20


@pytest.mark.parallel([1, 2])
def test_stagnation_and_closed_streamlines_get_an_abstention():
    saddle = tracer(3, velocity=flow((-0.5, 1, 0), (0.5, 0, -1)), reaction=1.0, traces="conforming")
    bound = sr.dpg.graph_majorant(saddle, fd.Function(saddle.problem.function_space), inflow=height)
    assert bound.error.abstained and bound.inf_sup.reason == "the flow stagnates" and np.isfinite(bound.residual.upper)
    ring = fd.PeriodicUnitSquareMesh(4, 4, direction="x", quadrilateral=True)
    circling = sr.dpg.Transport(ring, (1, 0), 1.0, trace_degree=1, test_degree=3)
    assert sr.dpg.transport_inf_sup(circling).reason == "streamlines may be closed"
    mesh = square()
    mesh.coordinates.dat.data[:, 0] *= 1 + mesh.coordinates.dat.data[:, 1]
    skewed = sr.dpg.Transport(mesh, affine_velocity(mesh, (1, 0, 0), (0, 0, 0)), trace_degree=1, test_degree=3)
    assert "affine cells" in sr.dpg.transport_inf_sup(skewed).reason
