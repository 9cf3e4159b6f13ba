"""Many Darcy loads: building a space against pyMOR, and solving in it against full solves."""

import math
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import at_least, at_most
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table, require
from ..harness.timing import median_seconds, peak_megabytes
from ..models.darcy import Darcy
from ..models.fields import lognormal_field
from ..models.reference import Reference
from .baselines import Pymor, cholmod

CONTRAST, CORRELATION, WIDTH, SENSORS = 1e4, 0.1, 0.08, 16
FULL = {"cells": 256, "training loads": 512, "held-out loads": 256, "dimension": 96, "repeats": 3}
QUICK = {"cells": 20, "training loads": 64, "held-out loads": 32, "dimension": 12, "repeats": 1}
ONE_BY_ONE = 32  # loads timed where a method takes them singly

OURS, POD, TUNED_POD = "srfire refine", "pyMOR snapshots and pod", "pyMOR pod of CHOLMOD snapshots"
BATCH, LINEAR_SOLVER, CHOLMOD = "srfire solve_many", "reused LinearSolver", "CHOLMOD block solve"
READOUT = "srfire readout of point loads"


def run(context: Context) -> Outcome:
    size = QUICK if context.quick else FULL
    field = lognormal_field(size["cells"], CONTRAST, CORRELATION, context.random(Purpose.FIELD))
    model = Darcy(field, comm=context.comm)
    training, held_out = (
        model.gaussians(context.random(purpose).uniform(0.1, 0.9, (size[count], 2)), WIDTH)
        for purpose, count in ((Purpose.TRAINING, "training loads"), (Purpose.AUDIT, "held-out loads"))
    )
    training[model.bc.nodes] = held_out[model.bc.nodes] = 0  # the baselines solve with identity rows there

    def refine() -> sr.Space:
        problem = sr.Problem(model.form, bcs=model.bc)
        return sr.refine(problem, training, tol=0, max_dim=size["dimension"], seed=context.seed).space

    pymor = Pymor(model, training, size["dimension"], context.seed)
    builders: dict[str, Callable[[], Any]] = {
        OURS: refine,
        POD: pymor.pod,
        TUNED_POD: pymor.pod_with_cholmod,
        "pyMOR RandomizedRangeFinder": pymor.range_finder,
    }
    space, reference = refine(), model.reference
    exact = [reference.solve(load) for load in held_out.T]

    def true_errors(solutions: NDArray) -> NDArray:
        return np.array([reference.error(*pair) for pair in zip(exact, solutions.T, strict=True)])

    batch = space.solve_many(held_out)
    effectivity = batch.errors / true_errors(batch.array)
    require(effectivity.min() >= 1, "every held-out bound is above its error")
    errors, memory = {}, {}
    for name in context.track(list(builders), "Error and memory, method"):
        built, memory[name] = peak_megabytes(builders[name])
        solutions = batch.array if name == OURS else built @ (built.T @ held_out)
        errors[name] = float(np.sqrt(np.mean(true_errors(solutions) ** 2)))

    offline = median_seconds(context, builders, size["repeats"], "Offline, round")
    online = _online_seconds(context, model, space, reference, held_out, 3 * size["repeats"])
    rows: list[list[Cell]] = [
        ["offline", name, seconds, offline[POD] / seconds, errors[name], memory[name], None, None]
        for name, seconds in offline.items()
    ]
    for name, seconds in online.items():
        rivals = (LINEAR_SOLVER, CHOLMOD) if name.startswith("srfire") else (name, name)
        break_even = [_break_even(offline[OURS], online[rival] - seconds) for rival in rivals]
        rows.append(["online, a load", name, seconds, online[LINEAR_SOLVER] / seconds, None, None, *break_even])
    table = Table(
        name="bench-many-query",
        kind="benchmark",
        columns=[
            *("stage", "method", "seconds", "speed over pod or LinearSolver", "held-out error", "peak memory (MiB)"),
            *("loads to break even with LinearSolver", "loads to break even with CHOLMOD"),
        ],
        rows=rows,
        claims=[
            at_least("offline speed over pyMOR's snapshots and pod", offline[POD] / offline[OURS], 3),
            at_least(
                "the same, against the higher aim",
                offline[POD] / offline[OURS],
                5,
                why="dense products and the error bound, which pod lacks, take half of the time",
            ),
            at_most("held-out error over pod's", errors[OURS] / errors[POD], 1.1),
            at_least("online speed over LinearSolver, with field and bound", online[LINEAR_SOLVER] / online[BATCH], 25),
            at_least("online speed over the CHOLMOD block solve", online[CHOLMOD] / online[BATCH], 2),
            at_least(
                "speed of point loads to outputs over LinearSolver", online[LINEAR_SOLVER] / online[READOUT], 1000
            ),
            Claim(
                "held-out bounds over true errors",
                "from 1 to 3.5",
                f"{effectivity.min():.2f} to {effectivity.max():.2f}",
                effectivity.max() <= 3.5,
                "the probes overestimated an error by more than usual",
            ),
        ],
        from_paper={},
        chosen=size
        | {
            "problem": f"Q1 Darcy on a lognormal field of contrast {CONTRAST:g} and correlation length {CORRELATION}",
            "loads": f"Gaussians of width {WIDTH}, centred uniformly in [0.1, 0.9]^2",
            "offline": "from assembled loads to a finished space, with assembly and factorization; srfire's defaults",
            "held-out error": "root mean square of the relative energy errors",
            "peak memory": "rise of the resident set, above the loads that every method is given",
            "point loads": f"to {SENSORS} sensors, with bounds; for speed only, as this space does not cover them",
            "break-even": "srfire's whole offline time over its saving a load; the rivals' set-up counts as free",
        },
    )
    return Outcome([table])


def _online_seconds(
    context: Context, model: Darcy, space: sr.Space, reference: Reference, loads: NDArray, repeats: int
) -> dict[str, float]:
    count, random = loads.shape[1], context.random(Purpose.AUDIT, 1)
    cofunctions, pressure = [reference.cofunction(load) for load in loads.T], fd.Function(model.space)
    readout = space.readout(sr.point_loads(model.space, random.uniform(0.1, 0.9, (SENSORS, 2))))
    places = random.uniform(0.1, 0.9, (count, 2))
    points, full = sr.point_loads(model.space, places), cholmod(model)
    jobs: dict[str, tuple[Callable[[], object], int]] = {
        LINEAR_SOLVER: (
            lambda: [reference.solver.solve(pressure, load) for load in cofunctions[:ONE_BY_ONE]],
            ONE_BY_ONE,
        ),
        CHOLMOD: (lambda: full.in_blocks(loads), count),
        BATCH: (lambda: space.solve_many(loads), count),
        f"{BATCH}, from Cofunctions": (lambda: space.solve_many(cofunctions), count),
        "srfire solve, one by one": (lambda: [space.solve(load) for load in cofunctions[:ONE_BY_ONE]], ONE_BY_ONE),
        READOUT: (lambda: readout(points), count),
        f"{READOUT}, locating them too": (lambda: readout(sr.point_loads(model.space, places)), count),
    }
    for job, _ in jobs.values():
        job()
    seconds = median_seconds(context, {name: job for name, (job, _) in jobs.items()}, repeats, "Online, round")
    return {name: seconds[name] / loads_in_job for name, (_, loads_in_job) in jobs.items()}


def _break_even(investment: float, saving: float) -> int | None:
    return math.ceil(investment / saving) if saving > 0 else None
