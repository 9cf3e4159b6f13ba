import firedrake as fd
import numpy as np
import pytest

import srfire as sr

from .cases import affine_velocity, bump, darcy_velocity, height, square, tracer


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("traces", ["edgewise", "conforming"])
def test_every_way_to_give_an_inflow_gives_the_same_load(traces):
    transport = tracer(traces=traces)
    y = fd.SpatialCoordinate(transport.mesh)[1]
    forms = transport.problem.read_loads([transport.load(inflow=y), transport.load(inflow=height)])
    assert transport.inflow_loads([height, height]).toarray() == pytest.approx(forms, abs=1e-14)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("traces", ["edgewise", "conforming"])
def test_a_bilinear_solution_is_exact_whichever_way_the_flow_goes(traces):
    for sign in (1, -1):
        transport = tracer(velocity=lambda m, s=sign: affine_velocity(m, (s, s, 0), (-2 * s, 0, -s)), traces=traces)
        x, y = fd.SpatialCoordinate(transport.mesh)
        stream = (1 + x) * (2 + y)
        u = transport.problem.solve(transport.load(inflow=stream))
        assert fd.errornorm(stream, u.sub(0)) < 1e-10


def test_walls_carry_no_unknowns():
    problem = tracer().problem
    assert len(problem.constraints.rows) == 3 * 4 * 2


@pytest.mark.parallel([1, 2])
def test_darcy_flow_conserves_mass_and_is_exact_across_layers():
    mesh = square(8)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    divergence = fd.Function(cells).interpolate(fd.div(darcy_velocity(mesh, contrast=8.0)))
    assert np.abs(divergence.dat.data_ro).max() < 1e-12
    layers = fd.Function(cells).interpolate(fd.conditional(fd.real(fd.SpatialCoordinate(mesh)[0]) < 0.5, 1, 1e-6))
    flow = sr.dpg.darcy_flow(layers, {1: 3, 2: 1})
    assert fd.assemble(flow.velocity[0] * fd.ds(2)) == pytest.approx(4 / (1 + 1e6), rel=1e-9)
    assert fd.assemble(flow.pressure * fd.dx) == pytest.approx(2.5, abs=1e-5)


def test_transported_responses_solve_their_inflows_once():
    transport = tracer()
    problem, family = transport.problem, sr.dpg.TransportedResponses(transport, height, 3, widths=[0.2])
    load = transport.inflow_loads([lambda points: np.exp(-12.5 * (points[:, 1] - 0.5) ** 2)])
    runs = [sr.refine(problem, load, 1e-8, candidates=family, selection=sr.Greedy()) for _ in range(2)]
    assert (runs[0].status, runs[0].space.dim, runs[0].solves - runs[1].solves) == ("converged", 1, 3)
    with pytest.raises(ValueError, match="another Transport"):
        sr.refine(tracer().problem, load, candidates=family)


@pytest.mark.parallel([1, 2])
def test_bad_input_is_refused_by_cause():
    transport = tracer()
    mesh, velocity = transport.mesh, transport.velocity
    steps = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
    for call, cause in [
        (lambda: sr.dpg.Transport(mesh, steps), "normal component jumps"),
        (lambda: sr.dpg.Transport(mesh, (1, 2, 3)), "must have shape"),
        (lambda: sr.dpg.Transport(square(), velocity), "another mesh"),
        (lambda: sr.dpg.Transport(mesh, velocity, traces="shared"), "'edgewise' or 'conforming'"),
        (lambda: transport.with_test_degree(1), "too low for the trial degree"),
        (lambda: transport.inflow_loads([bump, lambda points: points]), "inflow 1 must give one value"),
        (lambda: transport.problem.solve(transport.inflow_loads([lambda points: np.nan])), "not finite"),
        (lambda: sr.dpg.darcy_flow(steps[0] - 0.5, {1: 1}), "finite and positive"),
        (lambda: sr.dpg.darcy_flow(steps[0], {7: 1}), "markers"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
