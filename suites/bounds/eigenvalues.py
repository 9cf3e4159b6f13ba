"""Eigenvalue enclosures and residual radii, against bisection in extended precision."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from .matrices import distributed, own_rows
from .trials import Trial

OPERATORS = ("line", "plane", "two wells", "convection", "form")
SIDE = 6


@dataclass(frozen=True)
class Case:
    """Diffusion with an inclusion of some `contrast`, times a `scale`. Two wells have a nearly double eigenvalue.

    The vector is the lowest mode plus `distance` times the others. A `loose` CG stops after one poor iteration.
    A form's enclosure is given a true bound on the second eigenvalue.
    """

    operator: str = "plane"
    contrast: float = 1.0
    scale: float = 1.0
    distance: float = 1e-3
    method: str = "lanczos"
    loose: bool = False
    seed: int = 0

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        return cls(
            operator=str(random.choice(OPERATORS)),
            contrast=float(10 ** random.uniform(0, 8)),
            scale=float(10.0 ** random.choice([-12, 0, 12])),
            distance=float(10 ** random.uniform(-9, -0.5)),
            method=str(random.choice(["lanczos", "bisection"])),
            loose=bool(random.random() < 0.3),
            seed=int(random.integers(2**31)),
        )

    def trials(self, comm: MPI.Intracomm) -> list[Trial]:
        if self.operator == "form":
            return self._conditional(comm)
        matrix, mass = self._matrices()
        # A tridiagonal matrix has the eigenvalues of the symmetric one with the same products A_ij A_ji.
        symmetric = np.sign(matrix) * np.sqrt(matrix.astype(np.longdouble) * matrix.T)
        values, lowest = scipy.linalg.eigvalsh(symmetric.astype(float), mass), _lowest(symmetric, mass)
        rates, modes = scipy.linalg.eig(matrix, mass)
        mix = self.distance * np.random.default_rng(self.seed).normal(size=len(mass)) * values[0] / values
        vector = own_rows(comm, modes[:, np.argsort(rates.real)].real @ np.append(1, mix[1:]))
        operator, slack = distributed(comm, matrix), 1e-18 * values[-1]
        trials = self._enclosure("eigenvalue", (operator, vector, distributed(comm, mass)), lowest, slack)
        if self.operator != "line":
            radii = sr.certify.residual_radii(operator, vector)
            nearest = float(np.abs(np.append(lowest, values[1:]) - radii.value).min())
            trials += [Trial("residual radius", radius, nearest, slack) for radius in (radii.weighted, radii.euclidean)]
        return trials

    def _enclosure(self, name: str, arguments: tuple, lowest: Any, slack: float, **options: Any) -> list[Trial]:
        """The lower end bounds the Rayleigh quotient's error, and the upper end the eigenvalue's height above it."""
        if self.loose:
            options |= {"solver_parameters": {"ksp_max_it": 1}, "shift": 30 * self.scale}
        names = f"{name}, lower end", f"{name}, upper end"
        with suppress(ValueError):
            found = sr.enclose_eigenvalue(*arguments, method=self.method, **options)
            return [
                Trial(names[0], found.rayleigh - found.lower, float(found.rayleigh - lowest), slack),
                Trial(names[1], found.upper - found.lower, float(lowest - found.lower), slack),
            ]
        return [Trial(name) for name in names]

    def _matrices(self) -> tuple[NDArray, NDArray]:
        size = SIDE if self.operator == "plane" else SIDE**2
        slopes, places = (size + 1) * (np.eye(size + 1, size) - np.eye(size + 1, size, -1)), np.linspace(0, 1, size + 1)
        inclusion = np.where(np.abs(places - 0.4) < 0.15, self.contrast, 1.0)
        matrix, mass = slopes.T @ (inclusion[:, None] * slopes), np.eye(size)
        if self.operator == "line":
            mass = (4 * mass + np.eye(size, k=1) + np.eye(size, k=-1)) / 6
        elif self.operator == "plane":
            matrix, mass = np.kron(matrix, mass) + np.kron(mass, slopes.T @ slopes), np.eye(size**2)
        elif self.operator == "two wells":
            matrix = slopes.T @ slopes + self.contrast * np.diag(np.abs(np.linspace(-1, 1, size)) < 0.05)
        else:
            matrix += 0.5 * (size + 1) ** 2 * (np.eye(size, k=1) - np.eye(size, k=-1))
        return self.scale * matrix, mass

    def _conditional(self, comm: MPI.Intracomm) -> list[Trial]:
        form, _, mass, bc = self._membrane(MPI.COMM_SELF)
        free = np.ix_(*[np.setdiff1d(np.arange(bc.function_space().dim()), bc.nodes)] * 2)
        matrices = [fd.assemble(each).petscmat[:, :][free] for each in (form, mass)]
        values = scipy.linalg.eigvalsh(*matrices)
        options = {"second_at_least": values[1] - 0.1 * (values[1] - values[0])}
        slack = 4e-16 * values[-1]  # the assembly rounds
        return self._enclosure("conditional eigenvalue", self._membrane(comm), _lowest(*matrices), slack, **options)

    def _membrane(self, comm: MPI.Intracomm) -> tuple:
        space = fd.FunctionSpace(fd.UnitSquareMesh(SIDE, SIDE, comm=comm), "CG", 1)
        u, v, (x, y) = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
        scale, depth, distance = (fd.Constant(c) for c in (self.scale, np.log10(self.contrast), self.distance))
        form = scale * (fd.inner(fd.grad(u), fd.grad(v)) + depth * x * y * u * v) * fd.dx
        vector = fd.sin(np.pi * x) * fd.sin(np.pi * y) * (1 + distance * x)
        return form, vector, (1 + x) * u * v * fd.dx, fd.DirichletBC(space, 0, "on_boundary")


def _lowest(matrix: NDArray, mass: NDArray) -> np.longdouble:
    """Of a definite pencil: the largest shift that leaves every pivot positive."""
    low, high = np.longdouble(0), np.longdouble(np.min(np.diag(matrix) / np.diag(mass)))
    while high - low > 1e-18 * high:
        middle = (low + high) / 2
        rest = matrix - middle * mass.astype(np.longdouble)
        while rest.size and rest[0, 0] > 0:
            rest = rest[1:, 1:] - np.outer(rest[1:, 0], rest[0, 1:] / rest[0, 0])
        low, high = (low, middle) if rest.size else (middle, high)
    return low
