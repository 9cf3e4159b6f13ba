"""Enclosures from a known bound on the second eigenvalue, against dense eigenvalues."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg

import srfire as sr
from suites.scaling.worker import assembled_rows

pytestmark = pytest.mark.real_build


def membrane(mesh, depth=8.0, degree=1):
    space = fd.FunctionSpace(mesh, "CG", degree)
    u, v, (x, y) = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)
    form = (fd.inner(fd.grad(u), fd.grad(v)) + fd.Constant(depth) * (1 + x * y) * u * v) * fd.dx
    return form, x * (1 - x) * y * (1 - y), (1 + x) * u * v * fd.dx, fd.DirichletBC(space, 0, "on_boundary")


def lowest(cells=12, **options):
    form, _, mass, bc = membrane(fd.UnitSquareMesh(cells, cells, comm=fd.COMM_SELF), **options)
    free = np.setdiff1d(np.arange(bc.function_space().dim()), bc.nodes)
    return scipy.linalg.eigvalsh(*(fd.assemble(f).petscmat[:, :][np.ix_(free, free)] for f in (form, mass)))[:2]


@pytest.fixture(scope="module")
def mesh():
    return fd.MeshHierarchy(fd.UnitSquareMesh(3, 3), 2)[-1]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("depth", "shift"), [(8.0, None), (-60.0, 5.0)], ids=["definite", "indefinite"])
def test_the_interval_holds_the_eigenvalue_and_only_the_coarsest_level_is_assembled(mesh, depth, shift):
    first, second = lowest(depth=depth)
    with assembled_rows() as rows:
        found = sr.enclose_eigenvalue(*membrane(mesh, depth), second_at_least=second - 1, shift=shift)
    proven = sr.enclose_eigenvalue(*membrane(mesh, depth))
    assert found.lower <= first <= found.upper and found.lower == pytest.approx(proven.lower, rel=1e-6)
    assert found.gap <= proven.gap_upper and proven.gap <= found.gap_upper
    assert (max(rows), found.factorizations, found.is_conditional, proven.is_conditional) == (16, 0, True, False)


def test_an_assembled_operator_serves_its_own_preconditioner(mesh):
    second = lowest()[1] - 1
    with assembled_rows() as rows:
        sr.enclose_eigenvalue(*membrane(mesh), second_at_least=second, solver_parameters={"mat_type": "aij"})
    assert rows.count(13**2) == 3  # the operator, the mass, and Firedrake's own copy for multigrid


def test_an_unfinished_solve_only_widens_the_interval(mesh):
    first, second = lowest()
    rough, sharp = (
        sr.enclose_eigenvalue(*membrane(mesh), second_at_least=second, solver_parameters={"ksp_max_it": steps})
        for steps in (1, 20)
    )
    assert rough.lower < sharp.lower <= first <= sharp.upper < rough.upper


def test_without_a_hierarchy_and_at_a_higher_degree():
    first, second = lowest(4, degree=2)
    found = sr.enclose_eigenvalue(*membrane(fd.UnitSquareMesh(4, 4), degree=2), second_at_least=second)
    assert found.lower <= first <= found.upper < found.rayleigh - 0.9 * (found.rayleigh - first)


@pytest.mark.parametrize(("second", "cause"), [(1.0, "proves no gap"), (1e4, "is wrong"), (np.nan, "second_at_least")])
def test_a_useless_or_refuted_bound_is_refused(mesh, second, cause):
    with pytest.raises(ValueError, match=cause):
        sr.enclose_eigenvalue(*membrane(mesh), second_at_least=second)


def test_what_the_element_matrices_cannot_vouch_for_is_refused(mesh):
    form, vector, mass, bc = membrane(mesh)
    v, u = form.arguments()
    for a, m, cause in [
        (form + u.dx(0) * v * fd.dx, mass, "not symmetric"),
        (form + fd.avg(u) * fd.avg(v) * fd.dS, mass, "interior facet"),
        (form, u * v * fd.dx(degree=0), "not positive definite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            sr.enclose_eigenvalue(a, vector, m, bc, second_at_least=40)
    with pytest.raises(TypeError, match="for forms"):
        sr.enclose_eigenvalue(np.eye(3), np.ones(3), second_at_least=2)
