"""The flux majorant against exact solutions of diffusion problems on the unit square.

Each problem gives the squared energy error of any Function, by quadrature of a closed form or by
|u - w|^2 = |u|^2 - 2 F(w) + |w|^2 with |u|^2 from a formula or a series.
"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

import srfire as sr

from .trials import Trial

_SOLVERS = {"direct": None, "loose": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3, "ksp_max_it": 20_000}}
_MODES, _SAMPLES = 1500, 40
_NAMES = ("majorant", "majorant, relative", "majorant, lower end", "refine with the majorant")


@dataclass(frozen=True)
class Case:
    """-div(k grad u) + c u, all times `stiffness`. The solution, its `offset` included, is times `amplitude`.

    `contrast` and `offset` belong to the strips, and `width` and `centre` to the heaters. The approximation is the
    discrete solution, shrunk by the share `damage`. With a `tol`, the mesh is also refined for it.
    """

    kind: str = "strips"
    cells: int = 8
    degree: int = 1
    solver: str = "direct"
    contrast: float = 1.0
    offset: float = 0.0
    reaction: float = 0.0
    robin: float = 0.0
    stiffness: float = 1.0
    amplitude: float = 1.0
    width: float = 0.01
    centre: tuple[float, float] = (0.43, 0.57)
    damage: float = 0.0
    tol: float | None = None

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        kind = str(random.choice(list(_PROBLEMS)))

        def sometimes(low: float, high: float, otherwise: float) -> float:
            return float(10 ** random.uniform(low, high)) if random.random() < 0.6 else otherwise

        return cls(
            kind=kind,
            cells=int(random.choice([4, 8, 16])),
            degree=int(random.choice([1, 2])),
            solver=str(random.choice(list(_SOLVERS))),
            contrast=float(random.choice([1, 1e-4, 1e4, 1e8])),
            offset=float(random.choice([0, 3e7])),
            reaction=sometimes(-2, 6, 0.0) + (kind == "layer"),
            robin=sometimes(-2, 6, 0.0),
            stiffness=float(random.choice([1e-12, 1, 1e12])),
            amplitude=float(random.choice([1e-12, 1, 1e12])),
            width=float(10 ** random.uniform(-2.3, -1.5)),
            centre=(float(random.uniform(0.2, 0.8)), float(random.uniform(0.2, 0.8))),
            damage=sometimes(-3, 0, 0.0),
            tol=0.3 if random.random() < 0.2 else None,
        )

    def trials(self, comm: MPI.Intracomm) -> list[Trial]:
        """The lower end's trial is turned round: the error must be at least that end."""
        pde = _PROBLEMS[self.kind](self, fd.UnitSquareMesh(self.cells, self.cells, comm=comm))
        try:
            problem = sr.Problem(pde.energy(*pde.arguments), pde.bcs, solver_parameters=_SOLVERS[self.solver])
            approximation: fd.Function = problem.solve(pde.load)
            approximation.dat.data[:] -= self.damage * (approximation.dat.data_ro - pde.offset)
            bound = sr.certify.Majorant(problem).bound(pde.load, approximation)
        except (ValueError, sr.SolverError):
            return [Trial(name) for name in _NAMES[:3]]
        error, slack, size = pde.error(approximation)
        trials = [
            Trial(_NAMES[0], bound.upper, error, slack),
            Trial(_NAMES[1], bound.relative, error / size, slack / size),
            Trial(_NAMES[2], error, bound.lower, slack),
        ]
        return trials if self.tol is None else [*trials, self._refined(problem, pde.load, self.tol)]

    def _refined(self, problem: sr.Problem, load: Any, tol: float) -> Trial:
        try:
            result = sr.refine(problem, load, tol, guarantee="majorant", max_cells=2000)
            solution = result.space.solve(load)
        except (ValueError, sr.SolverError):
            return Trial(_NAMES[3])
        error, slack, size = _PROBLEMS[self.kind](self, solution.u.function_space().mesh()).error(solution.u)
        return Trial(_NAMES[3], min(result.error, solution.error), error / size, slack / size)


class _Pde:
    """What the problems share. The Robin term is on the sides x = 0 and x = 1."""

    load: Any
    offset = 0.0

    def __init__(self, case: Case, mesh: fd.MeshGeometry, *, robin: float, held: tuple[int, ...]) -> None:
        self.case, self.mesh, self.space = case, mesh, fd.FunctionSpace(mesh, "CG", case.degree)
        self.arguments = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        self.k = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(case.stiffness)
        self.c, self.alpha = (fd.Constant(case.stiffness * value) for value in (case.reaction, robin))
        self.bcs = [fd.DirichletBC(self.space, fd.Constant(self.offset), held)] if held else []

    def energy(self, u: Any, v: Any, **rule: int) -> Any:
        inside = self.k * fd.inner(fd.grad(u), fd.grad(v)) + self.c * fd.inner(u, v)
        return inside * fd.dx(**rule) + self.alpha * fd.inner(u, v) * fd.ds((1, 2), **rule)

    def error(self, w: fd.Function) -> tuple[float, float, float]:
        """Its energy error, how far that may be off, and the solution's energy norm."""
        raise NotImplementedError

    def _by_identity(self, w: fd.Function, square: float, work: float, accuracy: float) -> tuple[float, float, float]:
        """From |u|^2 for unit stiffness and amplitude, and from F(w) for those."""
        case = self.case
        unit = case.amplitude * np.sqrt(case.stiffness)
        squared = square - 2 * work / case.amplitude + fd.assemble(self.energy(w, w)) / unit**2
        error = np.sqrt(max(squared, 0))
        return (
            float(unit * error),
            float(unit * (np.sqrt(error**2 + 2 * accuracy * square) - error)),
            unit * square**0.5,
        )


