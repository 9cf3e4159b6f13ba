"""The space-time problem against dense algebra and Firedrake's time stepping, and its candidates against formulas."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from firedrake import dx, grad, inner

import srfire as sr
from srfire.candidates import Modes
from srfire.dynamics import OnSlabs, Packets, SpaceTime
from srfire.fem.sampling import node_coordinates

from .. import pdes

STEP, WINDS = 0.1, [(1.0, 0.0), (0.0, -2.0), (1.0, 0.0)]


@cache
def forms(periodic):
    space = fd.FunctionSpace((fd.PeriodicUnitSquareMesh if periodic else fd.UnitSquareMesh)(8, 8), "CG", 1)
    u, v = pdes.arguments(space)
    diffusion = fd.Constant(0.01) * inner(grad(u), grad(v))
    by_wind = {wind: -(diffusion + inner(fd.dot(fd.Constant(wind), grad(u)), v)) * dx for wind in WINDS}
    return space, inner(u, v) * dx, [by_wind[wind] for wind in WINDS], [] if periodic else pdes.zero_on(space, 1)


def build(periodic=False, **options):
    _, mass, generators, bcs = forms(periodic)
    return SpaceTime(mass, generators, STEP, len(WINDS), bcs, **{"mat_type": "aij"} | options)


def blob(space):
    x, y = node_coordinates(space)[: space.dof_dset.size].T
    return np.exp(-20 * ((x - 0.4) ** 2 + (y - 0.6) ** 2)) * x


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("theta, mat_type", [(1, "aij"), (0.5, None)])
def test_the_full_solution_is_firedrakes_time_stepping(theta, mat_type):
    space, mass, generators, bcs = forms(False)
    problem, source = build(theta=theta, mat_type=mat_type), inner(fd.Constant(1), fd.TestFunction(space)) * dx
    state = problem.spatial.unknowns.wrap(blob(space))
    load = problem.load(state, source)
    reduced = sr.refine(problem, load, 1e-8)
    assert reduced.status == "converged" and reduced.space.guarantee == "probabilistic"
    found = zip(problem.states(problem.solve(load)), problem.states(reduced.space.solve(load).u), strict=True)
    rate, weight, rest = map(fd.Constant, (1 / STEP, theta, 1 - theta))
    for generator, states in zip(generators, found, strict=True):
        pushed = fd.assemble(fd.action(rate * mass + rest * generator, state) + source)
        state = pdes.Case(rate * mass - weight * generator, bcs).reference(pushed)
        assert all(own.dat.data_ro == pytest.approx(state.dat.data_ro, abs=1e-7) for own in states)


def test_the_operator_and_its_norm_are_those_of_dense_algebra(tmp_path):
    space, mass, generators, _ = forms(False)
    problem, size = build(theta=0.7), space.dim()
    free = np.setdiff1d(np.arange(3 * size), problem.constraints.rows)
    m, j = pdes.Case(mass).dense(), [pdes.Case(form).dense() for form in generators]
    whole = scipy.linalg.block_diag(*(m / STEP - 0.7 * part for part in j))
    whole[size:, :-size] -= scipy.linalg.block_diag(*(m / STEP + 0.3 * part for part in j[1:]))
    whole, riesz = (matrix[np.ix_(free, free)] for matrix in (whole, np.kron(np.eye(3), m / STEP)))
    block = np.zeros((3 * size, 4), problem.unknowns.dtype)
    block[free] = np.random.default_rng(0).normal(size=(len(free), 4))
    for adjoint, matrix in ((False, whole), (True, whole.conj().T)):
        assert problem.system.apply(block, adjoint=adjoint)[free] == pytest.approx(matrix @ block[free])
        assert matrix @ problem.system.solve(block, adjoint=adjoint)[free] == pytest.approx(block[free])

    load = problem.load(blob(space))
    result = sr.refine(problem, load, 0, 6, OnSlabs(Modes(3)), guarantee="exact")
    root = np.linalg.inv(np.linalg.cholesky(riesz))
    images, target = root @ whole @ np.column_stack(result.space.functions())[free], root @ load[free]
    error = np.linalg.norm(target - images @ np.linalg.lstsq(images, target)[0]) / np.linalg.norm(target)
    assert result.error == pytest.approx(error)
    estimated = sr.Space(problem, result.space)
    assert error < estimated.solve(load).error < 6 * error
    estimated.save(tmp_path / "space.h5")
    assert sr.load(tmp_path / "space.h5").solve(load).u == pytest.approx(estimated.solve(load).u)


@pytest.mark.parallel([1, 2])
def test_a_packet_moves_with_each_steps_wind_across_the_seam():
    problem, space = build(periodic=True), forms(True)[0]
    (column,) = Packets(WINDS, [(0.95, 0.1)], 0.1).functions(problem).T
    points = node_coordinates(space)[: space.dof_dset.size]
    for state, centre in zip(problem.states(column), (0.95, 0.1) + STEP * np.cumsum(WINDS, axis=0), strict=True):
        chords = np.sin(np.pi * (points - centre)) / np.pi
        assert state.dat.data_ro == pytest.approx(np.exp(-50 * (chords**2).sum(axis=1)), abs=1e-9)
    assert problem.trajectory(problem.states(column)) == pytest.approx(column)


@pytest.mark.parallel([1, 2])
def test_the_cost_models_and_the_slabs_products():
    problem = build(periodic=True)
    for model, expected in {"coefficients": (1, 1), "support": (64, 192), "records": (2, 3)}.items():
        families = OnSlabs([fd.Constant(1)], cost=model), Packets((1, 0), [(0.5, 0.5)], 0.2, cost=model)
        assert [set(family.proposal(problem).costs) for family in families] == [{cost} for cost in expected]
    pool, duals = (
        OnSlabs(Modes(2)).proposal(problem).pool,
        np.random.default_rng(0).normal(size=(problem.unknowns.local_size, 2)),
    )
    assert pool.products(duals) == pytest.approx(problem.comm.allreduce(pool.columns(np.arange(12)).T @ duals))


def test_bad_input_is_refused():
    space, mass, generators, _ = forms(False)
    for call, error, message in [
        (lambda: SpaceTime(mass, generators, STEP, 2), ValueError, "one for each of the 2 steps"),
        (lambda: SpaceTime(mass, generators[0], STEP, 10**6), ValueError, "limited"),
        (lambda: SpaceTime(mass, generators[0], 0, 2), ValueError, "step"),
        (lambda: SpaceTime(mass, np.eye(3), STEP, 2), TypeError, "UFL"),
        (lambda: SpaceTime(mass, forms(True)[2], STEP, 3), ValueError, "space of the mass"),
        (
            lambda: SpaceTime(mass, generators, STEP, 3, fd.DirichletBC(space, 1, 1), mat_type="aij"),
            ValueError,
            "zero Dirichlet",
        ),
        (lambda: OnSlabs([], cost="bytes"), ValueError, "cost model"),
        (lambda: Packets((1, 0), [(1, 2, 3)], 0.1).functions(build()), ValueError, "centres"),
        (lambda: OnSlabs(Modes(2)).functions(build().spatial), TypeError, "SpaceTime"),
    ]:
        with pytest.raises(error, match=message):
            call()
    speed = fd.Constant(1.0, name="speed")
    problem = SpaceTime(mass, -speed * mass, STEP, 2, mat_type="aij")
    speed.assign(2)
    with pytest.raises(ValueError, match="'speed' changed"):
        problem.load(blob(space))
