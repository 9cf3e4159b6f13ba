"""The many-query study on a whole SPE10 layer, with its memory, and the online solve against the full one."""

from functools import partial

import numpy as np

import srfire as sr
from srfire.linalg.solvers import KrylovSolver

from ..dpg.natural import BUDGETS, FAMILIES, study
from ..harness import data
from ..harness.claims import at_least, at_most, count_claim
from ..harness.context import Cell, Context, Outcome, Purpose, Table, require
from ..harness.timing import median_seconds, peak_megabytes, resident_megabytes
from ..models import transport as model

LAYER, LENGTH, TARGETS, TOL = 50, 2200 / 1200, 256, 1e-2


def run(context: Context) -> Outcome:
    if context.quick:
        field = model.Fields(context).channel("random-23", 8).field
    else:
        field = data.permeability(data.SPE10_MODEL2, context.comm).kx[LAYER - 1].T
    resident = resident_megabytes()
    (errors, measured), rise = peak_megabytes(partial(_measure, context, field))
    rows: list[list[Cell]] = [
        [f"{family}, {budget} coordinates: median L^2 error", float(np.median([e[family, budget] for e in errors]))]
        for family in FAMILIES
        for budget in BUDGETS
    ]
    rows += [[name, value] for name, value in measured.items()]
    wins = {f"front {i + 1} at {b}": e["mixed", b] < e["polynomial", b] for i, e in enumerate(errors) for b in BUDGETS}
    claims = [
        count_claim(
            "mixed beats polynomial in every case, at every budget",
            "9/9",
            wins,
            why="In the layer's slow zones a smaller residual can mean a larger error",
        )
    ]
    for full, online in ("CG on the shell", "online, alone"), ("factorized, in a block", "online, in a block"):
        speedup = measured[f"{full} (ms a load)"] / measured[f"{online} (ms a load)"]
        claims.append(
            at_least(
                f"speedup of '{online}' over '{full}'",
                speedup,
                100,
                why="most of an online solve goes to writing out the field",
            )
        )
    if rise is not None and resident is not None:
        rows.append(["the process's peak memory (MiB)", resident + rise])
        claims.append(at_most("peak memory (GB)", (resident + rise) * 2**20 / 1e9, 2))
    chosen = model.CHOSEN_FOR_SPACES | {
        "field": f"all of layer {LAYER}, with the flow along its 220 cells",
        "one space for all": f"refined to {TOL} for the 12 broad and 36 mesh-scaled inflows",
        "its targets": f"{TARGETS} fronts at random places, 0.02 to 0.1 wide",
        "CG on the shell": "with an incomplete Cholesky factor, to 1e-8; Jacobi and GAMG are slower",
        "times": "medians of 5, without the set-up; the online solves return fields and bounds",
    }
    return Outcome(
        [Table("bench-dpg-layer", "benchmark", ["quantity", "value"], rows, claims, {"test degree": 5}, chosen)]
    )


def _measure(context: Context, field: np.ndarray) -> tuple[list[dict], dict[str, float]]:
    channel = model.Channel(context, field, 1.0 if context.quick else LENGTH)
    errors = [study(channel, inflow, BUDGETS).errors for inflow in context.track(model.sharp_fronts(context), "front")]
    transport, random = channel.transport, context.random(Purpose.AUDIT, LAYER)
    problem, training = transport.problem, transport.inflow_loads(channel.broad.profiles + channel.mesh_scaled.profiles)
    space = sr.refine(problem, training, TOL, seed=context.seed).space
    fronts = [partial(model.front, *random.uniform((0.1, 0.02), (0.9, 0.1))) for _ in range(TARGETS)]
    loads = transport.inflow_loads(fronts)
    one, few = loads[:, :1], loads[:, :16]

    parameters = {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-8}
    iteration = KrylovSolver(problem.operator.mat, parameters, "layer_", problem.operator.assembled())
    jobs = {
        "CG on the shell": lambda: iteration.solve(problem.geometry.pull_back(problem.read_loads(one))),
        "factorized, alone": lambda: problem.solve(one),
        "factorized, in a block": lambda: problem.geometry.respond(problem.read_loads(few)),
        "online, alone": lambda: space.solve(one),
        "online, in a block": lambda: space.solve_many(loads),
    }
    full, batch = jobs["factorized, in a block"](), space.solve_many(few)
    actual = problem.geometry.norms(full - batch.array) / problem.geometry.norms(full)
    require(np.all(actual <= batch.errors), "the online bounds hold")
    physical = [channel.error(problem.unknowns.wrap(u), answer.u) for u, answer in zip(full.T, batch, strict=True)]
    measured = {
        "unknowns": problem.operator.size,
        "test functions": problem.test_space.dim(),
        "one space for all: dimension": space.dim,
        "its largest bound": float(space.solve_many(loads).errors.max()),
        "its largest L^2 error, of 16": max(physical),
    }
    counts = {"factorized, in a block": few.shape[1], "online, in a block": TARGETS}
    seconds = median_seconds(context, jobs, 1 if context.quick else 5, "timing")
    return errors, measured | {f"{job} (ms a load)": 1e3 * s / counts.get(job, 1) for job, s in seconds.items()}
