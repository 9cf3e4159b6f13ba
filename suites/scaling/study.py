"""Time, memory and iterations of the matrix-free parts, against unknowns, candidates and ranks."""

from collections.abc import Iterator
from dataclasses import astuple, replace
from functools import partial
from itertools import chain, groupby
from typing import Any

import numpy as np

from ..harness.claims import at_least, at_most, count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Table, require
from ..harness.study import QUICK, Study
from . import figure, jobs, workloads
from .cases import ASSEMBLED, MATRIX_FREE, OPERATORS, PARTS, ROUGH, SELECTION, Case, Measurement, Phase, Plan

BUDGET, FULL_BUDGET = 16, 100
GIGABYTES, EFFICIENCY = 4, 0.85  # for the full budget, and of each added rank
ROUNDS = 3  # of the cases that give a speedup, since a job on every core feels any other load
LEAST_UNKNOWNS = {2: 4_000_000, 3: 1_000_000}
SAME = 1e-4  # the solves stop at a relative residual of 1e-6, and their iterates depend on the partition
Results = dict[Case, Measurement]


def run(context: Context) -> Outcome:
    study = context.study or (QUICK if context.quick else Study())
    plan = _plan(study, 12 if context.quick else FULL_BUDGET)
    rounds = 1 if context.quick else ROUNDS
    runs = jobs.measure(context, study, plan.cases + (rounds - 1) * list(chain(*plan.by_ranks.values())))
    found = {case: measured[len(measured) // 2] for case, measured in runs.items()}
    for series in (*plan.by_ranks.values(), plan.finest):
        require(_agree(found, series), "the result does not depend on the ranks")
    for (part, dimension, operator), series in plan.by_size.items():
        for case in series if operator == ASSEMBLED else []:
            pair = [case, replace(case, operator=MATRIX_FREE)]
            require(_agree(found, pair), f"assembled and matrix-free {part} agree in {dimension}D")
    chosen = {
        "selection": f"Q1 Darcy flow of contrast {np.exp(workloads.LOG_CONTRAST):.0f} on an extruded hierarchy, "
        f"{workloads.LOADS} wells, hats and the default bulk rule; the exact bound, unless probes are named",
        "rough selection": f"the same with P1 on an unstructured hierarchy of triangles, and {workloads.ROUGH_LOADS} "
        f"wells. The permeability is log-normal, independent on {workloads.ROUGH_BLOCKS} blocks a side, and has "
        f"contrast {workloads.ROUGH_CONTRAST:,.0f}",
        "Schur CG": "the enclosure for a Q1 Schroedinger operator on that hierarchy, from the Laplacian's lowest mode "
        "and its second eigenvalue",
        "DPG": f"an implicit transport step at Courant number {workloads.COURANT:g}, on unstructured quadrilaterals "
        "or tetrahedra, with constant fields and traces and quadratic tests. It keeps a small factor for each cell",
        "solves": f"CG to {workloads.RTOL:g}, in blocks, with geometric multigrid; for DPG, with Jacobi",
        "assembled": "the same, with mat_type aij on every level; not run at the largest size",
        "times": "each run is a job of its own, after a small one that compiles the kernels. The cases that give a "
        f"speedup take turns for {rounds} round(s), and their median run is shown; the others run once. Times "
        "leave out the mesh, whose time is in bench-scaling-phases",
        "memory": "the peak resident set of the largest rank, in MiB; growth is of the part above an idle rank's. "
        f"The case with probes has SRFIRE_MEMORY={GIGABYTES}GB",
        "tenfold growth": "from the smallest size to the largest, rescaled as a power law",
        "sizes": study.describe(),
    }
    tables = [_totals(plan, found, runs, chosen), _phases(plan, found), _messages(plan, found)]
    return Outcome(tables, {"bench-scaling": partial(figure.draw, plan, found)})


def _plan(study: Study, full_budget: int) -> Plan:
    def case(part: str, dimension: int, size: int, **options: Any) -> Case:
        selects: dict[str, Any] = {"pool": study.pools[0], "budget": BUDGET} if part in (SELECTION, ROUGH) else {}
        return Case(part, dimension, size, **selects | options)

    smaller = study.sizes[:-1] or study.sizes
    by_size = {(ROUGH, 2, MATRIX_FREE): [case(ROUGH, 2, size) for size in smaller]}
    for part in (part for part in PARTS if part != ROUGH):
        for dimension, sizes in ((2, study.sizes), (3, study.sizes_3d)):
            for operator, tried in ((MATRIX_FREE, sizes), (ASSEMBLED, sizes[:-1] or sizes)):
                by_size[part, dimension, operator] = [case(part, dimension, size, operator=operator) for size in tried]
    middle = smaller[-1]
    by_pool = [case(SELECTION, 2, middle, pool=pool) for pool in study.pools]
    starts = {part: case(part, 2, middle) for part in PARTS}
    starts |= {SELECTION: by_pool[-1], ROUGH: case(ROUGH, 2, smaller[0])}
    by_ranks = {part: [replace(start, ranks=ranks) for ranks in study.rank_counts] for part, start in starts.items()}
    largest = replace(by_pool[-1], budget=full_budget, guarantee="probabilistic", memory=f"{GIGABYTES}GB")
    finest = [case(SELECTION, 2, study.sizes[-1], pool=study.sizes[-1], ranks=ranks) for ranks in study.rank_counts]
    return Plan(by_size, by_pool, by_ranks, largest, finest)


def _agree(found: Results, cases: list[Case]) -> bool:
    """On many ranks a hierarchy needs a finer base, and so may end in another mesh."""
    first = found[cases[0]]
    alike = [found[case] for case in cases if found[case].unknowns == first.unknowns]
    return all(np.allclose(other.result, first.result, rtol=SAME, atol=0) for other in alike)


_LABELS = ["part", "space", "operator", "unknowns", "candidates", "dimension", "ranks"]


def _labels(case: Case, measured: Measurement) -> list[Cell]:
    part = case.part + ", with probes" * (case.guarantee != "exact")
    sizes = [measured.unknowns, measured.pool or None, case.budget or None]
    return [part, f"{case.dimension}D", OPERATORS[case.operator], *sizes, case.ranks]


def _totals(plan: Plan, found: Results, runs: dict[Case, list[Measurement]], chosen: dict[str, Any]) -> Table:
    def spread(case: Case) -> list[Cell]:
        return [runs[case][0].seconds, runs[case][-1].seconds] if len(runs[case]) > 1 else [None, None]

    rows = [
        [
            *_labels(case, m),
            m.seconds,
            *spread(case),
            m.megabytes,
            m.iterations,
            m.visited or None,
            m.matrix_rows,
            m.result[0],
        ]
        for case, m in found.items()
    ]
    columns = [*_LABELS, "time (s)", "fastest (s)", "slowest (s)"]
    columns += ["peak MiB", "iterations", "candidates visited", "largest matrix (rows)", "result"]
    claims = [*_size_claims(plan, found), _pool_claim(found[plan.largest], plan.largest), *_rank_claims(plan, found)]
    claims += _tree_claims([found[case] for case in plan.finest])
    meaning = {"result": "the error bound, the eigenvalue's upper bound, or the residual's dual norm"}
    return Table("bench-scaling", "benchmark", columns, rows, claims, {}, chosen | meaning)


def _size_claims(plan: Plan, found: Results) -> Iterator[Claim]:
    for (part, dimension, operator), series in plan.by_size.items():
        if operator != MATRIX_FREE:
            continue
        small, large, least = found[series[0]], found[series[-1]], LEAST_UNKNOWNS[dimension]
        require(large.matrix_rows < large.unknowns / 2, "a matrix-free run assembles only the coarsest level")
        claim, reached = f"{part} runs in {dimension}D with no fine-level matrix", f"{large.unknowns:,} unknowns"
        if part != ROUGH:
            yield Claim(claim, f"{least:,} unknowns", reached, large.unknowns >= least, "this study stops sooner")
        if large.unknowns > small.unknowns:
            power = 1 / np.log10(large.unknowns / small.unknowns)
            memory = max(large.megabytes - large.idle, 1) / max(small.megabytes - small.idle, 1)
            tenfold = f"{part} in {dimension}D: for ten times the unknowns, the growth in"
            yield at_most(f"{tenfold} time", (large.seconds / small.seconds) ** power, 13)
            yield at_most(f"{tenfold} memory", memory**power, 11)


def _pool_claim(measured: Measurement, case: Case) -> Claim:
    gigabytes, stored = measured.megabytes * 2**20 / 1e9, 8 * measured.pool * measured.unknowns / 1e9
    is_full = measured.pool >= 100_000 and measured.unknowns >= 1_000_000 and case.budget >= FULL_BUDGET
    return Claim(
        f"100,000 candidates on a million unknowns, at dimension {FULL_BUDGET}",
        f"under {GIGABYTES} GB",
        f"{gigabytes:.2f} GB for {measured.pool:,}, whose stored images would take {stored:,.0f} GB",
        is_full and gigabytes < GIGABYTES,
        "the target is missed in this run" if is_full else "this study stops sooner",
    )


def _tree_claims(series: list[Measurement]) -> Iterator[Claim]:
    first, last, least = series[0], series[-1], LEAST_UNKNOWNS[2]
    reached, is_full = f"{first.pool:,} on {first.unknowns:,}", min(first.pool, first.unknowns) >= least
    yield Claim("a pool as fine as the mesh", f"{least:,} candidates", reached, is_full, "this study stops sooner")
    yield at_most("the share of that pool which the tree visits", max(m.visited / m.pool for m in series), 0.2)
    if len(series) > 1:
        share = (last.megabytes - last.idle) / max(first.megabytes - first.idle, 1)
        yield at_most("with that pool, a rank's memory on the most ranks over that on the fewest", share, 0.75)


def _rank_claims(plan: Plan, found: Results) -> Iterator[Claim]:
    for part, (first, *others) in plan.by_ranks.items():
        for case in others:
            claim = f"{part}: the speedup of {case.ranks} ranks over {first.ranks}, with the same result"
            why = "the ranks share one memory bus, wait for each other, and repeat part of the set-up"
            yield at_least(
                claim, found[first].seconds / found[case].seconds, EFFICIENCY * case.ranks / first.ranks, why=why
            )


def _phases(plan: Plan, found: Results) -> Table:
    rows: list[list[Cell]] = []
    for case, measured in found.items():
        for name, laps in groupby(measured.phases, key=lambda phase: phase.name):
            seconds, peaks, solving, applying, iterations = zip(*(astuple(lap)[1:6] for lap in laps), strict=True)
            totals = [sum(seconds), sum(solving), sum(applying), max(peaks), sum(iterations)]
            rows.append([*_labels(case, measured), name if len(peaks) == 1 else f"{len(peaks)} {name}s", *totals])
    steady = {
        f"{part} in {dimension}D": found[series[-1]].iterations <= 1.25 * found[series[0]].iterations
        for (part, dimension, operator), series in plan.by_size.items()
        if operator == MATRIX_FREE
    }
    columns = [*_LABELS, "phase", "time (s)", "in srfire.solve", "in srfire.apply", "peak MiB", "iterations"]
    claim = count_claim(
        "the iterations grow by at most a quarter, from the smallest size to the largest", "all", steady
    )
    chosen = {
        "problems": "those of bench-scaling",
        "events": "from PETSc's log, on the slowest rank. Multigrid's own products are in srfire.solve alone",
        "first cycle": "it also measures every candidate's norm",
    }
    return Table("bench-scaling-phases", "benchmark", columns, rows, [claim], {}, chosen)


def _messages(plan: Plan, found: Results) -> Table:
    def row(case: Case, phase: Phase) -> list[Cell]:
        counts = [phase.iterations, phase.reductions, phase.own_reductions, phase.reduced_numbers]
        sent = [round(phase.messages / case.ranks), round(phase.message_bytes / case.ranks)]
        return [case.part, found[case].unknowns, case.ranks, phase.name, *counts, *sent]

    cases = [case for series in plan.by_ranks.values() for case in series if case.ranks > 1 or len(series) == 1]
    rows = [row(case, phase) for case in cases for phase in found[case].phases]
    cycles = [p.reductions + p.own_reductions for case in cases for p in found[case].phases if p.name == "cycle"]
    columns = ["part", "unknowns", "ranks", "phase", "iterations", "PETSc's reductions", "srfire's reductions"]
    columns += ["numbers in those", "messages a rank", "bytes a rank"]
    chosen = {
        "problems": f"those of bench-scaling; selection has {found[plan.by_pool[-1]].pool:,} candidates",
        "counts": "from PETSc's log. Collectives that Firedrake makes through mpi4py, at set-up, are not in it",
    }
    claim = at_most("the reductions in a cycle of selection", max(cycles), 100)
    return Table("bench-scaling-messages", "benchmark", columns, rows, [claim], {}, chosen)
