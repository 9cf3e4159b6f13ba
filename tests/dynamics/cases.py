"""A small Maxwell cavity, with the forms of the suites so that they share kernels, and dense references."""

import firedrake as fd
import numpy as np

import srfire as sr
from srfire.linalg.operators import local_rows


class Cavity:
    def __init__(self, cells=3, comm=fd.COMM_WORLD, conducting=True, contrast=4.0, **options):
        self.mesh = mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
        self.space = fd.FunctionSpace(mesh, "N1curl", 2) * fd.FunctionSpace(mesh, "DG", 1)
        x, y = fd.SpatialCoordinate(mesh)
        permittivity = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(1 + fd.Constant(contrast - 1) * x)
        (e, h), (f, g) = fd.TrialFunctions(self.space), fd.TestFunctions(self.space)
        self.mass = (permittivity * fd.inner(e, f) + fd.inner(h, g)) * fd.dx
        self.generator = (fd.inner(h, fd.curl(f)) - fd.inner(fd.curl(e), g)) * fd.dx
        self.bc = fd.DirichletBC(self.space.sub(0), 0, "on_boundary") if conducting else None
        self.potentials = fd.FunctionSpace(mesh, "CG", 2)
        self.system = sr.dynamics.Evolution(self.mass, self.generator, self.bc, potentials=self.potentials, **options)
        self.problem, self.current = self.system.problem, fd.inner(fd.as_vector([x * y, 1]), f) * fd.dx

    def state(self, seed):
        """It has charges."""
        (x, y), k = fd.SpatialCoordinate(self.mesh), fd.Constant(np.random.default_rng(seed).uniform(1, 5, 4))
        bubble = 9 * x * (1 - x) * y * (1 - y)
        return fd.as_vector([bubble * fd.sin(k[0] * y), bubble * fd.cos(k[1] * x), fd.cos(k[2] * x + k[3] * y)])

    def coarse(self, family="N1curl"):
        return fd.FunctionSpace(self.mesh, family, 1) * fd.FunctionSpace(self.mesh, "DG", 0)


def dense(matrix):
    return local_rows(matrix).toarray()


def midpoint(mass, generator, basis, state, step, steps, force=lambda time: 0):
    """The Galerkin rule on any independent columns, as the textbook has it."""
    small_mass, small = basis.conj().T @ mass @ basis, basis.conj().T @ generator @ basis
    states = [np.linalg.solve(small_mass, basis.conj().T @ mass @ state)]
    for number in range(steps):
        forcing = basis.conj().T @ (force(step * (number + 0.5)) + 0 * state)
        right = (small_mass + step / 2 * small) @ states[-1] + step * forcing
        states.append(np.linalg.solve(small_mass - step / 2 * small, right))
    return basis @ np.transpose(states)
