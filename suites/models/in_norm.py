"""Public problems that have no energy, each written as its user would write it, with a norm for its errors."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import div, dot, ds, dx, grad, inner
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from .affine import Labels, _marked, _moved
from .domains import triangulate
from .varying import Varying

INSIDE = 10  # the marker of facets that are on no boundary
COLD, FIRST_HALF, SECOND_HALF, OUTLET = 11, 12, 13, 14  # the Graetz channel's markers
WALL, FOOT, BRANCH_END = 11, 12, 13  # the branched channel's


def graetz(cells: int, comm: MPI.Intracomm, *, two_walls: bool = False) -> Varying:
    """RBniCS 04. The heated walls are at 1, or with `two_walls` each half has a temperature of its own."""
    mesh, length, stretched = _graetz_channel(cells, comm)
    space, u, v, y = *_scalar_elements(mesh, 1), fd.SpatialCoordinate(mesh)[1]
    diffusion, walls = fd.Constant(1.0), fd.Constant([1.0, 1.0])
    a = diffusion * inner(grad(u), grad(v)) * dx + y * (1 - y) * u.dx(0) * v * dx
    parameters = {"length": sr.Range(length, 0.1, 10), "diffusion": sr.Range(diffusion, 0.01, 10)}
    if two_walls:
        parameters["walls"] = sr.Range(walls, 0.5, 1.5)
    bcs = _graetz_conditions(space, *(walls if two_walls else (1, 1)))
    return Varying(a, 0, bcs, parameters, {"outlet": v * ds(OUTLET)}, inner(grad(u), grad(v)) * dx, stretched)


def boundary_layers(cells: int, comm: MPI.Intracomm) -> Varying:
    """RBniCS 09, case 1: a wind along the diagonal, and a diffusion of 10^-decades."""
    mesh, decades = fd.UnitSquareMesh(cells, cells, comm=comm), fd.Constant(3.0)
    space, u, v = _scalar_elements(mesh, 2)
    a, upwind = _streamline_upwind(space, fd.as_vector([1, 1]), 10**-decades, 0.5)
    bc, parameters = fd.DirichletBC(space, 0, "on_boundary"), {"decades": sr.Range(decades, 0, 6)}
    return Varying(a, (v + upwind) * dx, bc, parameters, {"mean": v * dx}, inner(grad(u), grad(v)) * dx)


def turning_front(cells: int, comm: MPI.Intracomm) -> Varying:
    """RBniCS 09, case 2: the wind's angle moves an interior layer. `cells` is a multiple of 4."""
    mesh, angle, decades = fd.UnitSquareMesh(cells, cells, comm=comm), fd.Constant(0.75), fd.Constant(4.5)
    space, u, v, (x, y) = *_scalar_elements(mesh, 2), fd.SpatialCoordinate(mesh)
    a, _ = _streamline_upwind(space, fd.as_vector([fd.cos(angle), fd.sin(angle)]), 10**-decades, 1)
    is_hot = fd.Or(y < 1e-9, fd.And(x < 1e-9, y < 0.25 + 1e-9))
    bc = fd.DirichletBC(space, fd.Function(space).interpolate(fd.conditional(is_hot, 1, 0)), "on_boundary")
    parameters = {"angle": sr.Range(angle, 0.5, 1), "decades": sr.Range(decades, 4, 5)}
    return Varying(a, 0, bc, parameters, {}, inner(grad(u), grad(v)) * dx)


def upwind_graetz(cells: int, comm: MPI.Intracomm) -> Varying:
    """RBniCS 09, case 3. The cell diameter is that of the reference channel."""
    mesh, length, stretched = _graetz_channel(cells, comm)
    space, u, v, y, decades = *_scalar_elements(mesh, 2), fd.SpatialCoordinate(mesh)[1], fd.Constant(3.0)
    a, _ = _streamline_upwind(space, fd.as_vector([y * (1 - y), 0]), 10**-decades, 1)
    parameters = {"length": sr.Range(length, 0.5, 4), "decades": sr.Range(decades, 0, 6)}
    return Varying(a, 0, _graetz_conditions(space, 1, 1), parameters, {}, inner(grad(u), grad(v)) * dx, stretched)


