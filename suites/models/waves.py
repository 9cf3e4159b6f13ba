"""Helmholtz and convection-diffusion problems on the unit square and cube, with Gaussian sources."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

import srfire as sr

from .matrices import times
from .reference import Reference, positions


def inclusion(x: Any, height: float = 0.35, spread: float = 0.03) -> Any:
    """A squared refractive index with one Gaussian bump, for a point as UFL coordinates or as numbers."""
    return 1 + height * np.e ** (-sum((x[i] - (0.58, 0.47, 0.5)[i]) ** 2 for i in range(len(x))) / spread)


# The squared refractive index in 2D. Each is as strong as makes the plain modes do about as badly as the paper's.
MEDIA: dict[str, Callable[[Any], Any]] = {
    "Gaussian": lambda x: inclusion(x, 1.2, 0.08),
    "layered": lambda x: 1.6 + 0.6 * fd.tanh(10 * fd.sin(3 * np.pi * x[1])),
}
WIND = (1.0, 0.3)


class Model:
    """A form on the scalar `space`, or on its complex space, with the L2 product of the same quadrature."""

    def __init__(self, space: Any, form: Any, dx: Any, *, is_complex: bool, held: bool) -> None:
        self.space, self.form, self.is_complex = space, form, is_complex
        mass = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * dx
        self.norm = sr.complex_form(mass) if is_complex else mass
        self.bc = fd.DirichletBC(form.arguments()[0].function_space(), 0, "on_boundary") if held else None
        self.nodes, self._mass = positions(space), fd.assemble(mass).petscmat

    def problem(self, geometry: sr.geometry.Geometry, **options: Any) -> sr.Problem:
        # On grids this small an assembled product is the faster one.
        return sr.Problem(self.form, self.bc, geometry=geometry, is_complex=self.is_complex, mat_type="aij", **options)

    @cached_property
    def reference(self) -> Reference:
        return Reference(self.form, self.bc, self.norm)

    def weighted(self, values: NDArray) -> NDArray:
        """The loads of some nodal sources."""
        loads = times(self._mass, values.real)
        return loads + 1j * times(self._mass, values.imag) if self.is_complex else loads

    def sources(self, centres: ArrayLike, width: float, wave_vectors: ArrayLike | None = None) -> NDArray:
        """A load exp(-r^2 / (2 width^2)) for each centre, times exp(i k . x) if there are wave vectors."""
        offsets = self.nodes[:, None, :] - np.asarray(centres)
        values = np.exp(-np.sum(offsets**2, axis=2) / (2 * width**2))
        return self.weighted(
            values if wave_vectors is None else values * np.exp(1j * np.sum(offsets * wave_vectors, 2))
        )


def _diffusion(space: Any) -> tuple[Any, Any, Any]:
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    return u, v, fd.inner(fd.grad(u), fd.grad(v))


class Helmholtz2D(Model):
    """-laplace u - k^2 n u = f with u = 0 on the boundary. P1 with a lumped mass is the five-point difference."""

    SOURCE, WIDTH = (0.25, 0.5), 0.08

    def __init__(self, cells: int, wavenumber: float, medium: str, comm: MPI.Intracomm) -> None:
        space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells, comm=comm), "CG", 1)
        (u, v, stiffness), lumped = _diffusion(space), fd.dx(scheme="KMV", degree=1)
        index = fd.Function(space).interpolate(MEDIA[medium](fd.SpatialCoordinate(space.mesh())))
        self.wavenumber, self.real_form = wavenumber, (stiffness - fd.Constant(wavenumber**2) * index * u * v) * lumped
        super().__init__(space, sr.complex_form(self.real_form), lumped, is_complex=True, held=True)

    def beams(self, angles: ArrayLike, centres: ArrayLike = (SOURCE,)) -> NDArray:
        """Localized incident waves."""
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
        return self.sources(centres, self.WIDTH, self.wavenumber * directions)

    def random_beams(self, count: int, random: np.random.Generator, angle: float | None = None) -> NDArray:
        """Within 0.3 of the angle and 0.1 of the usual place on each axis; or, with no angle, any way and anywhere."""
        if angle is None:
            return self.beams(random.uniform(-np.pi, np.pi, count), random.uniform(0.2, 0.8, (count, 2)))
        return self.beams(angle + random.uniform(-0.3, 0.3, count), self.SOURCE + random.uniform(-0.1, 0.1, (count, 2)))


def convection(cells: int, diffusion: float, comm: MPI.Intracomm) -> Model:
    """-diffusion laplace u + WIND . grad u = f with u = 0 on the boundary, by P1 with streamline diffusion."""
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells, comm=comm), "CG", 1)
    (u, v, stiffness), wind, speed = _diffusion(space), fd.Constant(WIND), np.hypot(*WIND)
    peclet = speed / (2 * cells * diffusion)
    upwinding = fd.Constant((1 / np.tanh(peclet) - 1 / peclet) / (2 * cells * speed))
    transport = fd.dot(wind, fd.grad(u)) * (v + upwinding * fd.dot(wind, fd.grad(v)))
    return Model(space, (fd.Constant(diffusion) * stiffness + transport) * fd.dx, fd.dx, is_complex=False, held=True)


def helmholtz_3d(cells: int, degree: int, wavenumber: float, comm: MPI.Intracomm, *, impedance: bool = False) -> Model:
    """On tetrahedra, with the inclusion taken cell by cell. It is real with u = 0 on the boundary, or
    complex with an impedance condition."""
    space = fd.FunctionSpace(fd.UnitCubeMesh(cells, cells, cells, comm=comm), "CG", degree)
    u, v, stiffness = _diffusion(space)
    form = (stiffness - fd.Constant(wavenumber**2) * cell_medium(space.mesh()) * u * v) * fd.dx
    if impedance:
        form = sr.complex_form(form, fd.Constant(-wavenumber) * u * v * fd.ds)
    return Model(space, form, fd.dx, is_complex=impedance, held=not impedance)


def cell_medium(mesh: Any) -> fd.Function:
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(inclusion(fd.SpatialCoordinate(mesh)))
