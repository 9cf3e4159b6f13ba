"""The corner's singular function against hp on the L-shape, with the audits that the paper leaves open."""

import time
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import AdaptiveMesh, CornerSingularities, Family

from ..harness.claims import count_claim
from ..harness.context import Cell, Context, Outcome, Table, require
from ..models.domains import L_SHAPE, triangulate
from ..models.lshape import DEGREE, UNIT_LOAD, LShape
from ..models.runs import answers, dimensions

CAPS, RESOLUTION = (35, 50), 3e-3
MESHES = {
    "": (1, "right"),
    "other diagonals, ": (1, "left"),
    "crossed squares, ": (1, "crossed"),
    "finer start, ": (2, "right"),
}


@dataclass(frozen=True)
class Path:
    """At the start and after each cycle, as shares of the values for the empty space."""

    dims: NDArray
    certificates: NDArray
    errors: NDArray
    seconds: float

    def state(self, cap: int | None) -> int:
        """The last within the cap, or else the best."""
        return int(np.argmin(self.certificates) if cap is None else np.flatnonzero(self.dims <= cap)[-1])


def run(context: Context) -> Outcome:
    model = LShape(context)
    problem, caps = model.resolved(0.03 if context.quick else RESOLUTION), (4, 6) if context.quick else CAPS
    rows: list[list[Cell]] = []
    outcomes: dict[str, dict[str, bool]] = {"certificate": {}, "error": {}, "monotone": {}}
    for label, (splits, diagonal) in context.track(list(MESHES.items())[: 1 if context.quick else None], "start"):
        polynomials = AdaptiveMesh(triangulate(L_SHAPE, splits, fd.COMM_SELF, diagonal), max_degree=DEGREE)
        hp, enriched = (_path(model, problem, [polynomials, *more], caps[-1]) for more in ([], [CornerSingularities()]))
        for cap in (*caps, None) if not label else caps:
            name, i, j = label + (f"about {cap}" if cap else "best visited"), hp.state(cap), enriched.state(cap)
            certificates = int(hp.dims[i]), hp.certificates[i], int(enriched.dims[j]), enriched.certificates[j]
            rows.append([name, *certificates, hp.errors[i], enriched.errors[j], hp.seconds, enriched.seconds])
            if cap:
                outcomes["certificate"][name] = enriched.certificates[j] < hp.certificates[i]
                outcomes["error"][name] = enriched.errors[j] < hp.errors[i]
        outcomes["monotone"][label + "both"] = all(np.all(np.diff(path.certificates) < 0) for path in (hp, enriched))
    table = Table(
        name="lshape-singular-preliminary",
        kind="replication",
        columns=[
            *["coordinate cap", "hp DOFs", "hp certificate", "enriched DOFs", "enriched certificate"],
            *["hp error", "enriched error", "hp seconds", "enriched seconds"],
        ],
        rows=rows,
        claims=[
            count_claim("the enriched certificate is the smaller", "2/2", outcomes["certificate"]),
            count_claim("so is its error against the fine reference", "left open", outcomes["error"]),
            count_claim(
                "unlike the paper's, the certificates fall at every cycle", "not monotone", outcomes["monotone"]
            ),
        ],
        from_paper={"load": "1", "cut-off radii": 4, "caps": CAPS, "selection": "gain for each added coordinate"},
        chosen={
            "hp": f"Doerfler share 0.5, modes up to degree {DEGREE}",
            "cut-off": "a cubic, at 1/4, 1/2, 3/4 and 1",
            "embedding": f"degree {DEGREE} on a mesh that the majorant refines to {RESOLUTION}",
            "fine reference": f"the energy {model.energy:.8f}, from a mesh refined to 1e-4",
            "seconds": "the whole run to the larger cap",
        },
    )
    return Outcome([table])


def _path(model: LShape, problem: sr.Problem, families: list[Family], cap: int) -> Path:
    load, started = model.load(UNIT_LOAD), time.perf_counter()
    result = sr.refine(problem, load, 0, cap, families, selection=sr.Greedy(), guarantee="majorant", max_cells=0)
    seconds, dims, majorant = time.perf_counter() - started, dimensions(result), sr.certify.Majorant(problem)
    steps = answers(result.space, problem.read_loads(load), [0, *dims])
    functions = [problem.unknowns.wrap(step[:, 0]) for step in steps]
    bounds = np.array([majorant.bound(load, u).upper for u in functions])
    errors = np.array([model.error(UNIT_LOAD, u) for u in functions])
    require(np.all(errors <= bounds), "the majorant is above the error")
    return Path(np.array(dims), bounds[1:] / bounds[0], errors[1:] / errors[0], seconds)
