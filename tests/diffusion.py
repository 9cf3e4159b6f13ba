"""Diffusion problems with known solutions, and true errors by Firedrake's quadrature alone."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner

import srfire as sr


def l_shape(levels=0, comm=fd.COMM_WORLD):
    """(-1, 1)^2 without its lower right quarter."""
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
    cells = [(0, i, i + 1) for i in range(1, 7)]
    plex = fd.mesh.plex_from_cell_list(2, cells, points, comm)
    for _ in range(levels):
        plex = plex.refine()
    return fd.Mesh(plex, comm=comm)


def polar(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return fd.sqrt(x**2 + y**2), fd.atan2(-x - y, y - x) + 3 * np.pi / 4


def refined(mesh, where):
    x = fd.SpatialCoordinate(mesh)
    marker = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(fd.real(where(x)) > 0, 1, 0))
    return mesh.refine_marked_elements(marker)


def poisson(mesh, degree=1, coefficient=1, **options):
    space = fd.FunctionSpace(mesh, "CG", degree)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    form = inner(coefficient * grad(u), grad(v)) * dx
    return sr.Problem(form, fd.DirichletBC(space, 0, "on_boundary"), **options), v


def unit_load(v):
    return inner(fd.Constant(1), v) * dx


# The energy of the solution of -laplace(u) = 1 on the L-shape, a benchmark value of the adaptive literature.
L_SHAPE_ENERGY = 0.2140758036140825


def l_shape_error(u):
    """Relative, for the unit load: |u - v|^2 = |u|^2 - 2 F(v) + |v|^2 needs no reference solution."""
    return np.sqrt(1 + fd.assemble((inner(grad(u), grad(u)) - 2 * u) * dx).real / L_SHAPE_ENERGY)


@dataclass
class Layers:
    """Two materials that meet at x = 1/2, and a polynomial on each side whose flux is continuous."""

    contrast: float

    def coefficient(self, mesh):
        values = fd.conditional(fd.real(fd.SpatialCoordinate(mesh)[0]) < 0.5, 1, fd.Constant(self.contrast))
        return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(values)

    def potential(self, mesh):
        x, y = fd.SpatialCoordinate(mesh)
        return x * (x - 0.5) * (x - 1) * y * (1 - y)

    def load(self, v):
        return inner(-fd.div(grad(self.potential(v.function_space().mesh()))), v) * dx

    def error(self, u):
        """Absolute and relative."""
        mesh = u.function_space().mesh()
        k = self.coefficient(mesh)
        exact = grad(self.potential(mesh)) / k
        error, size = (np.sqrt(fd.assemble(k * inner(g, g) * dx(degree=8)).real) for g in (exact - grad(u), exact))
        return error, error / size
