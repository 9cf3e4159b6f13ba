"""CG with a geometric V-cycle, plain and balanced by local spectral functions, on the irregular domains."""

import time
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..harness.claims import count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table, require
from ..models.reference import values_of
from . import irregular

LEVELS, LOADS, RELATIVE_RESIDUAL, TIMED_LEVEL = (4, 5, 6, 7), 8, 1e-8, 6
CG = {"ksp_type": "cg", "ksp_rtol": RELATIVE_RESIDUAL, "ksp_norm_type": "natural"}
V_CYCLE = {"pc_type": "mg", "mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor"}
SOLVERS: dict[str, dict[str, Any]] = {
    "plain": CG | V_CYCLE,
    "balanced": CG | {"pc_type": "python", "pc_python_type": "srfire.BalancedVCycle", "balanced": V_CYCLE},
}


@dataclass(frozen=True)
class Case:
    """Iterations and seconds a solve are by solver. `setup` is the time to build the spectral functions."""

    unknowns: int
    iterations: dict[str, int]
    seconds: dict[str, float]
    setup: float


def run(context: Context) -> Outcome:
    levels, contrasts = ((3,), 1) if context.quick else (LEVELS, len(irregular.CONTRASTS))
    found = {}
    for level in levels:
        plan = [(domain, level, case) for domain in irregular.DOMAINS for case in range(contrasts)]
        found[level] = context.spread(lambda own, case: _case(own, *case), plan, f"level {level}, case")

    def span(values: list[int]) -> str:
        return "-".join(f"{value:,}" for value in sorted({min(values), max(values)}))

    rows: list[list[Cell]] = []
    for level, cases in found.items():
        counts = [span([case.iterations[name] for case in cases]) for name in SOLVERS]
        times = [1e3 * float(np.median([case.seconds[name] for case in cases])) for name in SOLVERS]
        rows.append(
            [
                level,
                span([case.unknowns for case in cases]),
                *counts,
                *times,
                float(np.median([c.setup for c in cases])),
            ]
        )
    most = {name: [max(case.iterations[name] for case in cases) for cases in found.values()] for name in SOLVERS}
    totals = {
        f"level {level}": [sum(case.iterations[name] for case in cases) for name in SOLVERS]
        for level, cases in found.items()
    }
    slowdown = np.median(
        [c.seconds["balanced"] / c.seconds["plain"] for c in found.get(TIMED_LEVEL, found[levels[-1]])]
    )
    table = Table(
        name="cem-vcycle-submission",
        kind="replication",
        columns=[
            "level",
            "unknowns",
            "geometric V-cycle",
            "balanced CEM-V-cycle",
            "plain (ms)",
            "balanced (ms)",
            "spectral set-up (s)",
        ],
        rows=rows,
        claims=[
            count_claim(
                "iterations grow by under half over the levels",
                "2/2",
                {n: max(m) < 1.5 * m[0] for n, m in most.items()},
            ),
            count_claim(
                "balancing saves iterations", "4/4", {level: b < plain for level, (plain, b) in totals.items()}
            ),
            Claim(
                "but a balanced solve is the slower",
                "about 1.6 times",
                f"{slowdown:.2f} times",
                slowdown > 1,
                "it is the faster",
            ),
        ],
        from_paper={"levels": LEVELS, "loads": LOADS, "baseline": "a symmetric geometric V-cycle"},
        chosen=irregular.CHOSEN
        | {
            "V-cycle": "Firedrake's, from level 1, with one symmetric Gauss-Seidel sweep before and after",
            "stopping": f"the preconditioned energy norm of the residual falls by {RELATIVE_RESIDUAL:g}",
            "loads": "Gaussian well pairs in random places; a case counts its most iterations",
            "times": "medians over loads and cases; a small solve is mostly Firedrake's overhead",
        },
    )
    return Outcome([table])


def _case(context: Context, domain: str, level: int, case: int) -> Case:
    mesh = fd.MeshHierarchy(irregular.mesh_at(domain, 1, context.comm), level - 1)[-1]
    model = irregular.darcy(context, domain, mesh, case)
    places = context.random(Purpose.AUDIT, case).uniform((0.1, 0.55), (0.9, 0.9), (2 if context.quick else LOADS, 2, 2))
    vectors = [model.vector(model.wells([(*p, 1.0), (*q, -1.0)], irregular.WELL_WIDTH)) for p, q in places]
    problem, started = model.problem, time.perf_counter()
    functions = irregular.spectral(domain).functions(problem)
    setup = time.perf_counter() - started
    load, pressure = fd.Cofunction(model.space.dual()), fd.Function(model.space)

    def solve(solver: Any, vector: NDArray) -> tuple[int, float]:
        load.dat.data_wo[:] = vector
        pressure.zero()
        started = time.perf_counter()
        solver.solve()
        return solver.snes.ksp.getIterationNumber(), time.perf_counter() - started

    counts, seconds, exact = {}, {}, model.reference.solve(vectors[-1])
    for name, parameters in SOLVERS.items():
        system = fd.LinearVariationalProblem(model.form, load, pressure, bcs=model.bc, constant_jacobian=True)
        solver = fd.LinearVariationalSolver(system, solver_parameters=parameters, appctx={"coarse_space": functions})
        iterations, times = zip(*(solve(solver, vector) for vector in vectors), strict=True)
        counts[name], seconds[name] = max(iterations), float(np.median(times[1:]))  # the first solve sets up
        require(model.reference.error(exact, values_of(pressure)) < 1e-6, f"the {name} solver finds the solution")
    unknowns = problem.operator.size - context.comm.allreduce(len(problem.constraints.rows))
    return Case(unknowns, counts, seconds, setup)
