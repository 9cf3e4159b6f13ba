"""The ways of saving memory that only a large problem takes, forced on a small one."""

import sys

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import srfire as sr
from srfire.candidates import Hats, Modes
from srfire.candidates.shared.stage import doerfler
from srfire.linalg.blocks import TALL
from srfire.linalg.parallel import owned_range


def refined(mesh, max_dim, candidates):
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v, (x, y) = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)
    form = fd.exp(x + 2 * y) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx(degree=2)
    problem = sr.Problem(form, fd.DirichletBC(space, 0, "on_boundary"), solver_parameters={"pc_type": "mg"})
    loads = [fd.inner(fd.sin(fd.Constant(k) * x * y + x), v) * fd.dx for k in (3, 11)]
    return sr.refine(problem, loads, 0, max_dim, candidates, marking=1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("settings", [(24, [Hats(3), Modes(5)]), (99, [Hats(3), Hats(3)])], ids=["budget", "exhausted"])
def test_a_large_problem_selects_and_certifies_as_a_small_one_does(settings, monkeypatch):
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 1)[-1]
    usual = refined(mesh, *settings)
    for name, module in list(sys.modules.items()):
        if name.startswith("srfire") and getattr(module, "TALL", None) == TALL:
            monkeypatch.setattr(module, "TALL", 0)
    frugal = refined(mesh, *settings)
    assert [cycle.families for cycle in frugal.history] == [cycle.families for cycle in usual.history]
    assert (frugal.status, frugal.space.guarantee) == (usual.status, "probabilistic")
    assert frugal.errors == pytest.approx(usual.errors, rel=1e-6)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("share", [1e-3, 0.5, 0.999])
def test_marking_takes_the_fewest_indicators_over_twenty_decades(share):
    comm = MPI.COMM_WORLD
    indicators = 10 ** np.random.default_rng(0).uniform(-20, 0, 300 * comm.size)
    falling = np.sort(indicators)[::-1]
    least = falling[np.searchsorted(np.cumsum(falling), share * falling.sum())]
    own = indicators[list(owned_range(comm, 300))]
    assert np.array_equal(doerfler(comm, own, share), own >= least)
