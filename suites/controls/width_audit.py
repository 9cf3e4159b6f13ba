"""Twelve directions for snapshots of heterogeneous diffusion: Fourier modes, the operator's, or both."""

import firedrake as fd
import numpy as np

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Cell, Context, Outcome, Purpose, Table
from ..models.fields import multiscale_line
from ..models.grids import cellwise
from ..models.reference import positions
from ..models.runs import greedy

CELLS, CONTRAST, DIRECTIONS, POOL = 256, 10.0, 12, 32
WIDTH, STEP, STEPS = 0.05, 2e-5, 1000
SAMPLES = {Purpose.TRAINING: (16, slice(100, None, 100)), Purpose.AUDIT: (12, slice(150, None, 100))}


def run(context: Context) -> Outcome:
    mesh = fd.UnitIntervalMesh(CELLS, comm=context.comm)
    space = fd.FunctionSpace(mesh, "CG", 1)
    conductivity = cellwise(mesh, multiscale_line(CELLS, CONTRAST, context.random(Purpose.FIELD)))
    u, v, ends = fd.TrialFunction(space), fd.TestFunction(space), fd.DirichletBC(space, 0, "on_boundary")
    system = sr.dynamics.Evolution(u * v * fd.dx, -conductivity * u.dx(0) * v.dx(0) * fd.dx, ends)
    loads = {}
    for purpose, (count, times) in SAMPLES.items():
        offsets = positions(space).reshape(-1, 1) - context.random(purpose).uniform(0.15, 0.85, count)
        trajectories = system.evolve_many(np.exp(-((offsets / WIDTH) ** 2) / 2), STEP, STEPS)
        loads[purpose] = system.loads(np.hstack([trajectory.array[:, times] for trajectory in trajectories]))

    fourier, modes = sr.candidates.Modes(POOL, name="Fourier"), sr.dynamics.Eigenmodes(system, POOL)
    pools: dict[str, list] = {"Fourier": [fourier], "operator eigenfunctions": [modes], "mixed": [fourier, modes]}
    errors, rows = {}, list[list[Cell]]()
    for name, pool in pools.items():
        result = greedy(system.problem, loads[Purpose.TRAINING], pool, DIRECTIONS, guarantee="exact")
        errors[name] = [float(np.sqrt(np.mean(result.space.solve_many(each).errors ** 2))) for each in loads.values()]
        rows.append([name, *errors[name], sum(cycle.families.get("Fourier", 0) for cycle in result.history)])
    table = Table(
        name="cross-class-width-audit",
        kind="replication",
        columns=["candidate functions", "training error", "audit error", "Fourier functions chosen"],
        rows=rows,
        claims=[
            count_claim(
                f"mixed has a lower {kind} error than each family",
                "2/2",
                {name: errors["mixed"][i] < (1 - 1e-6) * errors[name][i] for name in list(pools)[:2]},
                why="Under a fixed budget, a greedy path through a larger pool can end worse",
            )
            for i, kind in enumerate(("training", "audit"))
        ],
        from_paper={"directions": DIRECTIONS, "training and audit": "disjoint centres and times"},
        chosen={
            "problem": f"heat on {CELLS} intervals, with a multiscale conductivity of contrast {CONTRAST:g}",
            "snapshots": f"Gaussians of deviation {WIDTH}, from t = {100 * STEP:g} to {STEPS * STEP:g}",
            "candidates in each family": POOL,
            "errors": "root mean squares of the relative errors of L2 projection",
        },
    )
    return Outcome([table])