def quasi_geostrophic(cells: int, comm: MPI.Intracomm) -> Varying:
    """RBniCS 11, in the stream function and the vorticity."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
    space, y = fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", 1)] * 2), fd.SpatialCoordinate(mesh)[1]
    (psi, q), (phi, p), mu = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Constant([1.0, 1.0])
    a = (psi.dx(0) * p + mu[0] * q * p + mu[1] * inner(grad(q), grad(p)) + q * phi + inner(grad(psi), grad(phi))) * dx
    bcs = [fd.DirichletBC(field, 0, "on_boundary") for field in (space.sub(0), space.sub(1))]
    norm = (inner(grad(psi), grad(phi)) + inner(grad(q), grad(p))) * dx
    return Varying(a, -fd.sin(fd.pi * y) * p * dx(degree=4), bcs, {"mu": sr.Range(mu, 1e-4, 1)}, {}, norm)


def branched_channel(cells: int, comm: MPI.Intracomm, *, inflow: bool = False) -> Varying:
    """RBniCS 12, with its three free parameters. Gravity drives the flow, or else an `inflow` at the branch's end."""
    squares = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 0]], bool)
    mesh = triangulate(squares, cells, comm, "crossed")
    mesh = _with_boundary(_moved(mesh, 1.5 * (mesh.coordinates.dat.data_ro + 1)), _branched_sides)
    velocities = fd.VectorFunctionSpace(mesh, "CG", 2)
    space, (x, y) = velocities * fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    width, leg, angle = fd.Constant(1.0), fd.Constant(1.0), fd.Constant(0.0)
    along = fd.conditional(x < 1, 0, (2 - width) * (x - 1))
    height = fd.conditional(y < 1, leg * y, fd.conditional(y < 2, leg + (2 - leg) * (y - 1), 2 + leg * (y - 2)))
    shape = fd.as_vector([width * fd.conditional(x < 1, x, 1) + along, height + fd.tan(angle) * along])

    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    bcs = [fd.DirichletBC(space.sub(0), 0, WALL)]
    if inflow:
        profile = fd.Function(velocities).interpolate(fd.as_vector([-4 * (y - 1) * (2 - y), 0]))
        bcs.append(fd.DirichletBC(space.sub(0), profile, BRANCH_END))
    parameters = {
        "width": sr.Range(width, 0.5, 1.5),
        "leg": sr.Range(leg, 0.5, 1.5),
        "angle": sr.Range(angle, 0, np.pi / 6),
    }
    norm = (inner(grad(u), grad(v)) + p * q) * dx
    return Varying(a, 0 if inflow else -10 * v[1] * dx, bcs, parameters, {}, norm, shape)


