"""One grid of the conforming SPE10 study: hp and hc under one protocol, with every cycle audited."""

from dataclasses import dataclass
from functools import partial
from itertools import count

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import AdaptiveMesh, Family, HarmonicModes, ideal_multiscale

from ..harness.context import Context, require
from ..harness.timing import median_seconds, traced_megabytes
from ..models.darcy import WELLS
from ..models.runs import answers, dimensions
from ..models.triangular import RICHER_DEGREE, TriangularDarcy
from . import audits
from .comparison import MODES
from .matched_mesh import COARSE
from .spe10 import SIDES, WELL_WIDTH, model1

TARGETS = {(50, 10): 0.60, (100, 20): 0.48, (150, 30): 0.38}
THETA, HIGHEST_DEGREE = 0.55, 3
CHOSEN = {
    "problem": "the diagonal wells of the table spe10, in P1; each triangle takes the permeability at its centre",
    "hp": f"an adaptive mesh from {COARSE[0]} x {COARSE[1]} rectangles, with modes up to degree {HIGHEST_DEGREE}",
    "hc": f"the same mesh with {MODES} x {MODES} harmonic modes",
    "theta": "both the Doerfler share of the majorant's indicators and the bulk share of the gain",
    "errors": f"relative; the energy error is against P1 on the grid, and the richer one against P{RICHER_DEGREE}",
    "time and memory": "the whole of refine, with the majorant; a median of 3, and NumPy's traced peak",
}


@dataclass(frozen=True)
class Run:
    """The arrays have the start and each cycle, but `realised` has only the cycles."""

    result: sr.Result
    errors: NDArray
    richer_errors: NDArray
    bounds: list[sr.certify.ErrorBound]
    residual_bounds: NDArray
    realised: NDArray
    discrepancy: float
    seconds: float
    megabytes: float

    @property
    def dim(self) -> int:
        return self.result.space.dim

    @property
    def elements(self) -> int:
        mesh: fd.MeshGeometry = self.result.history[-1].mesh
        return mesh.num_cells()


class Case:
    """One grid with its load."""

    def __init__(self, context: Context, grid: tuple[int, int]) -> None:
        self._context, self.name = context, f"{grid[0]} x {grid[1]}"
        self.target = 0.9 if context.quick else TARGETS[grid]
        self.model = TriangularDarcy(fd.RectangleMesh(*grid, *SIDES, comm=context.comm), model1(context))
        self._density = self.model.wells(WELLS["diagonal"], WELL_WIDTH)
        self._load, self._vector = self.model.load(self._density), self.model.vector(self._density)[:, None]

    def compare(self) -> dict[str, Run]:
        problem, coarse = self.model.problem, fd.RectangleMesh(*COARSE, *SIDES, comm=fd.COMM_SELF)
        start = sr.Space(problem, AdaptiveMesh(coarse).functions(problem), guarantee="exact").solve(self._load)
        first = sr.certify.Majorant(problem).bound(self._load, start.u)
        tol = first.relative * np.hypot(self.target * first.lower, first.discretization) / first.upper
        methods: dict[str, list[Family]] = {
            "hp": [AdaptiveMesh(coarse, max_degree=HIGHEST_DEGREE)],
            "hc": [AdaptiveMesh(coarse), HarmonicModes(MODES, name="c")],
        }
        refine = partial(sr.refine, selection=sr.Bulk(THETA), marking=THETA, guarantee="majorant", max_cells=0)
        jobs = {name: partial(refine, problem, self._load, tol, None, families) for name, families in methods.items()}
        results = {name: job() for name, job in jobs.items()}
        seconds = median_seconds(self._context, jobs, 1 if self._context.quick else 3, self.name)
        return {name: self._audit(results[name], seconds[name], traced_megabytes(jobs[name])) for name in jobs}

    def _audit(self, result: sr.Result, seconds: float, megabytes: float) -> Run:
        model, dims = self.model, dimensions(result)
        pressures = [model.problem.unknowns.wrap(u[:, 0]) for u in answers(result.space, self._vector, dims)]
        errors = audits.path_errors(model.reference, result.space, self._vector, dims)[:, 0]
        richer, majorant = model.richer_errors(self._density, pressures), sr.certify.Majorant(model.problem)
        bounds = [majorant.bound(self._load, pressure) for pressure in pressures]
        require(np.all(richer <= [bound.relative for bound in bounds]), "the majorant is above the error")
        require(result.status == "converged" and errors[-1] <= self.target * errors[0], "the run meets its target")
        residuals = np.array([result.initial_residual] + [cycle.residual for cycle in result.history])
        gains = [
            check(model.reference, result, self._vector) for check in (audits.realised_gains, audits.gain_discrepancy)
        ]
        return Run(result, errors, richer, bounds, residuals, np.asarray(gains[0]), float(gains[1]), seconds, megabytes)

    def ideal(self, error: float) -> list[tuple[int, float]]:
        """The dimensions and errors of ever finer ideal spaces, up to the first within `error`."""
        found, problem = [(0, 1.0)], self.model.problem
        for cells in count(2):
            functions = ideal_multiscale(problem, fd.RectangleMesh(2 * cells, cells, *SIDES, comm=fd.COMM_SELF))
            space = sr.Space(problem, functions, guarantee="exact")
            found.append((space.dim, audits.path_errors(self.model.reference, space, self._vector, [space.dim])[0, 0]))
            if found[-1][1] <= error:
                break
        return found
