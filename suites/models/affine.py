"""Public problems that are affine in their parameters, each written as its user would write it for a full solve."""

import math
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import ds, dx, grad, inner
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from .domains import triangulate
from .grids import cellwise
from .reference import positions, with_values
from .varying import Varying

Labels = Callable[[NDArray, NDArray], NDArray]  # from the x and y of centres to their markers
ROOT, EXPOSED, POST = 11, 12, 5  # the fin's markers, beside 1 to 4 for its wings


def disc_in_a_block(cells: int, comm: MPI.Intracomm) -> Varying:
    """RBniCS 01. A square of half the width is bent into the disc, so `cells` is a multiple of 4."""
    mesh = _marked(_centred_square(cells, comm), lambda x, y: np.where(np.maximum(abs(x), abs(y)) < 0.5, 1, 2))
    points = mesh.coordinates.dat.data_ro
    ring, radius = np.abs(points).max(axis=1), np.hypot(*points.T).clip(1e-30)
    mesh = _moved(mesh, points * (1 + (ring / radius - 1) * np.minimum(2 - 2 * ring, 1))[:, None])
    space, u, v = _linear_elements(mesh)
    k, flux = fd.Constant(1.0), fd.Constant(1.0)
    a = k * inner(grad(u), grad(v)) * dx(1) + inner(grad(u), grad(v)) * dx(2)
    L = flux * v * ds(3)
    parameters = {"k": sr.Range(k, 0.1, 10), "flux": sr.Range(flux, -1, 1)}
    return Varying(a, L, fd.DirichletBC(space, 0, 4), parameters, {"compliance": L})


def elastic_blocks(cells: int, comm: MPI.Intracomm) -> Varying:
    """RBniCS 02: plane strain in 3 x 3 blocks, pulled or pushed on each third of the right side."""
    mesh = _marked(fd.UnitSquareMesh(cells, cells, comm=comm), lambda x, y: 1 + 3 * x // 1 + 3 * (3 * y // 1))
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    u, v, y = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)[1]
    young, pull, poisson = fd.Constant([1.0] * 8), fd.Constant([1.0] * 3), 0.3
    shear, lame = 1 / (2 * (1 + poisson)), poisson / ((1 + poisson) * (1 - 2 * poisson))
    energy = 2 * shear * inner(fd.sym(grad(u)), fd.sym(grad(v))) + lame * fd.div(u) * fd.div(v)
    a = sum((young[i] * energy * dx(i + 1) for i in range(8)), energy * dx(9))
    traction = fd.conditional(y < 1 / 3, pull[0], fd.conditional(y < 2 / 3, pull[1], pull[2]))
    L = inner(fd.as_vector([traction, 0]), v) * ds(2)
    return Varying(a, L, fd.DirichletBC(space, 0, 1), {"young": sr.Range(young, 1, 100), "pull": sr.Range(pull, -1, 1)})


def thermal_blocks(
    cells: int, comm: MPI.Intracomm, blocks: tuple[int, int], low: float = 0.1, high: float = 1.0, *, log: bool = False
) -> Varying:
    """pyMOR's, and RBniCS 10. The blocks are numbered by rows from the lower left."""
    mesh = fd.UnitSquareMesh(cells, cells, diagonal="crossed", comm=comm)
    numbers = np.arange(math.prod(blocks)).reshape(blocks[::-1])
    k = fd.Constant(np.ones(numbers.size))
    conductivity = sum(k[i] * cellwise(mesh, numbers == i) for i in range(numbers.size))
    return _heated_square(mesh, conductivity, sr.Range(k, low, high, log=log))


def smooth_blocks(cells: int, comm: MPI.Intracomm, degree: int) -> Varying:
    """Products of Bernstein polynomials take the blocks' place, so every term covers the square."""
    mesh = fd.UnitSquareMesh(cells, cells, diagonal="crossed", comm=comm)
    along_x, along_y = (
        fd.as_vector([math.comb(degree, i) * t**i * (1 - t) ** (degree - i) for i in range(degree + 1)])
        for t in fd.SpatialCoordinate(mesh)
    )
    k = fd.Constant(np.ones((degree + 1, degree + 1)))
    return _heated_square(mesh, fd.dot(along_x, k * along_y), sr.Range(k, 0.1, 1))


