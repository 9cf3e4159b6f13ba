import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner

import srfire as sr
from srfire import geometry
from srfire.candidates import Hats, Krylov, Modes, OutflowLayers, PlaneWaves, WindowedWaves

from .. import pdes
from ..geometry.dense import draw, least_residuals, operator

IDEAL = geometry.Ideal()


def spanned(problem, family, count):
    """The whole family as a space, which must have `count` functions."""
    loads = np.random.default_rng(0).normal(size=(problem.unknowns.local_size, 1))
    space = sr.refine(problem, loads, tol=0, candidates=[family], selection=sr.Greedy()).space
    assert space.dim == count
    return lambda function: space.assess([function], loads).rank == 0


def nodes(mesh):
    return mesh.coordinates.dat.data_ro.real.T


@pytest.mark.parallel([1, 2])
def test_plane_waves_have_the_wavenumber_in_physical_units():
    mesh = fd.RectangleMesh(10, 8, 3.0, 2.0, originX=1.0)
    (x, y), case = nodes(mesh), pdes.magnetic(mesh)
    holds = spanned(sr.Problem(case.form, geometry=IDEAL, is_complex=True), PlaneWaves([2, 3], 4), 8)
    assert holds(np.exp(-3j * y)) and holds(1j * np.exp(2j * x)) and not holds(np.exp(2j * (0.6 * x + 0.8 * y)))
    holds = spanned(case.problem(geometry=IDEAL), PlaneWaves(2, [(3, 4)]), 1)
    assert holds(np.sin(np.pi * (x - 1) / 4) * np.exp(2j * (0.6 * x + 0.8 * y)))


def test_a_real_problem_gets_cosines_and_sines_in_each_window():
    case = pdes.case("stirred")
    (x, y), problem = nodes(case.space.mesh()), case.problem(geometry=IDEAL)
    holds = spanned(problem, WindowedWaves(7, [(1, 0), (-1, 0)], windows=2), 8)
    window = np.sin(1.5 * np.pi * x) * (x < 2 / 3) * np.sin(1.5 * np.pi * (y - 1 / 3)) * (y > 1 / 3)
    assert holds(window * np.cos(7 * x + 1)) and not holds(window * np.cos(7 * y))


def test_directions_spread_over_the_sphere():
    case = pdes.laplace(fd.UnitCubeMesh(6, 6, 6))
    x, y, z = nodes(case.space.mesh())
    wave = np.prod(np.sin(np.pi * np.array([x, y, z])), axis=0) * np.cos(4 * (2 * x - y + 2 * z) / 3)
    assert (
        sr.refine(case.problem(), case.dense() @ wave, tol=0.01, candidates=[PlaneWaves(4, 50)]).status == "converged"
    )


@pytest.mark.parametrize("speed", [1, -1])
def test_one_outflow_layer_solves_the_one_dimensional_problem(speed):
    space = fd.FunctionSpace(fd.IntervalMesh(400, 2.0), "CG", 1)
    u, v = pdes.arguments(space)
    form = (0.05 * inner(grad(u), grad(v)) + fd.Constant(speed) * inner(u.dx(0), v)) * dx
    problem, options = sr.Problem(form, pdes.zero_on(space), geometry=IDEAL), {"max_dim": 1, "guarantee": "exact"}
    errors = [
        sr.refine(problem, inner(1, v) * dx, candidates=[family], **options).error
        for family in (OutflowLayers([speed], 0.05), OutflowLayers([-speed], 0.05), Modes(20))
    ]
    assert errors[0] < 1e-3 < 0.3 < min(errors[1:])


def test_layers_stand_at_every_outflow_face_and_survive_a_tiny_diffusion():
    case = pdes.case("stirred")
    x, y = nodes(case.space.mesh())
    holds = spanned(case.problem(geometry=IDEAL), OutflowLayers((1, -2), 1e-9, modes=2, widths=[1]), 4)
    assert holds(x * (x < 1) * np.cos(np.pi * y)) and holds((1 - y) * (y > 0) * np.sin(np.pi * x / 2))


@pytest.mark.parametrize("dtype", [float, complex])
def test_krylov_candidates_give_the_gmres_residual(dtype):
    matrix, (loads,) = operator(dtype), draw(dtype, 1, 2)
    problem = sr.Problem.from_matrix(matrix, geometry=geometry.RawResidual())
    result = sr.refine(problem, loads, tol=0, candidates=[Krylov(5)], guarantee="exact")
    powers = np.hstack([np.linalg.matrix_power(matrix, k) @ loads for k in range(5)])
    assert result.errors == pytest.approx(least_residuals(np.eye(len(matrix)), matrix, powers, loads))
    assert result.solves == 0


@pytest.mark.parallel([1, 2])
def test_a_streamed_audit_of_a_wide_pool_matches_an_explicit_one(monkeypatch):
    case = pdes.case("magnetic")
    problem, loads = case.problem(geometry=geometry.RawResidual()), case.loads(2)
    candidates = [Modes(6), Modes(3), Hats(2), WindowedWaves(9, 12, 2), PlaneWaves(5, 8)]
    options = {
        "tol": 0,
        "candidates": candidates,
        "selection": sr.Bulk(0.5, screen=None),
        "marking": 1,
        "max_cycles": 3,
    }
    explicit = sr.refine(problem, loads, **options)
    monkeypatch.setattr("srfire.refinement.audit._LARGEST_HELD", 10)
    streamed = sr.refine(problem, loads, **options)
    assert (streamed.status, len(streamed.history)) == ("budget", 3)
    assert streamed.history[0].alpha == pytest.approx(explicit.history[0].alpha, rel=1e-2)
    assert streamed.history[0].alpha <= explicit.history[0].alpha + 1e-9
    assert all(
        cycle.theta >= 0.5 and abs(cycle.predicted_gain - cycle.realised_gain) < 1e-12 for cycle in streamed.history
    )


def test_bad_families_are_named():
    problem, loads = pdes.case("stirred").problem(geometry=IDEAL), pdes.case("stirred").loads(1)
    for family, cause in [
        (lambda: PlaneWaves(-1), "wavenumber"),
        (lambda: PlaneWaves([]), "wavenumber"),
        (lambda: PlaneWaves(1, [(0, 0)]), "nonzero vectors"),
        (lambda: PlaneWaves(1, [(1, 0, 0)]), "2 entries"),
        (lambda: PlaneWaves(1, 10**9), "limit"),
        (lambda: WindowedWaves(1, 4, 10**5), "limit"),
        (lambda: OutflowLayers((0, 0), 1), "no outflow"),
        (lambda: OutflowLayers((1,), 1), "2 axes"),
        (lambda: OutflowLayers((1, 0), 0), "diffusion"),
        (lambda: Krylov(0), "steps"),
    ]:
        with pytest.raises(ValueError, match=cause):
            sr.refine(problem, loads, candidates=[family()])
