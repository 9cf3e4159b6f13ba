"""Enclosures for Firedrake forms, against dense generalized eigenvalues."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg

import srfire as sr

from .. import pdes

pytestmark = pytest.mark.real_build


def membrane(comm, cells=8, degree=1):
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells, comm=comm), "CG", degree)
    (u, v), (x, y) = pdes.arguments(space), fd.SpatialCoordinate(space.mesh())
    form, mass = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, (1 + 3 * x) * fd.inner(u, v) * fd.dx
    return form, fd.sin(np.pi * x) * fd.sin(np.pi * y), mass, pdes.zero_on(space)


def dense_eigenpairs(form, mass, bcs):
    space = form.arguments()[0].function_space()
    marker = fd.Function(space).assign(1)
    for bc in bcs:
        bc.zero(marker)
    free = np.flatnonzero(marker.dat.data_ro.ravel())
    matrices = [fd.assemble(each, mat_type="aij").petscmat[:, :][np.ix_(free, free)] for each in (form, mass)]
    values, modes = scipy.linalg.eigh(*matrices)
    lowest = fd.Function(space)
    lowest.dat.data.reshape(-1)[free] = modes[:, 0]
    return values, lowest


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("method", ["lanczos", "bisection"])
def test_a_membrane_is_enclosed_alike_on_any_number_of_ranks(method):
    form, _, mass, bcs = alone = membrane(fd.COMM_SELF)
    found, expected = (sr.enclose_eigenvalue(*case, method=method) for case in (membrane(fd.COMM_WORLD), alone))
    lowest = dense_eigenpairs(form, mass, bcs)[0][0]
    assert found.lower <= lowest <= found.upper < found.lower + 0.05 * (found.rayleigh - lowest)
    assert (found.lower, found.upper, found.gap) == pytest.approx((expected.lower, expected.upper, expected.gap))
    assert method == "bisection" or found.factorizations <= 4


def test_the_default_mass_is_l2_and_the_enclosures_converge_at_the_elements_rate():
    errors = []
    for cells in (8, 16):
        form, guess, _, bcs = membrane(fd.COMM_WORLD, cells, degree=2)
        errors.append(sr.enclose_eigenvalue(form, guess, bcs=bcs).lower - 2 * np.pi**2)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.1)


def test_a_vector_space_with_a_condition_on_one_side():
    space = fd.VectorFunctionSpace(fd.RectangleMesh(8, 2, 4, 1), "CG", 1)
    u, v = pdes.arguments(space)
    form, bcs = fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v))) * fd.dx, pdes.zero_on(space, 1)
    values, mode = dense_eigenpairs(form, fd.inner(u, v) * fd.dx, bcs)
    mode.dat.data[:] += 1e-4  # on the clamped side too, where it must be ignored
    before = mode.dat.data_ro.copy()
    found = sr.enclose_eigenvalue(form, mode, bcs=bcs)
    assert found.lower <= values[0] <= found.upper < found.lower + 1e-6 * values[0]
    assert np.array_equal(mode.dat.data_ro, before)


@pytest.mark.parallel([1, 2])
def test_bad_forms_and_vectors_are_refused():
    form, guess, mass, bcs = membrane(fd.COMM_WORLD)
    (v, u), (x, y) = form.arguments(), fd.SpatialCoordinate(form.ufl_domain())
    for arguments, cause in [
        ((form + u.dx(0) * v * fd.dx, guess, mass, bcs), "not symmetric"),
        ((form, fd.sin(2 * np.pi * x) * fd.sin(np.pi * y), mass, bcs), "higher mode"),
        ((form, fd.conditional(x < 1e-9, 1, 0), mass, bcs), "zero off the Dirichlet boundary"),
        ((form, guess, -mass, bcs), "mass is not positive definite"),
        ((form, guess, membrane(fd.COMM_WORLD)[2], bcs), "mass lives on another function space"),
    ]:
        with pytest.raises(ValueError, match=cause):
            sr.enclose_eigenvalue(*arguments)
