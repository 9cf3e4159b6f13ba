"""Minimization on a growing space, against a linear refinement and the Allen-Cahn kink."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx

import srfire as sr
from srfire.candidates import Hats, Interfaces, Modes, Quadtree

pytestmark = pytest.mark.real_build
WIDTH, PLACE = 0.03, 0.4


@cache
def allen_cahn():
    """A spring pins the kink, and vanishes on the exact one."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(400), "CG", 1)
    (x,), sign, spring = fd.SpatialCoordinate(space.mesh()), fd.Constant(1.0), fd.Constant(0.1)
    u, kink = fd.Function(space).interpolate(2 * x - 1), fd.Function(space).interpolate(fd.tanh((x - PLACE) / WIDTH))
    energy = sign * (WIDTH**2 * u.dx(0) ** 2 + (1 - u**2) ** 2 + spring * (u - kink) ** 2) * dx
    return energy, u, fd.DirichletBC(space, kink, "on_boundary"), kink, sign


@pytest.mark.parallel([1, 2])
def test_responses_reach_the_kink_from_a_guess_whose_linearization_is_indefinite():
    energy, u, bc, kink, _ = allen_cahn()
    guess = u.dat.data_ro.copy()
    found = sr.minimize(energy, u, bc, 1e-5, mat_type="aij")
    assert found.status == "converged" and found.history[0].estimate == np.inf
    assert fd.errornorm(kink, found.u) < 1e-3 and np.array_equal(u.dat.data_ro, guess)
    energies = [step.energy for step in found.history]
    assert np.all(np.diff(energies) < 0) and energies[-1] == pytest.approx(8 * WIDTH / 3, rel=1e-3)
    assert found.history[-1].predicted == pytest.approx(energies[-2] - energies[-1], rel=1e-2)


def test_interfaces_beat_hats_under_one_budget_and_exchange_helps():
    energy, u, bc, _, _ = allen_cahn()
    (x,) = fd.SpatialCoordinate(u.function_space().mesh())
    steps = Interfaces(x, np.linspace(0.1, 0.9, 17), [0.03, 0.1], [4 * x * (1 - x)])
    errors = []
    for families, exchange in (([Hats(6)], False), ([Hats(6), steps], False), ([Hats(6), steps], True)):
        found = sr.minimize(energy, u, bc, 0, 3, families, exchange=exchange, mat_type="aij")
        errors.append(found.history[-1].energy - 8 * WIDTH / 3)
        assert found.status == "budget" and len(found.functions) == 3
    assert 0 < errors[2] < errors[1] < errors[0]


def test_a_quadratic_energy_gives_the_linear_refinement():
    space = allen_cahn()[1].function_space()
    u, v, (x,) = fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    bc = fd.DirichletBC(space, 0, "on_boundary")
    found = sr.minimize((u.dx(0) ** 2 / 2 - x * u) * dx, u, bc, 0, 3, Modes(4))
    problem = sr.Problem(fd.TrialFunction(space).dx(0) * v.dx(0) * dx, bc)
    linear = sr.refine(problem, x * v * dx, 0, 3, Modes(4), selection=sr.Greedy(), guarantee="exact")
    assert found.u.dat.data_ro == pytest.approx(linear.space.solve(x * v * dx).u.dat.data_ro)
    assert found.history[-1].estimate == pytest.approx(linear.error / np.sqrt(1 - linear.error**2))
    assert -np.diff([step.energy for step in found.history]) == pytest.approx([s.predicted for s in found.history[1:]])


def test_bad_input_is_refused():
    energy, u, bc, kink, sign = allen_cahn()
    for arguments, options, error, message in [
        ((energy, fd.Function(u.function_space())), {}, ValueError, "holds u"),
        ((fd.derivative(energy, u), u), {}, ValueError, "no test"),
        ((1.0, u), {}, TypeError, "UFL form"),
        ((energy, u, bc), {"candidates": Quadtree()}, ValueError, "carry a mesh"),
        ((energy, u, bc), {"max_dim": 0, "incumbent": [kink]}, ValueError, "max_dim"),
    ]:
        with pytest.raises(error, match=message):
            sr.minimize(*arguments, **options)
    for value, message in ((-1, "no minimum"), (np.nan, "not finite")):
        try:
            sign.assign(value)
            with pytest.raises(ValueError, match=message):
                sr.minimize(energy, u, bc, incumbent=[kink], mat_type="aij")
        finally:
            sign.assign(1)
