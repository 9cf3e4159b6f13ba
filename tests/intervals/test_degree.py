"""A finite degree is a proof, so interpolation at that degree must be exact."""

import math

import firedrake as fd
import numpy as np
import pytest

from srfire.intervals import is_affine, polynomial_degree


def bent(mesh):
    x, y = mesh.coordinates.dat.data_ro.T
    mesh.coordinates.dat.data[:, 0] = x * (1 + y / 2)
    return mesh


def test_degrees_on_triangles():
    mesh = fd.UnitSquareMesh(2, 2)
    x, normal = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    f, k = fd.Function(fd.FunctionSpace(mesh, "CG", 3)), fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    known = [
        (2.0, 0),
        (fd.exp(k) / fd.Constant(3) * fd.CellDiameter(mesh), 0),
        (fd.dot(x, normal), 1),
        (fd.inner(fd.grad(f), x) * x[0] ** 2, 5),
        (fd.div(fd.grad(f))("+"), 1),
        (x[0] ** fd.Constant(3), 3),
        (fd.conditional(fd.gt(fd.real(k), 0), x[0], f), 3),
    ]
    for expression, degree in known:
        assert polynomial_degree(expression) == degree


def test_what_is_no_polynomial():
    mesh = fd.UnitSquareMesh(2, 2)
    (x, y), space = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 1)
    others = [x ** fd.Constant(2.5), x ** fd.Constant(-1), 2**x, 1 / (1 + x), abs(x), fd.sin(y), fd.cell_avg(x)]
    others += [fd.conditional(fd.real(x) < 0.3, 1, 0), fd.TestFunction(space), fd.interpolate(x, space) + 1]
    others += [fd.Function(fd.FunctionSpace(mesh, "CG", 1, variant="iso"))]
    assert [polynomial_degree(expression) for expression in others] == [math.inf] * len(others)
    assert polynomial_degree(x, fd.UnitSquareMesh(3, 3)) == math.inf


@pytest.mark.parallel([1, 2])
def test_cells_that_are_not_straight_simplices():
    boxes, trapezoids = fd.UnitSquareMesh(3, 3, quadrilateral=True), bent(fd.UnitSquareMesh(3, 3, quadrilateral=True))
    flat = fd.UnitSquareMesh(3, 3)
    curved = fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "CG", 2)).interpolate(fd.SpatialCoordinate(flat)))
    assert [is_affine(mesh) for mesh in (flat, boxes, trapezoids, curved)] == [True, True, False, False]
    slopes = [fd.grad(fd.Function(fd.FunctionSpace(mesh, "CG", 2))) for mesh in (boxes, trapezoids, curved)]
    assert [polynomial_degree(slope) for slope in slopes] == [2, math.inf, math.inf]
    assert polynomial_degree(fd.SpatialCoordinate(curved)) == 2 and np.isinf(polynomial_degree(fd.FacetNormal(curved)))
    assert polynomial_degree(fd.Function(fd.FunctionSpace(trapezoids, "RTCF", 1))) == math.inf
