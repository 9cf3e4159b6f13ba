"""-diffusion laplace u + b . grad u + 0.05 u = f on the unit square with u = 0 on the boundary, by P1 with SUPG."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import AdaptiveMesh, Profiles

from ..harness.context import Context
from .matrices import times
from .waves import Model

AMPLITUDE, REACTION = 0.55, 0.05
DIFFUSIONS, HEIGHTS = (0.02, 0.01, 0.005), (0.35, 0.65)
CELLS, SOURCE_PLACE, SOURCE_WIDTH = 64, 0.15, 0.04
CENTRES, WIDTHS = np.linspace(0.02, 0.98, 13), (0.05, 0.1)
# The weights of b = (1 + w0 cos(2 pi y), AMPLITUDE sin(2 pi x) (1 + w1 sin(2 pi y)) + w2 sin(6 pi x)).
FIELDS = {
    "sinusoidal": (0, 0, 0),
    "two-scale": (0, 0, 0.25),
    "state-dependent": (0, 0.4, 0),
    "variable horizontal speed": (0.3, 0, 0),
}
CHOSEN = {
    "reference": f"P1 on {CELLS} x {CELLS} squares, with u = 0 on the whole boundary",
    "source": f"a Gaussian at x = {SOURCE_PLACE}; its width, {SOURCE_WIDTH}, is set by the error of adaptive h alone",
    "geometry": "the L2 norm of the residual after ILU(1)",
    "profiles": f"Gaussians at {len(CENTRES)} labels with widths {WIDTHS}, times the quadratics in x, in an "
    "envelope that rises over 0.15 and falls in the outflow layer",
}


def flow_label(x: Any, amplitude: Any, phase: Any = 0.0, harmonic: int = 1) -> Any:
    """A first integral of b = (1, amplitude sin(2 pi harmonic x + phase))."""
    return x[1] - amplitude / (2 * np.pi * harmonic) * (fd.cos(phase) - fd.cos(2 * np.pi * harmonic * x[0] + phase))


def reference_space(context: Context) -> Any:
    cells = 16 if context.quick else CELLS
    return fd.FunctionSpace(fd.UnitSquareMesh(cells, cells, diagonal="right", comm=context.comm), "CG", 1)


def coarse_mesh() -> fd.MeshGeometry:
    return fd.UnitSquareMesh(4, 4, diagonal="right", comm=fd.COMM_SELF)


class Supg(Model):
    def __init__(self, space: Any, diffusion: float, field: str = "sinusoidal") -> None:
        self.position = x, y = fd.SpatialCoordinate(space.mesh())
        u, v, weights = fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(FIELDS[field])
        rise = AMPLITUDE * fd.sin(2 * np.pi * x) * (1 + weights[1] * fd.sin(2 * np.pi * y))
        self.velocity = fd.as_vector(
            [1 + weights[0] * fd.cos(2 * np.pi * y), rise + weights[2] * fd.sin(6 * np.pi * x)]
        )
        self._diffusion, speed = fd.Constant(diffusion), fd.sqrt(fd.dot(self.velocity, self.velocity))
        side = fd.sqrt(2 * fd.CellVolume(space.mesh()))
        peclet = speed * side / (2 * self._diffusion)
        test = v + side / (2 * speed) * (1 / fd.tanh(peclet) - 1 / peclet) * fd.dot(self.velocity, fd.grad(v))
        form = (
            self._diffusion * fd.inner(fd.grad(u), fd.grad(v))
            + (fd.dot(self.velocity, fd.grad(u)) + REACTION * u) * test
        )
        super().__init__(space, form * fd.dx(degree=3), fd.dx, is_complex=False, held=True)
        self._upwinded_mass = fd.assemble(u * test * fd.dx(degree=3)).petscmat

    def weighted(self, values: NDArray) -> NDArray:
        return times(self._upwinded_mass, values)

    def plumes(self, heights: Sequence[float] | NDArray) -> NDArray:
        return self.sources([(SOURCE_PLACE, height) for height in heights], SOURCE_WIDTH)

    @cached_property
    def factorized(self) -> sr.Problem:
        return self.problem(sr.geometry.IncompleteFactorization())

    @cached_property
    def backbone(self) -> sr.Space:
        """The nine hats of the coarse mesh."""
        return sr.Space(self.factorized, AdaptiveMesh(coarse_mesh()).functions(self.factorized), guarantee="exact")

    def envelopes(self, count: int = 3, *, from_source: bool = False) -> list[Any]:
        x = self.position[0]
        rise = 1 + fd.tanh((x - SOURCE_PLACE) / SOURCE_WIDTH) if from_source else fd.tanh(x / 0.15)
        first = rise * (1 - fd.exp((x - 1) / self._diffusion))
        return [first * shape for shape in (1, 2 * x - 1, 6 * x * (x - 1) + 1)[:count]]

    def profiles(self, label: Any) -> Profiles:
        return Profiles(label, CENTRES, WIDTHS, self.envelopes(), name="c")

    def closed_form(self, amplitude: float) -> Profiles:
        return self.profiles(flow_label(self.position, fd.Constant(amplitude)))

    def error(self, space: sr.Space, load: NDArray) -> float:
        return float(self.reference.errors(self.reference.solve_many(load), space.solve_many(load).array)[0])

    def residual_ratios(self, functions: list[fd.Function], loads: NDArray) -> NDArray:
        """What is left of the backbone's residuals once the functions have joined it."""
        enlarged = sr.Space(self.factorized, self.backbone.functions() + functions, guarantee="exact")
        return enlarged.solve_many(loads).errors / self.backbone.solve_many(loads).errors