def optimal_heating(cells: int, comm: MPI.Intracomm) -> Varying:
    """RBniCS 13, variant 1: state, control and adjoint. Its cost is quadratic, so two linear outputs stand in."""
    mesh, length, stretched = _graetz_channel(cells, comm)
    space, target = fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", 1)] * 3), fd.Constant(1.0)
    (y, u, p), (z, v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    a = (y * z + inner(grad(p), grad(z)) + 0.01 * u * v - p * v + inner(grad(y), grad(q)) - u * q) * dx
    bcs = [fd.DirichletBC(space.sub(0), 1, "on_boundary"), fd.DirichletBC(space.sub(2), 0, "on_boundary")]
    parameters = {"length": sr.Range(length, 1, 3.5), "target": sr.Range(target, 0.5, 2.5)}
    norm = (inner(grad(y), grad(z)) + y * z + u * v + inner(grad(p), grad(q))) * dx
    outputs = {"heat": z * dx(2), "effort": v * dx}
    return Varying(a, z * dx(1) + target * z * dx(2), bcs, parameters, outputs, norm, stretched)


def resonant_room(cells: int, comm: MPI.Intracomm) -> Varying:
    """Helmholtz in a room of 1 x 0.8 with soft walls. The wave number passes seven resonances."""
    mesh, k = fd.RectangleMesh(cells, cells, 1, 0.8, comm=comm), fd.Constant(1.0)
    space, u, v = _scalar_elements(mesh, 1)
    a, norm = ((inner(grad(u), grad(v)) + sign * k**2 * u * v) * dx for sign in (-1, 1))
    source, microphone = (_spot(mesh, at) * v * dx(degree=4) for at in [(0.2, 0.3), (0.7, 0.55)])
    bc = fd.DirichletBC(space, 0, "on_boundary")
    return Varying(a, source, bc, {"k": sr.Range(k, 3, 12.5)}, {"microphone": microphone}, norm)


def absorbing_room(cells: int, comm: MPI.Intracomm) -> Varying:
    """The same room with hard walls, but for one whose admittance absorbs. The pressure is complex."""
    mesh, k, admittance = fd.RectangleMesh(cells, cells, 1, 0.8, comm=comm), fd.Constant(1.0), fd.Constant(1.0)
    _, u, v = _scalar_elements(mesh, 1)
    a = sr.complex_form((inner(grad(u), grad(v)) - k**2 * u * v) * dx, -k * admittance * u * v * ds(2))
    norm = sr.complex_form((inner(grad(u), grad(v)) + k**2 * u * v) * dx)
    source, microphone = (_spot(mesh, at) * v * dx(degree=4) for at in [(0.2, 0.3), (0.7, 0.55)])
    outputs = {"real": sr.complex_form(microphone), "imaginary": sr.complex_form(None, microphone)}
    parameters = {"k": sr.Range(k, 3, 12.5), "admittance": sr.Range(admittance, 0.2, 1)}
    return Varying(a, sr.complex_form(source), None, parameters, outputs, norm)


def _scalar_elements(mesh: fd.MeshGeometry, degree: int) -> tuple[Any, Any, Any]:
    space = fd.FunctionSpace(mesh, "CG", degree)
    return space, fd.TrialFunction(space), fd.TestFunction(space)


def _graetz_channel(cells: int, comm: MPI.Intracomm) -> tuple[fd.MeshGeometry, fd.Constant, Any]:
    """Two unit squares, marked 1 and 2, and the map that gives the second its length. `cells` is even."""
    mesh, length = _with_boundary(fd.RectangleMesh(2 * cells, cells, 2, 1, comm=comm), _graetz_sides), fd.Constant(1.0)
    x, y = fd.SpatialCoordinate(mesh)
    return mesh, length, fd.as_vector([fd.conditional(x < 1, x, 1 + length * (x - 1)), y])


def _with_boundary(mesh: fd.MeshGeometry, sides: Labels) -> fd.MeshGeometry:
    """Its cells are marked 1 where x < 1, and 2 beyond."""
    mesh = _marked(mesh, lambda x, y: np.where(x < 1, 1, 2), lambda x, y: sides(x.round(12), y.round(12)))
    return _moved(mesh, mesh.coordinates.dat.data_ro)


def _graetz_sides(x: NDArray, y: NDArray) -> NDArray:
    is_inside = (x > 0) & (y > 0) & (y < 1)
    return np.select([x == 2, is_inside, x < 1, x < 1.5], [OUTLET, INSIDE, COLD, FIRST_HALF], SECOND_HALF)


def _branched_sides(x: NDArray, y: NDArray) -> NDArray:
    is_inside = (x > 0) & (((x < 1) & (y < 3)) | ((y > 1) & (y < 2)))
    return np.select([y == 0, x == 2, is_inside], [FOOT, BRANCH_END, INSIDE], WALL)


def _graetz_conditions(space: Any, first: Any, second: Any) -> list[fd.DirichletBC]:
    return [fd.DirichletBC(space, *pair) for pair in [(0, COLD), (first, FIRST_HALF), (second, SECOND_HALF)]]


def _streamline_upwind(space: Any, wind: Any, diffusion: Any, delta: float) -> tuple[Any, Any]:
    """The SUPG form, and what it adds to the test function."""
    u, v, mesh = fd.TrialFunction(space), fd.TestFunction(space), space.mesh()
    diameter = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.CellDiameter(mesh))
    upwind, transport = delta * diameter * dot(wind, grad(v)), dot(wind, grad(u))
    galerkin = diffusion * inner(grad(u), grad(v)) + transport * v
    return (galerkin + (transport - diffusion * div(grad(u))) * upwind) * dx, upwind


def _spot(mesh: fd.MeshGeometry, at: tuple[float, float]) -> Any:
    offset = fd.SpatialCoordinate(mesh) - fd.as_vector(at)
    return fd.exp(-100 * dot(offset, offset))