def two_windows(cells: int, comm: MPI.Intracomm) -> Varying:
    """pyMOR's optimization demo. `cells` is a multiple of 6."""
    mesh = _centred_square(cells, comm)
    (space, u, v), (x, y), mu = _linear_elements(mesh), fd.SpatialCoordinate(mesh), fd.Constant([1.0, 1.0])
    in_window = fd.And(abs(x + 1 / 2) < 1 / 6, abs(abs(y) - 1 / 2) < 1 / 6)
    conductivity = 1.1 + fd.conditional(in_window, fd.sin(mu[1]), mu[1] * fd.sin(mu[0]))
    source = fd.pi**2 / 2 * fd.cos(fd.pi * x / 2) * fd.cos(fd.pi * y / 2)
    a, L = inner(conductivity * grad(u), grad(v)) * dx, source * v * dx
    cost = (1 + mu[0] / 5 + mu[1] / 5) * source * v * dx
    return Varying(a, L, fd.DirichletBC(space, 0, "on_boundary"), {"mu": sr.Range(mu, 0, np.pi)}, {"cost": cost})


def thermal_fin(splits: int, comm: MPI.Intracomm) -> Varying:
    """Patera's: a post of 1 x 4, with pairs of wings whose tops are at y = 1 to 4, each `splits` cells thick."""
    squares = np.zeros((24, 24), bool)  # of side 1/4
    squares[:16, 10:14] = squares[3:16:4] = True
    mesh = _marked(
        triangulate(squares, splits, comm),
        lambda x, y: np.where(abs(3 * x) < 0.5, POST, np.ceil(3 * (y + 1))),
        lambda x, y: np.where(np.isclose(y, -1), ROOT, EXPOSED),
    )
    mesh = _moved(mesh, 3 * (mesh.coordinates.dat.data_ro + np.array([0, 1])))
    _, u, v = _linear_elements(mesh)
    k, biot = fd.Constant([1.0] * 4), fd.Constant(0.1)
    a = inner(grad(u), grad(v)) * dx(POST) + biot * u * v * ds(EXPOSED)
    a += sum(k[i] * inner(grad(u), grad(v)) * dx(i + 1) for i in range(4))
    L = v * ds(ROOT)
    parameters = {"k": sr.Range(k, 0.1, 10, log=True), "biot": sr.Range(biot, 0.01, 1, log=True)}
    return Varying(a, L, None, parameters, {"root": L})


def _linear_elements(mesh: fd.MeshGeometry) -> tuple[Any, Any, Any]:
    space = fd.FunctionSpace(mesh, "CG", 1)
    return space, fd.TrialFunction(space), fd.TestFunction(space)


def _heated_square(mesh: fd.MeshGeometry, conductivity: Any, span: sr.Range) -> Varying:
    space, u, v = _linear_elements(mesh)
    a, L = conductivity * inner(grad(u), grad(v)) * dx, v * dx
    return Varying(a, L, fd.DirichletBC(space, 0, "on_boundary"), {"k": span}, {"mean": L})


def _centred_square(cells: int, comm: MPI.Intracomm) -> fd.MeshGeometry:
    return fd.RectangleMesh(cells, cells, 1, 1, originX=-1, originY=-1, diagonal="crossed", comm=comm)


def _moved(mesh: fd.MeshGeometry, points: NDArray) -> fd.MeshGeometry:
    """A new mesh, since a relabelled one's own coordinates cannot be written to on several ranks."""
    return fd.Mesh(with_values(mesh.coordinates.function_space(), points))


def _marked(mesh: fd.MeshGeometry, cells: Labels | None, facets: Labels | None = None) -> fd.MeshGeometry:
    """With the markers that a mesh generator would have given it."""
    indicators, markers = [], []
    for family, labels in {"DG": cells, "HDiv Trace": facets}.items():
        if labels:
            space = fd.FunctionSpace(mesh, family, 0)
            found = labels(*positions(space).T)
            for marker in np.unique(np.concatenate(mesh.comm.allgather(np.unique(found)))):
                indicators.append(with_values(space, found == marker))
                markers.append(int(marker))
    return fd.RelabeledMesh(mesh, indicators, markers)
