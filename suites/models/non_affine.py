"""Public problems whose parameters stand inside a function of position, each as its user would write it."""

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from mpi4py import MPI

import srfire as sr

from .darcy import Darcy
from .varying import Varying


def moving_source(cells: int, comm: MPI.Intracomm) -> Varying:
    """RBniCS 05."""
    mesh = fd.RectangleMesh(cells, cells, 1, 1, originX=-1, originY=-1, comm=comm)
    space, x, mu = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), fd.Constant([0.0, 0.0])
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    a, L = inner(grad(u), grad(v)) * dx, fd.exp(-2 * inner(x - mu, x - mu)) * v * dx
    return Varying(a, L, fd.DirichletBC(space, 0, "on_boundary"), {"mu": sr.Range(mu, -1, 1)}, {"mean": v * dx})


def moving_bump(cells: int, comm: MPI.Intracomm) -> Varying:
    x, mu = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(cells, cells, comm=comm)), fd.Constant([0.5, 0.5])
    return _heated(mesh, 1 + 9 * fd.exp(-10 * inner(x - mu, x - mu)), {"mu": sr.Range(mu, 0.3, 0.7)})


def rotating_anisotropy(cells: int, comm: MPI.Intracomm) -> Varying:
    """Fibres that conduct up to ten times better than across, and whose angle changes with height."""
    y = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(cells, cells, comm=comm))[1]
    twist, ratio = fd.Constant(0.0), fd.Constant(1.0)
    fibre = fd.as_vector([fd.cos(twist * y), fd.sin(twist * y)])
    parameters = {"twist": sr.Range(twist, 0, np.pi), "ratio": sr.Range(ratio, 2, 10)}
    return _heated(mesh, fd.Identity(2) + (ratio - 1) * fd.outer(fibre, fibre), parameters)


def sharp_interface(cells: int, comm: MPI.Intracomm) -> Varying:
    """A disc that moves through the mesh. It does not compress."""
    x, mu = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(cells, cells, comm=comm)), fd.Constant([0.5, 0.5])
    return _heated(mesh, fd.conditional(inner(x - mu, x - mu) < 0.04, 10, 1), {"mu": sr.Range(mu, 0.3, 0.7)})


def log_normal_layer(
    darcy: Darcy, wells: list[fd.Cofunction], modes: int, deviation: float, lengths: tuple[float, float], splits: int
) -> Varying:
    """The permeability times the exponential of a field with the leading Karhunen-Loeve modes of a Gaussian covariance.

    That has a standard `deviation` and correlation `lengths`, as shares of the sides. Each amplitude has unit variance.
    The modes are constant on blocks of `splits` by `splits` cells, as the permeability is.
    """
    axes = []
    for cells, length in zip(np.array(darcy.kx.shape) // splits, lengths[::-1], strict=True):
        centres = (np.arange(cells) + 0.5) / cells
        values, vectors = np.linalg.eigh(np.exp(-(np.subtract.outer(centres, centres) ** 2) / (2 * length**2)))
        axes.append((vectors * np.sign(vectors[0]) * np.sqrt(values.clip(0))).T[: -modes - 1 : -1])
    products = [np.outer(along_y.repeat(splits), along_x.repeat(splits)) for along_y in axes[0] for along_x in axes[1]]
    leading = sorted(products, key=np.linalg.norm, reverse=True)[:modes]
    xi = fd.Constant(np.zeros(modes))
    exponent = sum(xi[i] * darcy.coefficient(deviation * mode) for i, mode in enumerate(leading))
    p, q = fd.TrialFunction(darcy.space), fd.TestFunction(darcy.space)
    a = inner(darcy.permeability * fd.exp(exponent) * grad(p), grad(q)) * dx(degree=3)
    injector, producer = wells
    return Varying(a, injector - producer, darcy.bc, {"xi": sr.Range(xi, -(3**0.5), 3**0.5)}, {"injector": injector})


def _heated(mesh: fd.MeshGeometry, conductivity: object, parameters: dict[str, sr.Range]) -> Varying:
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    a, L = inner(conductivity * grad(u), grad(v)) * dx, v * dx
    return Varying(a, L, fd.DirichletBC(space, 0, "on_boundary"), parameters, {"mean": L})
