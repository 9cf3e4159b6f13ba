"""The bounds of a reduced space, in every geometry and by every route, against a solve in extended precision."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr
from srfire import geometry

from .plate import PRECISION, Plate, norms
from .trials import Trial

GEOMETRIES = ("energy", "ideal", "sketch", "test norm", "raw", "deflation", "incomplete", "patches")
PATTERNS = ("inclusions", "random", "channel")
SOLVERS: dict[str, dict[str, Any]] = {
    "direct": {},
    "compressed factors": {"pc_type": "lu", "mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-6},
    "incomplete factors": {"pc_type": "bjacobi"},
    "multigrid": {"pc_type": "gamg"},
}
FAILURE = 1e-6  # what the library promises of a probabilistic bound
_OWN_NORMS = {"energy": "energy error", "ideal": "L2 error", "sketch": "L2 error, after a sketch"}
_OWN_NORMS |= {"test norm": "dual residual", "raw": "raw residual"}
_SENSORS = 3


@dataclass(frozen=True)
class Case:
    """-div(k grad u) + c u = f, times a `scale`, with the boundary values `level` + `slope` x.

    In the energy geometry c is `reaction`. In the others -c is an eigenvalue times 1 + `detuning`.
    The space is refined for some Gaussian sources of this `width`, and is tried on those and on as many others.
    """

    geometry: str = "energy"
    guarantee: str = "probabilistic"
    solver: str = "direct"
    rtol: float = 1e-3
    assembled: bool = True
    cells: int = 12
    pattern: str = "inclusions"
    contrast: float = 1.0
    reaction: float = 0.0
    detuning: float = 0.1
    scale: float = 1.0
    load_scale: float = 1.0
    level: float = 0.0
    slope: float = 0.0
    width: float = 0.15
    loads: int = 8
    tol: float = 1e-2
    on_physical: bool = False
    seed: int = 0

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        def one_of(*options: Any) -> Any:
            return options[random.integers(len(options))]

        return cls(
            geometry="energy" if random.random() < 0.4 else one_of(*GEOMETRIES[1:]),
            guarantee=one_of("probabilistic", "exact"),
            solver=one_of("direct", *SOLVERS),
            rtol=one_of(1e-2, 1e-3, 1e-6, 1e-10),
            assembled=one_of(True, True, False),
            cells=one_of(12, 24),
            pattern=one_of(*PATTERNS),
            contrast=one_of(1.0, 1e2, 1e4, 1e6, 1e8),
            reaction=one_of(0.0, 0.0, 1e-6, 10.0),
            detuning=one_of(0.1, 1e-3, 1e-5, 1e-8),
            scale=one_of(1e-12, 1.0, 1e12),
            load_scale=one_of(1e-12, 1.0, 1.0, 1e12),
            level=one_of(0.0, 0.0, 1.0, 3e7),
            slope=one_of(0.0, 0.0, 1.0),
            width=one_of(0.01, 0.15, 0.4),
            loads=one_of(8, 8, 56),
            tol=one_of(1e-1, 1e-2, 1e-4, 1e-8, 1e-12),
            on_physical=one_of(False, True),
            seed=int(random.integers(2**31)),
        )

    def trials(self, comm: MPI.Intracomm) -> list[Trial]:
        return list(Experiment(self, comm).trials())


class Experiment:
    """A case's problem and loads, and their true solutions."""

    def __init__(self, case: Case, comm: MPI.Intracomm) -> None:
        self.case, self.plate = case, Plate(case.cells, comm)
        plate, random = self.plate, np.random.default_rng(case.seed)
        self._conductivity = case.scale * case.contrast ** _levels(case.pattern, plate.corners.mean(axis=1), random)
        self._stiffness, self.mass = plate.matrix(self._conductivity, 0.0), plate.matrix(0.0, 1.0)
        self._reaction = case.scale * case.reaction
        if case.geometry != "energy":
            rates = scipy.linalg.eigvalsh(plate.inside(self._stiffness), plate.inside(self.mass))
            self._reaction = -rates[random.integers(20)] * (1 + case.detuning)
        self.matrix = plate.matrix(self._conductivity, self._reaction)
        distances = ((plate.points[:, None] - random.uniform(0.15, 0.85, (2 * case.loads, 2))) ** 2).sum(axis=2)
        self.loads = case.scale * case.load_scale * np.exp((distances.min(axis=0) - distances) / (2 * case.width**2))
        self.data = case.level + case.slope * plate.points[:, 0]
        self._sensors = random.choice(plate.free, _SENSORS)

        # The level stays apart, or it would cost the truth its digits too.
        rest = (self.data.astype(np.longdouble) - case.level)[:, None]
        rest[plate.free] = 0
        pull = self.matrix @ rest + case.level * self._reaction * (self.mass @ np.ones_like(rest))
        self._lift = rest - plate.solve(self.matrix, pull)
        self.responses = plate.solve(self.matrix, self.loads)

    def problem(self) -> sr.Problem:
        case, plate = self.case, self.plate
        u, v = fd.TrialFunction(plate.space), fd.TestFunction(plate.space)
        diffusion = plate.on_cells(self._conductivity) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
        form = diffusion + fd.Constant(self._reaction) * u * v * fd.dx if self._reaction else diffusion
        geometries = {
            "ideal": geometry.Ideal(),
            "sketch": geometry.AdjointSketch(64, 96),
            "test norm": geometry.TestNorm(diffusion + fd.Constant(-self._reaction) * u * v * fd.dx),
            "raw": geometry.RawResidual(),
            "deflation": geometry.Deflation(4),
            "incomplete": geometry.IncompleteFactorization(),
            "patches": geometry.Schwarz(2),
        }
        parameters = SOLVERS[case.solver]
        if parameters.get("pc_type", "lu") != "lu":
            krylov = (
                {"ksp_type": "cg"} if case.geometry == "energy" else {"ksp_type": "gmres", "ksp_gmres_restart": 300}
            )
            parameters = parameters | krylov | {"ksp_rtol": case.rtol, "ksp_max_it": 600}
        return sr.Problem(
            form,
            fd.DirichletBC(plate.space, plate.on_vertices(self.data), "on_boundary"),
            geometry=geometries.get(case.geometry),
            solver_parameters=parameters,
            mat_type="aij" if case.assembled else None,
        )

    def trials(self) -> Iterator[Trial]:
        case, loads = self.case, self.loads[self.plate.own]
        options: dict[str, Any] = {"guarantee": case.guarantee, "seed": case.seed}
        options["physical_tol"] = case.tol if case.on_physical else None
        try:
            problem = self.problem()
            result = sr.refine(problem, loads[:, : case.loads], case.tol, max_dim=60, max_cycles=6, **options)
            batch, full = (result.space.solve_many(loads, fallback=fallback) for fallback in (False, True))
            readings = result.space.readout(np.eye(len(self.data))[self.plate.own, self._sensors])(loads)
        except ValueError as failure:
            if not is_refusal(failure):
                raise
            yield Trial(f"{_OWN_NORMS.get(case.geometry, 'physical error')}, {case.guarantee}")
            return
        yield from self._of_batch(batch, case.guarantee)
        yield from self._of_batch(full, "after a full solve", full.fell_back)
        if case.geometry in _OWN_NORMS:
            errors = self.errors(batch.array, batch.norm)[: case.loads]
            yield self._trial("largest error of a run", result.error, errors.max(), case.loads)
        exact = (self._lift + self.responses)[self._sensors]
        misses = np.abs(readings.values.astype(np.longdouble) - case.level - exact).astype(float)
        name, size = "output" if case.geometry == "energy" else "output, by its adjoint", float(np.abs(exact).max())
        for bound, miss in zip(readings.bounds.ravel(), misses.ravel(), strict=True):
            yield self._trial(name, bound, miss, 2 * (case.geometry == "energy"), size)
        if case.geometry == "energy":
            bordered = sr.BorderedSpace(problem, self._hats(), result.space.functions()[:4], guarantee=case.guarantee)
            batch = bordered.solve_many(loads)
            for bound, error in zip(batch.errors, self.errors(batch.array, "energy"), strict=True):
                yield self._trial(f"energy error of a bordered space, {case.guarantee}", bound, error)

    def errors(self, answers: NDArray, norm: str, *, of_whole: bool = False) -> NDArray:
        """Relative to the load's own response, except in energy or `of_whole`."""
        plate, level = self.plate, self.case.level
        errors = plate.gathered(answers) - level - self._lift - self.responses
        if norm == "energy":
            whole = self._lift + self.responses
            sizes = np.hypot(norms(self._stiffness, whole), self._reaction**0.5 * norms(self.mass, whole + level))
            return norms(self.matrix, errors) / sizes
        if norm == "L2":
            return norms(self.mass, errors) / norms(self.mass, self.responses + of_whole * (self._lift + level))
        residuals = np.zeros((len(errors), 2 * errors.shape[1]), np.longdouble)
        residuals[plate.free] = np.hstack([self.matrix @ errors, self.loads])[plate.free]
        weighed = residuals
        if norm == "dual residual":
            weighed = plate.solve(plate.matrix(self._conductivity, -self._reaction), residuals)
        return np.divide(*np.split(np.sqrt((residuals * weighed).sum(axis=0)), 2)).astype(float)

    def _of_batch(self, batch: sr.Batch, how: str, among: NDArray | slice = slice(None)) -> Iterator[Trial]:
        bounds = {}
        if self.case.geometry in _OWN_NORMS:
            bounds[_OWN_NORMS[self.case.geometry]] = batch.errors, self.errors(batch.array, batch.norm)
        if batch.physical_errors is not None and batch.physical_errors is not batch.errors:
            bounds["physical error"] = batch.physical_errors, self.errors(batch.array, "L2", of_whole=True)
        for name, (found, errors) in bounds.items():
            for bound, error in zip(found[among], errors[among], strict=True):
                yield self._trial(f"{name}, {how}", bound, error, chances=int(how == "probabilistic"))

    def _trial(self, name: str, bound: float, truth: float, chances: int = 1, size: float = 1.0) -> Trial:
        failure = FAILURE * chances * (self.case.guarantee == "probabilistic")
        return Trial(name, float(bound), float(truth), self._slack * size, failure)

    @cached_property
    def _slack(self) -> float:
        inside = self.plate.inside(self.matrix)
        scales = np.sqrt(np.abs(inside).max(axis=1))
        return PRECISION * float(np.linalg.cond(inside / np.outer(scales, scales)))

    def _hats(self) -> scipy.sparse.csr_array:
        """Bilinear ones on a grid of four by four."""
        x, y = np.maximum(1 - np.abs(4 * self.plate.points.T[:, :, None] - np.arange(1, 4)), 0)
        return scipy.sparse.csr_array((x[:, :, None] * y[:, None, :]).reshape(len(x), -1))


def is_refusal(error: ValueError) -> bool:
    """Any other error is a fault of the library or of the audit, and must not pass for caution."""
    return isinstance(error, sr.SolverError) or any(cause in str(error) for cause in ("singular", "zero pivot"))


def _levels(pattern: str, centres: NDArray, random: np.random.Generator) -> NDArray:
    """Between 0 and 1, for each cell."""
    x, y = centres.T
    if pattern == "inclusions":
        return 1.0 * ((np.cos(6 * np.pi * x) < 0) & (np.cos(6 * np.pi * y) < 0))
    if pattern == "channel":
        return 1.0 * (np.abs(y - 0.5 - 0.2 * np.sin(7 * x)) < 0.1)
    return random.random((6, 6))[(6 * x).astype(int), (6 * y).astype(int)]