class _Strips(_Pde):
    """A strip of another material lies across the middle, and touches no Dirichlet side."""

    def __init__(self, case: Case, mesh: fd.MeshGeometry) -> None:
        self.offset = case.offset * case.amplitude
        super().__init__(case, mesh, robin=case.robin, held=(3, 4))
        x, y = fd.SpatialCoordinate(mesh)
        ratio = fd.Function(self.k.function_space())
        ratio.interpolate(fd.conditional(abs(y - 0.5) < 0.25, fd.Constant(case.contrast), 1))
        self.k.dat.data[:] *= ratio.dat.data_ro
        outside = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.max_value(abs(4 * y - 2) - 1, 0))
        self._rise = fd.Constant(case.amplitude) * (1 - outside**2 + fd.cos(np.pi * x) * fd.sin(4 * np.pi * y) / ratio)
        self._exact, v = fd.Constant(self.offset) + self._rise, self.arguments[1]
        self.load = (self.c * self._exact - self.k * fd.div(fd.grad(self._rise))) * v * fd.dx(degree=8)
        self.load += self.alpha * self._exact * v * fd.ds((1, 2), degree=8)

    def error(self, w: fd.Function) -> tuple[float, float, float]:
        rise = fd.Function(self.space)
        rise.dat.data[:] = w.dat.data_ro - self.offset
        error, size = (fd.assemble(self.energy(u, u, degree=14)) ** 0.5 for u in (self._rise - rise, self._exact))
        return error, 1e-6 * error, size


class _Layer(_Pde):
    """A unit source, and twice that flux into the Robin sides. The solution has layers there of width c^(-1/2)."""

    def __init__(self, case: Case, mesh: fd.MeshGeometry) -> None:
        super().__init__(case, mesh, robin=case.robin, held=())
        v = self.arguments[1]
        self._strength = fd.Constant(case.stiffness * case.amplitude)
        self.load = self._strength * v * fd.dx + 2 * self._strength * v * fd.ds((1, 2))

    def error(self, w: fd.Function) -> tuple[float, float, float]:
        c, alpha, rate = self.case.reaction, self.case.robin, np.sqrt(self.case.reaction)
        # u = 1 / c + height cosh(rate (x - 1/2)) / cosh(rate / 2), and |u|^2 = F(u).
        height = (2 - alpha / c) / (alpha + rate * np.tanh(rate / 2))
        square = 5 / c + 2 * height * (2 + np.tanh(rate / 2) / rate)
        work = fd.assemble(w * fd.dx + 2 * w * fd.ds((1, 2)))
        return self._by_identity(w, square, work, 1e-12 * max(1, 1 / c / square))


class _Heater(_Pde):
    """A unit source, and as much again in a square of the given width. The solution is a sine series."""

    def __init__(self, case: Case, mesh: fd.MeshGeometry) -> None:
        super().__init__(case, mesh, robin=0.0, held=(1, 2, 3, 4))
        x, y = (fd.SpatialCoordinate(mesh) - fd.Constant(case.centre)) / fd.Constant(case.width)
        source = 1 + self._shape(x, y) / fd.Constant(case.width**2)
        self.load = fd.Constant(case.stiffness * case.amplitude) * source * self.arguments[1] * fd.dx(degree=6)

    def _shape(self, x: Any, y: Any) -> Any:
        return fd.conditional(fd.And(abs(x) < 0.5, abs(y) < 0.5), 1, 0)

    def _profile(self, waves: Any) -> tuple[Any, Any, Any]:
        """Along one axis, for unit width: the Fourier transform, and a rule's points and weights."""
        points = (np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5
        return np.sinc(waves / (2 * np.pi)), points, np.full(_SAMPLES, 1 / _SAMPLES)

    def error(self, w: fd.Function) -> tuple[float, float, float]:
        case, waves = self.case, np.pi * np.arange(1, _MODES + 1)
        transform, points, weights = self._profile(waves * case.width)
        plate, (across, up) = (1 - np.cos(waves)) / waves, (np.sin(waves * at) * transform for at in case.centre)
        modes = np.outer(plate, plate) + np.outer(across, up)
        terms = 4 * modes**2 / (waves[:, None] ** 2 + waves**2 + case.reaction)
        places = np.stack(np.meshgrid(points, points), axis=-1).reshape(-1, 2) * case.width + case.centre
        values = fd.PointEvaluator(self.mesh, places).evaluate(w)
        work = fd.assemble(w * fd.dx) + np.outer(weights, weights).ravel() @ values
        # The terms fall fast enough that the last half of them exceeds all that are left out.
        tail = 1 - terms[: _MODES // 2, : _MODES // 2].sum() / terms.sum()
        return self._by_identity(w, terms.sum(), work, tail + 1e-4)


class _Gaussian(_Heater):
    """The same, with a Gaussian whose standard deviation is a third of the width."""

    def _shape(self, x: Any, y: Any) -> Any:
        return 9 / (2 * np.pi) * fd.exp(-4.5 * (x**2 + y**2))

    def _profile(self, waves: Any) -> tuple[Any, Any, Any]:
        points = np.linspace(-2, 2, _SAMPLES)
        weights = np.exp(-4.5 * points**2)
        return np.exp(-(waves**2) / 18), points, weights / weights.sum()


_PROBLEMS: dict[str, Any] = {"strips": _Strips, "layer": _Layer, "heater": _Heater, "gaussian": _Gaussian}
