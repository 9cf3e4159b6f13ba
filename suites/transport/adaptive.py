"""The same profiles beside a conforming adaptive triangulation."""

import itertools
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import at_most, ratio_claim, size_claim
from ..harness.context import Cell, Context, Outcome, Table
from ..harness.timing import median_seconds
from ..models import supg
from ..models.runs import dimensions, partial_solutions
from . import figures, policies
from .policies import Terminal, audited, errors, select, triangles, wins

POLICIES, SHOWN, REPEATS = ("h", "hp", "c", "hc", "hpc"), (0.005, 0.65), 5
TIMED = ("h", "hpc")


def run(context: Context) -> Outcome:
    space, ends = supg.reference_space(context), defaultdict[str, dict[str, Terminal]](dict)
    cases = [SHOWN] if context.quick else list(itertools.product(supg.DIFFUSIONS, supg.HEIGHTS))
    seconds, pictures = [], {}
    for diffusion, height in context.track(cases, "case"):
        model = supg.Supg(space, diffusion)
        load, profiles = model.plumes([height]), model.closed_form(supg.AMPLITUDE)
        jobs = {name: partial(select, context, model, load, name, profiles) for name in POLICIES}
        for name, job in jobs.items():
            ends[name][f"diffusion {diffusion}, source {height}"] = end = audited(model, load, job())
            if (diffusion, height) == SHOWN:
                pictures[name] = _picture(model, load, end.result)
        seconds.append(
            median_seconds(context, {name: jobs[name] for name in TIMED}, 1 if context.quick else REPEATS, "timing")
        )

    rows: list[list[Cell]] = []
    for name, found in ends.items():
        columns = [
            [triangles(e.result), e.stability, e.result.space.dim, e.counts["c"], len(e.result.history)]
            for e in found.values()
        ]
        time = np.median([case[name] for case in seconds]) if name in TIMED else None
        rows.append([name, np.median(errors(found)), errors(found).max(), *np.median(columns, axis=0), time])
    median = {name: np.median(errors(found)) for name, found in ends.items()}
    cells = {name: np.median([triangles(end.result) for end in found.values()]) for name, found in ends.items()}
    cost = at_most(
        "target: the time of hpc over that of h (paper: 3.9)", np.median([s["hpc"] / s["h"] for s in seconds]), 2
    )
    table = Table(
        name="adaptive-supg-mesh",
        kind="replication",
        columns=[
            "policy",
            "median error",
            "worst error",
            "triangles",
            "stability",
            "dimension",
            "c directions",
            "cycles",
            "seconds",
        ],
        rows=rows,
        claims=[
            wins(ends, "hpc", ["h", "hp"], "6/6"),
            wins(ends, "hc", ["h"], "5/6"),
            ratio_claim("the median error of h over that of hpc", 1.89, median["h"] / median["hpc"]),
            ratio_claim("that of hp over that of hpc", 1.84, median["hp"] / median["hpc"]),
            size_claim("hpc has fewer triangles than h", 23, 100 * (1 - cells["hpc"] / cells["h"])),
            replace(
                cost,
                reason="hpc takes one function in most cycles and h a block, so it has nearly four times the cycles",
            ),
        ],
        from_paper=policies.FROM_PAPER | {"cases": "those of supg-flow-composition"},
        chosen=supg.CHOSEN | policies.CHOSEN | {"seconds": f"a whole refinement; the median of {REPEATS} in each case"},
    )
    by_diffusion = {name: errors(found).reshape(-1, 1 if context.quick else 2) for name, found in ends.items()}
    diffusions = list(dict.fromkeys(diffusion for diffusion, _ in cases))
    return Outcome(
        [table],
        {
            "adaptive-supg-meshes": partial(figures.meshes, pictures),
            "adaptive-supg-errors": partial(figures.errors, pictures, diffusions, by_diffusion),
        },
    )


def _picture(model: supg.Supg, load: NDArray, result: sr.Result) -> figures.Picture:
    comm, dims = model.space.comm, dimensions(result)
    steps = partial_solutions(result.space, load, dims)
    exact = model.reference.solve_many(load)
    nodes, defects = (np.concatenate(comm.allgather(part)) for part in (model.nodes, exact[:, 0] - steps[:, -1]))
    mesh = result.history[-1].mesh or supg.coarse_mesh()
    return figures.Picture(mesh, nodes, defects, np.array(dims), model.reference.errors(exact, steps))
