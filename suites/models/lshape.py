"""The Poisson problem on the L-shape, with prescribed weak solutions and with the unit load."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

import srfire as sr

from ..harness.context import Context
from .domains import L_SHAPE, triangulate
from .reference import positions

DEGREE, UNIT_LOAD = 3, "unit-load L-shape"
SOLUTIONS = {
    "smooth": "sin(pi x) sin(pi y)",
    "corner": "(1 - x^2) (1 - y^2) r^(2/3) sin(2 theta / 3)",
    "oscillatory": "sin(2 pi x) sin(pi y) / 2",
    "factorized": "tents of depth 4 in x times those in y, over 4, plus half the smooth solution",
}
# The sine's amplitude and frequencies, and the weights of the corner function and of the tents.
_PARAMETERS = {
    "smooth": (1, 1, 1, 0, 0),
    "corner": (0, 1, 1, 1, 0),
    "oscillatory": (0.5, 2, 1, 0, 0),
    "factorized": (0.5, 1, 1, 0, 0.25),
}


class LShape:
    """The mesh is crossed, so it holds the hats of coarser meshes, and the tents, exactly."""

    def __init__(self, context: Context) -> None:
        self._quick = context.quick
        self.mesh = triangulate(L_SHAPE, 8 if context.quick else 16, context.comm, "crossed")
        self.space = fd.FunctionSpace(self.mesh, "CG", DEGREE)
        self._test = fd.TestFunction(self.space)
        form = fd.inner(fd.grad(fd.TrialFunction(self.space)), fd.grad(self._test)) * fd.dx
        self.problem = sr.Problem(form, bcs=fd.DirichletBC(self.space, 0, "on_boundary"))
        self._tents = fd.Function(self.space)
        teeth = (positions(self.space) + 1) * 4
        self._tents.dat.data_wo[:] = np.prod(1 - np.abs(2 * (teeth % 1) - 1), axis=1)

    def load(self, name: str) -> Any:
        if name == UNIT_LOAD:
            return fd.inner(fd.Constant(1), self._test) * fd.dx
        return fd.inner(fd.grad(self._solution(name)), fd.grad(self._test)) * fd.dx

    def error(self, name: str, u: fd.Function) -> float:
        """In energy. For the unit load, |u - v|^2 = |u|^2 - 2 F(v) + |v|^2 needs only the solution's energy."""
        if name == UNIT_LOAD:
            return float(np.sqrt(self.energy + fd.assemble((fd.inner(fd.grad(u), fd.grad(u)) - 2 * u) * fd.dx)))
        slope = fd.grad(self._solution(name) - u)
        return float(np.sqrt(fd.assemble(fd.inner(slope, slope) * fd.dx(degree=30))))

    @cached_property
    def energy(self) -> float:
        """For the unit load, by Firedrake's own solve on a mesh refined far beyond any that is compared."""
        space = self.resolved(2e-3 if self._quick else 1e-4).function_space
        u, v = fd.Function(space), fd.TestFunction(space)
        form = fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(v)) * fd.dx
        fd.solve(form == fd.inner(fd.Constant(1), v) * fd.dx, u, bcs=fd.DirichletBC(space, 0, "on_boundary"))
        return float(fd.assemble(u * fd.dx))

    def resolved(self, tol: float) -> sr.Problem:
        """The problem on a mesh that resolves the unit load."""
        problem = sr.refine(self.problem, self.load(UNIT_LOAD), tol, guarantee="majorant").space.problem
        assert problem is not None
        return problem

    def _solution(self, name: str) -> Any:
        amplitude, across, up, corner, tents = map(fd.Constant, _PARAMETERS[name])
        x, y = fd.SpatialCoordinate(self.mesh)
        angle = fd.atan2(-x - y, y - x) + 3 * np.pi / 4
        singular = (1 - x**2) * (1 - y**2) * (x**2 + y**2) ** (1 / 3) * fd.sin(2 * angle / 3)
        return amplitude * fd.sin(across * np.pi * x) * fd.sin(up * np.pi * y) + corner * singular + tents * self._tents
