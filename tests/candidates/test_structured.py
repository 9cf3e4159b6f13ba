"""Corner functions, composed tents and the multiscale families, against formulas and dense algebra."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from firedrake import dx, grad, inner

import srfire as sr
from srfire.candidates import (
    ComposedTents,
    CornerSingularities,
    HarmonicModes,
    LocalSpectral,
    ideal_multiscale,
)
from srfire.candidates.shared import subdomains

from .. import pdes
from ..diffusion import l_shape, poisson, polar, unit_load


def offered(family, problem):
    """The labels, and the candidates as columns."""
    labels = []
    family.cost = lambda label: labels.append(label) or 1
    (proposal,) = family.bind(problem)(None)
    return labels, proposal.pool.columns(proposal.indices)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.real_build
def test_the_re_entrant_corner_is_found():
    problem, _ = poisson(l_shape(2), 2)
    labels, columns = offered(CornerSingularities([1.0]), problem)
    r, theta = polar(problem.function_space.mesh())
    cut = fd.conditional(r < 1, 1 - 3 * r**2 + 2 * r**3, 0)
    expected = fd.Function(problem.function_space).interpolate(cut * r ** (2 / 3) * fd.sin(2 * theta / 3))
    assert labels == [pytest.approx((0, 0, 2 / 3, 1))]
    assert columns[:, 0] == pytest.approx(expected.dat.data_ro, abs=1e-9)


def test_boundary_conditions_decide_the_exponents():
    space = fd.FunctionSpace(l_shape(2), "CG", 1)
    u, v = pdes.arguments(space)
    labels, columns = offered(CornerSingularities([1.0]), sr.Problem((inner(grad(u), grad(v)) + inner(u, v)) * dx))
    assert labels == [pytest.approx((0, 0, 2 / 3, 1))] and columns.real.min() == pytest.approx(-columns.real.max())

    square = fd.UnitSquareMesh(8, 8)
    x, y = fd.SpatialCoordinate(square)
    half = fd.conditional(fd.And(fd.real(y) < 1e-9, fd.real(x) < 0.5), 1, 0)
    mesh = fd.RelabeledMesh(square, [fd.Function(fd.FunctionSpace(square, "HDiv Trace", 0)).interpolate(half)], [9])
    problem = pdes.heat(mesh, where=9).problem()
    labels, columns = offered(CornerSingularities([1.0]), problem)
    x, y = mesh.coordinates.dat.data_ro.real.T
    r = np.minimum(np.hypot(x - 0.5, y) / 0.5, 1)
    assert labels == [pytest.approx((0.5, 0, 0.5, 1))]
    assert columns[:, 0] == pytest.approx((1 - 3 * r**2 + 2 * r**3) * np.sqrt(r) * np.cos(np.arctan2(y, x - 0.5) / 2))


def test_a_convex_domain_has_no_singular_function_and_a_vector_space_is_refused():
    problem, v = poisson(fd.UnitSquareMesh(4, 4))
    assert sr.refine(problem, unit_load(v), candidates=CornerSingularities()).status == "no_gain"
    with pytest.raises(ValueError, match="scalar Lagrange"):
        CornerSingularities().bind(pdes.elasticity(fd.UnitSquareMesh(2, 2)).problem())


@pytest.mark.parallel([1, 2])
def test_tents_are_compositions_and_the_right_depth_is_chosen():
    problem, _ = poisson(fd.UnitSquareMesh(16, 16))
    x, y = problem.function_space.mesh().coordinates.dat.data_ro.real.T

    def tent(t, depth):
        return tent(1 - abs(2 * t - 1), depth - 1) if depth else t

    labels, columns = offered(ComposedTents(3), problem)
    assert columns == pytest.approx(np.column_stack([tent(x, i) * tent(y, j) for _, i, j in labels]))
    load = problem.operator.apply((tent(x, 3) * tent(y, 2))[:, None])
    result = sr.refine(problem, load, 1e-8, candidates=ComposedTents(4, cost=lambda label: sum(label)))
    assert result.status == "converged" and result.space.dim == 1 and result.work == 5


def test_a_problem_lends_its_solver_to_the_harmonic_coordinates_only_if_it_holds_the_whole_boundary():
    problem, _, k = channels()
    one_side = sr.Problem(problem.system.forms.form, fd.DirichletBC(problem.function_space, 0, 1))
    for candidate, solves in ((problem, 2), (one_side, 0)):
        before = candidate.system.solves
        assert HarmonicModes(2).functions(candidate) == pytest.approx(
            HarmonicModes(2, k).functions(candidate), abs=1e-8
        )
        assert candidate.system.solves - before == solves


def channels(comm=fd.COMM_WORLD, contrast=1e4, cells=16):
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    inside = fd.And(fd.real(fd.sin(8 * np.pi * y)) > 0.5, abs(x - 0.5) < 0.35)
    k = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(inside, fd.Constant(contrast), 1 + x * y * y)
    )
    return *poisson(mesh, 1, k), k


@pytest.mark.parametrize("dense_limit", [200, 0])
def test_spectral_functions_with_global_patches_are_the_dense_minimizers(dense_limit, monkeypatch):
    monkeypatch.setattr(subdomains, "_DENSE", dense_limit)
    problem, v, k = channels()
    mesh, u = k.function_space().mesh(), fd.TrialFunction(problem.function_space)
    x, y = fd.SpatialCoordinate(mesh)
    free, moments = np.setdiff1d(np.arange(problem.operator.size), problem.constraints.rows), []
    half = fd.Function(k.function_space())
    for side in (1, -1):
        half.interpolate(fd.conditional(fd.real(side * (x + y - 1)) > 0, 1, 0))
        matrix = fd.assemble(half * k * inner(grad(u), grad(v)) * dx).petscmat[:, :].real
        own = np.intersect1d(free, np.flatnonzero(matrix.diagonal()))
        weights = matrix.diagonal()[own] / np.count_nonzero(matrix.diagonal())
        values, vectors = scipy.linalg.eigh(matrix[np.ix_(own, own)], np.diag(weights))
        for vector in vectors[:, : min(np.count_nonzero(values < 0.5), 4)].T:
            moments.append(np.bincount(own, weights * vector, problem.operator.size))
    moments = np.column_stack(moments)
    expected = np.linalg.solve(problem.operator.assembled()[:, :] + moments @ moments.T, moments)
    found = LocalSpectral(fd.UnitSquareMesh(1, 1), layers=1).functions(problem).toarray()
    assert found.shape == expected.shape and found.shape[1] > 2
    cosines = np.abs((found / np.linalg.norm(found, axis=0)).T @ (expected / np.linalg.norm(expected, axis=0)))
    assert cosines.max(axis=0) == pytest.approx(1, abs=1e-8)


@pytest.mark.parallel([1, 2, 3])
def test_spectral_functions_are_local_and_robust_to_contrast_on_any_ranks():
    def error(contrast, layers, comm=fd.COMM_WORLD):
        problem, v, _ = channels(comm, contrast, 32)
        functions = LocalSpectral(fd.UnitSquareMesh(4, 4, comm=comm), layers=layers).functions(problem)
        assert comm.allreduce(np.diff(functions.indptr)).min() < problem.operator.size / 2
        return sr.Space(problem, functions, guarantee="exact").solve(unit_load(v)).error

    assert error(1e2, 2) < 0.3 and error(1e6, 3) < 0.3  # the theory asks for layers that grow as log(contrast)
    assert error(1e2, 2) == pytest.approx(error(1e2, 2, fd.COMM_SELF), rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_the_ideal_space_solves_coarse_loads_exactly():
    problem, v, k = channels()
    x, y = fd.SpatialCoordinate(k.function_space().mesh())
    distance = fd.max_value(fd.max_value(abs(x - 0.5), abs(y - 0.5)), abs(x + y - 1))
    hat = fd.Function(problem.function_space).interpolate(fd.max_value(fd.real(1 - 4 * distance), 0))
    space = sr.Space(problem, ideal_multiscale(problem, fd.UnitSquareMesh(4, 4)), guarantee="exact")
    assert space.dim == 9 and space.solve(inner(hat, v) * dx).error < 1e-8 < space.solve(unit_load(v)).error


def test_spectral_functions_serve_elasticity_and_refuse_other_geometries():
    case, family = pdes.elasticity(fd.UnitSquareMesh(12, 12)), LocalSpectral(fd.UnitSquareMesh(3, 3))
    assert sr.refine(case.problem(), case.loads(2), 0.2, candidates=family, guarantee="exact").status == "converged"
    with pytest.raises(ValueError, match="coercive"):
        family.bind(case.problem(geometry=sr.geometry.RawResidual()))
