"""Public problems whose domains vary, each written as its user would write it on the physical domain."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import ds, dx, grad, inner
from mpi4py import MPI

import srfire as sr

from .affine import _linear_elements, _marked, _moved
from .domains import triangulate
from .varying import Varying

HOLE, OUTER = 11, 12
POST, WINGS, BASE, POST_SIDES, WING_SIDES = 1, 2, 11, 12, 13
CLAMPED, SLIDING, TOP, FREE = 11, 12, 13, 14


def plate_with_a_hole(cells: int, comm: MPI.Intracomm) -> Varying:
    """RBniCS 03. Each of the eight triangles has `cells` squared cells."""
    quarter_turn, triangles = np.array([[0, 1], [-1, 0]]), []
    for turn in (np.linalg.matrix_power(quarter_turn, count) for count in range(4)):
        triangles += [np.array([[-1, -1], [-2, -2], [1, -1]]) @ turn, np.array([[1, -1], [-2, -2], [2, -2]]) @ turn]
    mesh = _marked(
        _split_triangles(triangles, cells, comm),
        None,
        lambda x, y: np.select([np.isclose(np.maximum(abs(x), abs(y)), side) for side in (1, 2)], [HOLE, OUTER], 13),
    )
    (_, u, v), half, biot = _linear_elements(mesh), fd.Constant([1.0, 1.0]), fd.Constant(0.1)
    corners = [[(x * half[0], y * half[1]) if abs(x) == 1 else (x, y) for x, y in own.tolist()] for own in triangles]
    a, L = inner(grad(u), grad(v)) * dx + biot * u * v * ds(OUTER), v * ds(HOLE)
    parameters = {"half": sr.Range(half, 0.5, 1.5), "biot": sr.Range(biot, 0.01, 1)}
    return Varying(a, L, None, parameters, deformation=_by_triangles(mesh, triangles, corners))


def subfin(splits: int, comm: MPI.Intracomm) -> Varying:
    """RBniCS 21, on squares of side 0.05, each `splits` cells wide."""
    squares = np.zeros((26, 26), bool)
    squares[:12, 10:16] = squares[8:12] = True
    mesh = triangulate(squares, splits, comm)
    mesh = _marked(
        _moved(mesh, 0.65 * (mesh.coordinates.dat.data_ro + np.array([0, 1]))),
        lambda x, y: np.where(abs(x) < 0.15, POST, WINGS),
        lambda x, y: np.select([np.isclose(y, 0), abs(x) < 0.15 + 1e-9], [BASE, POST_SIDES], WING_SIDES),
    )
    (_, u, v), (x, y) = _linear_elements(mesh), fd.SpatialCoordinate(mesh)
    size, k, biot = fd.Constant([0.3, 0.4, 0.2, 0.5, 0.5]), fd.Constant(1.0), fd.Constant([1.0, 1.0])
    width, height, thickness, right, left = size
    moved = [
        width * fd.max_value(fd.min_value(x / 0.3, 0.5), -0.5)
        + right * fd.max_value(x - 0.15, 0) / 0.5
        + left * fd.min_value(x + 0.15, 0) / 0.5,
        height * fd.min_value(y, 0.4) / 0.4 + thickness * fd.max_value(y - 0.4, 0) / 0.2,
    ]
    a = inner(grad(u), grad(v)) * dx(POST) + k * inner(grad(u), grad(v)) * dx(WINGS)
    a += biot[0] * u * v * ds(POST_SIDES) + biot[1] * u * v * ds((WING_SIDES, BASE))
    parameters = {
        "size": sr.Range(size, [0.1, 0.3, 0.1, 0.2, 0.2], [0.5, 0.6, 0.3, 1, 1]),
        "k": sr.Range(k, 0.1, 9),
        "biot": sr.Range(biot, 0.1, 9),
    }
    return Varying(a, v * ds(BASE), None, parameters, {"base": v * ds(BASE)}, deformation=fd.as_vector(moved))


def partly_clamped_block(cells: int, comm: MPI.Intracomm) -> Varying:
    """RBniCS 22, in quadratic elements. Each of the four triangles has `cells` squared cells."""

    def triangles(gap: Any) -> list:
        points = [(0, 0), (gap, 0), (1 - gap, 0), (1, 0), (1, 0.5), (0, 0.5)]
        return [[points[i] for i in own] for own in ((0, 1, 5), (1, 4, 5), (1, 2, 4), (2, 3, 4))]

    def sides(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        is_low = np.isclose(y, 0)
        return np.select([is_low & (abs(x - 0.5) < 0.3), is_low, np.isclose(y, 0.5)], [CLAMPED, SLIDING, TOP], FREE)

    mesh = _marked(_split_triangles(triangles(0.2), cells, comm), None, sides)
    space, gap, poisson = fd.VectorFunctionSpace(mesh, "CG", 2), fd.Constant(0.2), fd.Constant(0.3)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    shear, lame = 1 / (1 + poisson), 2 * poisson / ((1 + poisson) * (1 - 2 * poisson))
    a = (2 * shear * inner(fd.sym(grad(u)), fd.sym(grad(v))) + lame * fd.div(u) * fd.div(v)) * dx
    L, bcs = -v[1] * ds(TOP), [fd.DirichletBC(space, 0, CLAMPED), fd.DirichletBC(space.sub(1), 0, SLIDING)]
    parameters = {"gap": sr.Range(gap, 0.05, 0.45), "poisson": sr.Range(poisson, 0.25, 0.45)}
    deformation = _by_triangles(mesh, triangles(0.2), triangles(gap))
    return Varying(a, L, bcs, parameters, {"compliance": L}, deformation=deformation)


def wavy_wall(cells: int, comm: MPI.Intracomm) -> Varying:
    """Ours: a heated square whose top is bent by two waves, and cooled. Its map is affine on no region."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
    (space, u, v), (x, y), waves = _linear_elements(mesh), fd.SpatialCoordinate(mesh), fd.Constant([0.0, 0.0])
    moved = fd.as_vector([x, y * (1 + waves[0] * fd.sin(fd.pi * x) + waves[1] * fd.sin(2 * fd.pi * x))])
    a, L = inner(grad(u), grad(v)) * dx + u * v * ds(4), v * dx
    parameters = {"waves": sr.Range(waves, [-0.2, -0.1], [0.2, 0.1])}
    return Varying(a, L, fd.DirichletBC(space, 0, 3), parameters, {"heat": L}, deformation=moved)


