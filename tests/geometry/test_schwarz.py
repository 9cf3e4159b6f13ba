"""Two-level norms against patch problems that are cut from dense matrices, or assembled on meshes of their own."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from firedrake import dx, grad, inner

import srfire as sr
from srfire.candidates import Hats, Modes
from srfire.fem.sampling import node_coordinates
from srfire.geometry import CrossLoad, EnergyMinimizing, Ideal, RecycledArnoldi, Schwarz, SpectralModes

from .. import pdes

K = 7.0


@cache
def cavity(serial=False, shift=K**2):
    space = fd.FunctionSpace(pdes.square(fd.COMM_SELF if serial else fd.COMM_WORLD, 12), "CG", 1)
    u, v = pdes.arguments(space)
    form = sr.complex_form((inner(grad(u), grad(v)) - fd.Constant(shift) * inner(u, v)) * dx)
    return pdes.Case(form, pdes.zero_on(sr.complex_space(space)), is_complex=True), space


def bound(geometry, serial=False, **options):
    return cavity(serial)[0].problem(geometry=geometry, mat_type="aij", **options)


def waves(problem, count=3):
    space = cavity(problem.comm.size < fd.COMM_WORLD.size)[1]
    x, y = node_coordinates(space)[: space.dof_dset.size].T
    block = np.exp(1j * np.outer(x + 2 * y**2, np.arange(3, 3 + 4 * count, 4)))
    problem.geometry.admit(block)
    return block


@pytest.mark.parametrize("impedance", [None, K])
def test_each_patch_solves_the_problem_of_its_own_square(impedance):
    problem = bound(Schwarz([((0, 0), (1, 1)), ((0.25, 0.25), (0.75, 0.75))], impedance))
    places, load = node_coordinates(cavity()[1]), waves(problem, 1)
    space = fd.FunctionSpace(fd.RectangleMesh(6, 6, 0.75, 0.75, originX=0.25, originY=0.25), "CG", 1)
    u, v = pdes.arguments(space)
    matrix = pdes.Case((inner(grad(u), grad(v)) - fd.Constant(K**2) * inner(u, v)) * dx).dense()
    rim = pdes.Case(inner(u, v) * fd.ds).dense()
    rows = np.argmin(np.linalg.norm(node_coordinates(space)[:, None] - places, axis=2), axis=1)
    inside = ~rim.any(axis=1)
    if impedance:
        local = np.linalg.solve(matrix - 1j * K * rim, load[rows, 0])[inside]
    else:
        local = np.linalg.solve(matrix[np.ix_(inside, inside)], load[rows[inside], 0])
    found, exact = problem.geometry.precondition(load)[:, 0], problem.system.solve(load)[:, 0]
    shares = (found - exact)[rows[inside]] / (local - exact[rows[inside]])
    assert np.abs(shares.imag).max() < 1e-9 and 0 < shares.real.min() < shares.real.max() < 0.5
    assert np.delete(found, rows[inside]) == pytest.approx(np.delete(exact, rows[inside]))


def coarse_spaces(problem):
    u, v = pdes.arguments(problem.function_space)
    return [
        SpectralModes(3),
        EnergyMinimizing(inner(grad(u), grad(v)) * dx, Hats(1).functions(problem)),
        RecycledArnoldi(waves(problem, 1), 4),
        CrossLoad(waves(problem, 4), 2),
    ]


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("impedance", [None, K])
def test_the_sweep_has_its_adjoint_and_is_the_same_on_any_ranks(impedance):
    norms = []
    for serial in (False, True)[: fd.COMM_WORLD.size]:
        problem = bound(Schwarz(3, impedance, coarse_spaces(bound(Ideal(), serial))), serial)
        block, geometry = waves(problem), problem.geometry
        products = [
            problem.comm.allreduce(block.conj().T @ geometry.precondition(block, adjoint=a)) for a in (False, True)
        ]
        assert products[0] == pytest.approx(products[1].conj().T) and geometry.coarse_dim == 10
        assert geometry.stored_entries > 20 * 169
        norms.append(geometry.residual_norms(block))
    assert norms[0] == pytest.approx(norms[-1], rel=1e-6)


def test_the_norm_is_ideal_on_each_coarse_space():
    ideal, space = bound(Ideal()), cavity()[1]
    u, v = pdes.arguments(space)
    free = np.setdiff1d(np.arange(169), ideal.constraints.rows)
    stiffness, mass = (
        pdes.Case(f * dx).dense().real[np.ix_(free, free)] for f in (inner(grad(u), grad(v)), inner(u, v))
    )
    matrix, hat = stiffness - K**2 * mass, Hats(1).functions(ideal).toarray()[free]
    values, modes = scipy.linalg.eigh(matrix, mass)
    first = bound(Schwarz()).geometry.precondition(waves(ideal, 1))
    responses = np.linalg.solve(matrix, waves(ideal, 4)[free])
    images = matrix @ responses
    amplified = scipy.linalg.eigh(
        images.conj().T @ np.linalg.solve(mass, images), responses.conj().T @ mass @ responses
    )[1]
    spans = [
        modes[:, np.argsort(abs(values))[:3]],
        np.linalg.solve(stiffness, mass @ hat),
        first[free],
        responses @ amplified[:, :2],
    ]
    for coarse, span in zip(coarse_spaces(ideal), spans, strict=True):
        block, geometry = np.zeros((169, span.shape[1]), complex), bound(Schwarz(coarse=coarse)).geometry
        block[free] = span
        assert geometry.norms(block) == pytest.approx(ideal.geometry.norms(block), rel=1e-7)
        assert geometry.norms(waves(ideal)) != pytest.approx(ideal.geometry.norms(waves(ideal)), rel=1e-3)


@pytest.mark.parametrize("name, patches", [("stirred", 2), ("interval", [(0, 0.6), (0.4, 1)]), ("mixed", 2)])
def test_it_refines_other_problems_with_a_bound_on_its_own_norm(name, patches, tmp_path):
    case = pdes.case(name)
    problem = case.problem(geometry=Schwarz(patches), mat_type="aij", cache=tmp_path)
    space, (load,) = sr.refine(problem, case.loads(3), 0, 8, Modes(4)).space, case.loads(1, seed=1)
    exact = sr.Space(problem, space, guarantee="exact").solve(load).error
    assert space.guarantee == "probabilistic" and exact < space.solve(load).error < 6 * exact


@pytest.mark.parallel([1, 2])
def test_gaps_and_singular_patches_are_refused():
    with pytest.raises(ValueError, match="do not cover the mesh: 11 unknowns"):
        bound(Schwarz([((0, 0), (0.5, 1)), ((0.5, 0), (1, 1))]))
    space = fd.FunctionSpace(fd.RectangleMesh(6, 6, 0.5, 0.5, comm=fd.COMM_SELF), "CG", 1)
    u, v = pdes.arguments(space)
    free = np.setdiff1d(np.arange(49), space.boundary_nodes("on_boundary"))
    pencil = (pdes.Case(f * dx).dense().real[np.ix_(free, free)] for f in (inner(grad(u), grad(v)), inner(u, v)))
    resonant = cavity(shift=scipy.linalg.eigh(*pencil)[0][0])[0]
    with pytest.raises(ValueError, match=r"patch problem is singular, on the box from \[0.0, 0.0\] to \[0.5, 0.5\]"):
        resonant.problem(geometry=Schwarz(3), mat_type="aij")
    assert resonant.problem(geometry=Schwarz(3, K), mat_type="aij").geometry.rounding < 1e-10


def test_a_patch_that_needs_pivoting_is_solved():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(5), "CG", 1)
    u, v = pdes.arguments(space)
    problem = sr.Problem(inner(u.dx(0), v) * dx, pdes.zero_on(space), geometry=Schwarz(1), mat_type="aij")
    load = np.arange(6.0)[:, None]
    assert problem.geometry.precondition(load) == pytest.approx(problem.system.solve(load))


def test_bad_arguments_are_refused():
    for build, error, message in [
        (lambda: bound(Schwarz(100)), ValueError, "limit is 4,096"),
        (lambda: bound(Schwarz([((1, 1), (0, 0))])), ValueError, "low corner"),
        (lambda: Schwarz(coarse=20), TypeError, "SpectralModes"),
        (lambda: Schwarz(impedance=np.nan), ValueError, "impedance"),
        (lambda: bound(Schwarz(coarse=SpectralModes(500))), ValueError, "fewer modes"),
        (lambda: sr.Problem.from_matrix(np.eye(3), geometry=Schwarz()), ValueError, "need a form"),
        (lambda: pdes.case("induction").problem(geometry=Schwarz(2, 1.0)), ValueError, "continuous field"),
    ]:
        with pytest.raises(error, match=message):
            build()


@pytest.mark.real_build
def test_a_real_problem_has_no_impedance_patches():
    with pytest.raises(ValueError, match="complex problem"):
        pdes.case("stirred").problem(geometry=Schwarz(2, 1.0))
