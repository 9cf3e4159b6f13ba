"""Pulled-back forms and Dirichlet data, against Firedrake's own on the mesh with its nodes moved."""

from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import avg, curl, div, dot, dS, ds, dx, grad, inner, jump

from srfire.fem.quadrature import lowered
from srfire.parametric.reading.given import GivenForms
from srfire.parametric.reading.recording import Recorder
from srfire.parametric.reading.separation import Separator
from srfire.runtime.parameters import Box, Parameter

pytestmark = pytest.mark.real_build
VALUES = np.array([0.27, -0.19])


def kinked(x, mu):
    """Affine on each half: a stretch and a shear."""
    beyond = fd.max_value(x[0] - 0.5, 0)
    return fd.as_vector([x[0] + mu[0] * beyond, *(x[i] * (1 + mu[1]) + mu[0] * beyond for i in range(1, len(x)))])


def smooth(x, mu):
    return x + fd.as_vector([mu[i % 2] * fd.sin(2 * x[(i + 1) % len(x)]) * x[i] for i in range(len(x))])


def travelling(x, mu):
    """No sum of functions of mu times functions of x."""
    return x + fd.as_vector([0.2 * fd.exp(-((x[(i + 1) % len(x)] - mu[i % 2]) ** 2)) for i in range(len(x))])


class Shaped:
    def __init__(self, mesh, mapping):
        self.mesh, self.mu = mesh, fd.Constant([0.0, 0.0])
        self.moved = mapping(fd.SpatialCoordinate(mesh), self.mu)

    def given(self, form, bcs=()):
        box, none = Box([Parameter.checked("mu", (2,), -0.3, 0.3, False)]), ["norm", "nullspace", "mat_type"]
        options = dict.fromkeys([*none, "compiler_parameters", "problem_of"])
        return GivenForms(box, [self.mu], form=form, load=0, bcs=bcs, outputs={}, deformation=self.moved, **options)

    @contextmanager
    def in_place(self):
        self.mu.assign(VALUES)
        nodes = self.mesh.coordinates
        before = nodes.copy(deepcopy=True)
        nodes.assign(fd.Function(nodes.function_space()).interpolate(self.moved))
        yield
        nodes.assign(before)

    def check(self, form):
        """It returns the number of affine terms, or None if something is left."""
        given = self.given(form)
        found = fd.assemble(given.at(given.form, VALUES), mat_type="aij").petscmat
        with self.in_place():
            truth = fd.assemble(form, mat_type="aij").petscmat
        assert (found - truth).norm() <= 1e-12 * truth.norm()
        terms, rests = Separator(Recorder(), "the form").forms(lowered(given.symbolic(given.form)))
        return None if rests else len(terms)


def arguments(mesh, *element):
    space = fd.FunctionSpace(mesh, *element)
    return fd.TrialFunction(space), fd.TestFunction(space)


def penalty_form(mesh):
    (u, v), x = arguments(mesh, "DG", 1), fd.SpatialCoordinate(mesh)
    n, h = fd.FacetNormal(mesh), fd.CellDiameter(mesh)
    inside = (jump(u) * jump(v) / avg(h) - dot(avg(grad(u)), jump(v, n))) * dS
    return (1 + x[0]) * inner(grad(u), grad(v)) * dx + inside + (u / h - dot(grad(u), n)) * v * ds


@pytest.mark.parallel([1, 2])
def test_facets_normals_and_diameters_follow_the_map():
    mesh = fd.UnitSquareMesh(6, 6)
    for mapping in (kinked, smooth, travelling):
        terms = Shaped(mesh, mapping).check(penalty_form(mesh))
        assert (terms is not None) == (mapping is kinked)


def test_a_stretch_gives_the_terms_that_one_would_derive():
    mesh = fd.UnitSquareMesh(6, 6)
    shaped, (u, v) = Shaped(mesh, kinked), arguments(mesh, "CG", 1)
    shaped.moved = ufl.replace(shaped.moved, {shaped.mu: fd.as_vector([shaped.mu[0], 0])})
    shaped.moved = fd.as_vector([shaped.moved[0], fd.SpatialCoordinate(mesh)[1]])
    assert shaped.check(inner(grad(u), grad(v)) * dx + fd.exp(fd.SpatialCoordinate(mesh)[0]) * u * v * ds(1)) == 3


def test_diameters_stay_affine_between_a_region_that_moves_and_one_that_does_not():
    mesh = fd.UnitIntervalMesh(4)
    assert Shaped(mesh, kinked).check(penalty_form(mesh))


def test_hexahedra_keep_their_facets_apart():
    mesh = fd.UnitCubeMesh(1, 1, 1, hexahedral=True)
    u, v = arguments(mesh, "Q", 1)
    assert Shaped(mesh, lambda x, mu: fd.as_vector([(1 + mu[0]) * x[0], x[1], x[2]])).check(u * v * ds) == 2


def test_second_derivatives_volumes_and_areas():
    mesh = fd.UnitSquareMesh(2, 2)
    u, v = arguments(mesh, "CG", 2)
    form = fd.CellVolume(mesh) * div(grad(u)) * v * dx + fd.FacetArea(mesh) * u * v * ds(4)
    assert Shaped(mesh, kinked).check(form)


def test_piola_maps_in_a_mixed_space_and_its_dirichlet_data():
    mesh = fd.UnitSquareMesh(2, 2)
    space = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "N1curl", 1)
    (q, e), (r, w), shaped = fd.TrialFunctions(space), fd.TestFunctions(space), Shaped(mesh, kinked)
    form = (div(q) * curl(w) + inner(e, r)) * dx
    assert shaped.check(form)
    x, y = fd.SpatialCoordinate(mesh)
    given = shaped.given(form, [bc := fd.DirichletBC(space.sub(0), fd.as_vector([1 + y, x * y]), "on_boundary")])
    found, truth = fd.Function(space), fd.Function(space)
    given.conditions_at(VALUES)[0].apply(found)
    with shaped.in_place():
        bc.apply(truth)
    assert truth.dat[0].norm > 0.5 and np.allclose(found.dat[0].data_ro, truth.dat[0].data_ro, rtol=0, atol=1e-13)


def test_quadrilaterals_keep_firedrakes_quadrature():
    mesh = fd.UnitSquareMesh(2, 2, quadrilateral=True)
    u, v = arguments(mesh, "Q", 1)
    assert Shaped(mesh, smooth).check(inner(grad(u), grad(v)) * dx + u * v * ds) is None


def test_what_cannot_be_moved_is_refused_by_name():
    square, quadrilaterals = fd.UnitSquareMesh(2, 2), fd.UnitSquareMesh(2, 2, quadrilateral=True)
    layered = fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 2)
    for mesh, element, factor, message in [
        (square, ("Morley", 2), 1, "element Morley"),
        (quadrilaterals, ("Q", 1), fd.CellVolume(quadrilaterals), "CellVolume unless it is affine"),
        (square, ("CG", 1), fd.SpatialCoordinate(quadrilaterals)[0], "lives on another"),
        (layered, ("CG", 1), 1, "extruded"),
    ]:
        u, v = arguments(mesh, *element)
        with pytest.raises(ValueError, match=message):
            Shaped(mesh, smooth).given(factor * u * v * dx(mesh))