def _split_triangles(triangles: Sequence, cells: int, comm: MPI.Intracomm) -> fd.MeshGeometry:
    """A mesh of triangles that meet edge to edge, each cut into similar ones."""
    steps = [(i, j) for i in range(cells) for j in range(cells - i)]
    small = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in steps]
    small += [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i, j in steps if i + j + 1 < cells]
    corners = np.array(triangles, float)
    points = np.concatenate([first + np.array(small) / cells @ (rest - first) for first, *rest in corners])
    _, firsts, numbers = np.unique(points.reshape(-1, 2).round(9) + 0.0, axis=0, return_index=True, return_inverse=True)
    plex = fd.mesh.plex_from_cell_list(2, numbers.reshape(-1, 3), points.reshape(-1, 2)[firsts], comm)
    return fd.Mesh(plex, comm=comm)


def _by_triangles(mesh: fd.MeshGeometry, triangles: Sequence, corners: Sequence) -> Any:
    """The map that is affine on each triangle, and takes it to the one with those corners."""
    point, moved = fd.as_vector([*fd.SpatialCoordinate(mesh), 1]), None
    for fixed, own in zip(triangles, corners, strict=True):
        shares = fd.as_matrix(np.linalg.inv(np.vstack([np.transpose(fixed), np.ones(3)])).tolist()) * point
        image = sum(share * fd.as_vector(corner) for share, corner in zip(shares, own, strict=True))
        is_inside = fd.min_value(shares[0], fd.min_value(shares[1], shares[2])) > -1e-9
        moved = image if moved is None else fd.conditional(is_inside, image, moved)
    return moved
