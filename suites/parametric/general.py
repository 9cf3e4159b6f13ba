"""Coefficients that are not affine, shapes, forms without an energy, and time: each model beside Firedrake's solves."""

import cProfile
import pstats
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table, by_name
from ..harness.timing import median_seconds, timed
from ..models import in_norm, non_affine, shaped, unsteady
from ..models.varying import Comparison, Queries, Varying, compare, one_by_one
from . import facies, figures

FULL = {"held-out values": 6, "corners": 3, "fresh values": 500, "training values": 300, "rounds of timing": 2}
QUICK = {"held-out values": 2, "corners": 1, "fresh values": 20, "training values": 30, "rounds of timing": 1}
EFFECTIVITY, SPEED, LEAST_COVERED = 10, 200, 0.95
SWEEP = "Helmholtz sweep"
# The parts of a query, by the runtime's files whose calls they are.
PARTS = {"reading the mesh": ["defects"], "the stability constant": ["inf_sup", "pointwise", "stability"]}


@dataclass(frozen=True)
class Row:
    """`cells` goes to `build`. A row without `quick_cells` is left out of the quick size, to spare its kernels."""

    name: str
    build: Callable[[int, MPI.Intracomm], Varying]
    cells: int
    tol: float
    quick_cells: int | None = None
    is_coercive: bool = True
    compresses: bool = True


ROWS = (
    Row("RBniCS 05, moving source", non_affine.moving_source, 224, 1e-4),
    Row("moving bump", non_affine.moving_bump, 224, 1e-4, quick_cells=6),
    Row("rotating anisotropy", non_affine.rotating_anisotropy, 224, 1e-3),
    Row("SPE10 layer, 20 log-normal modes", facies.log_normal_layer, 2, 1e-2),
    Row("moving sharp interface", non_affine.sharp_interface, 224, 1e-2, compresses=False),
    Row("RBniCS 03, hole", shaped.plate_with_a_hole, 112, 1e-4, quick_cells=2),
    Row("RBniCS 21, subfin", shaped.subfin, 6, 1e-1),
    Row("RBniCS 22, contact", shaped.partly_clamped_block, 12, 1e-3),
    Row("wavy wall", shaped.wavy_wall, 224, 1e-3),
    Row("RBniCS 04, Graetz 1", in_norm.graetz, 158, 1e-3),
    Row("RBniCS 04, Graetz 2", partial(in_norm.graetz, two_walls=True), 64, 1e-3),
    Row("RBniCS 09, SUPG 1", in_norm.boundary_layers, 112, 1e-4, is_coercive=False),
    Row("RBniCS 09, SUPG 2", in_norm.turning_front, 48, 1e-3),
    Row("RBniCS 09, SUPG 3", in_norm.upwind_graetz, 24, 1e-3, is_coercive=False),
    Row("RBniCS 11, quasi-geostrophic", in_norm.quasi_geostrophic, 158, 1e-3, is_coercive=False),
    Row("RBniCS 12, Stokes 1", in_norm.branched_channel, 8, 1e-2, is_coercive=False),
    Row("RBniCS 12, Stokes 2", partial(in_norm.branched_channel, inflow=True), 4, 1e-2, is_coercive=False),
    Row("RBniCS 13, optimal control", in_norm.optimal_heating, 90, 1e-4, is_coercive=False),
    Row(SWEEP, in_norm.resonant_room, 224, 1e-4, quick_cells=8, is_coercive=False),
    Row("complex Helmholtz", in_norm.absorbing_room, 48, 1e-3, is_coercive=False),
    Row("RBniCS 06, heat 1", partial(unsteady.heated_block, variant=1), 160, 1e-4, quick_cells=4),
    Row("RBniCS 06, heat 2", partial(unsteady.heated_block, variant=2), 160, 1e-4),
    Row("RBniCS 06, heat 3", partial(unsteady.heated_block, variant=3), 160, 1e-4),
    Row("RBniCS 18, unsteady Stokes", unsteady.stretched_cavity, 74, 1e-3, is_coercive=False),
)


def run(context: Context) -> Outcome:
    rows = [row for row in ROWS if row.quick_cells or not context.quick]
    studies = dict(zip(rows, context.spread(_study, rows, "General problems, row"), strict=True))
    found = {row: cells for row, (cells, *_) in studies.items()}
    table = Table(
        name="parametric-general",
        kind="benchmark",
        **by_name(list(found.values())),
        claims=_claims(found),
        from_paper={},
        chosen=(QUICK if context.quick else FULL)
        | {
            "truth": "Firedrake's direct solve or time stepping of the same forms, on the moved mesh for a shape, at "
            "the held-out values and at random corners. A false bound on a field or an output fails the run",
            "errors": "relative, in the energy at each value or in the problem's norm; in time, at every step",
            "fresh values": "these are only answered, in one batch, which gives the share covered and the query's time",
            "offline": "from the form, once. It includes the compilation of any kernel that is not yet in the cache",
            "Firedrake": "one LinearVariationalSolver with its default LU, reused. It keeps its factors while the "
            "operator stays, as for RBniCS 05 and within one time stepping",
            "cause": "where a target is missed: from a profile of the batch, and from the reduction's own reason",
            "meshes": "about 50,000 unknowns, or fewer where the row would take much more than two minutes",
            "log-normal field": facies.LOG_NORMAL,
            "RBniCS 13": "its cost is quadratic, so two linear outputs stand in",
        },
    )
    comparisons = {row.name: comparison for row, (_, comparison, _) in studies.items() if row.compresses}
    sweep = next(sweep for _, _, sweep in studies.values() if sweep)
    return Outcome([table], {"parametric-general": lambda: figures.sweep_and_effectivities(sweep, comparisons)})


def _study(context: Context, row: Row) -> tuple[dict[str, Cell], Comparison, figures.Sweep | None]:
    size, random = QUICK if context.quick else FULL, context.random(Purpose.AUDIT, ROWS.index(row))
    forms = row.build(row.quick_cells if context.quick and row.quick_cells else row.cells, context.comm)
    held_out = forms.draw(random, size["held-out values"], size["corners"])
    fresh = forms.draw(random, size["fresh values"])
    tol = max(row.tol, 1e-2) if context.quick else row.tol

    def reduce() -> sr.Reduction:
        return sr.reduce(forms.problem(), tol, training=size["training values"], seed=context.seed)

    result, offline = timed(context, reduce)
    model: Any = result.model
    solve_in_full: Callable[[Queries], None]
    if isinstance(forms, unsteady.Unsteady):
        found, solve_in_full = unsteady.compare_runs(forms, model, held_out, row.name), unsteady.Stepper(forms).run
    else:
        (found,), solve_in_full = compare(forms, [model], held_out, row.name), forms.reused_solver()
    jobs = {"batch": partial(model.solve_many, fresh), "full": partial(solve_in_full, next(one_by_one(held_out)))}
    covered, _ = (job() for job in jobs.values())
    seconds = median_seconds(context, jobs, size["rounds of timing"], "Online, round")
    query, effectivities = seconds["batch"] / len(covered), found.effectivities[np.isfinite(found.effectivities)]

    causes = [] if result.status == "converged" else [result.reason]
    if seconds["full"] / query < SPEED:
        causes.append(f"a query takes {_shares(jobs['batch'])}, and a full solve only {1e3 * seconds['full']:.0f} ms")
    cells: dict[str, Cell] = {
        "problem": row.name,
        "unknowns": forms.space.dim(),
        "tol": f"{tol:.0e}",
        "status": str(result.status),
        "dim": model.dim,
        "look-ahead": model.look_ahead,
        "interpolation terms": model.interpolation_terms,
        "reads the mesh": "yes" if model.reads_mesh else "no",
        "largest error": float(found.errors.max()),
        "least effectivity": float(effectivities.min()) if effectivities.size else None,
        "median effectivity": float(np.median(effectivities)) if effectivities.size else None,
        "fresh values covered (%)": 100 * float(covered.covered.mean()),
        "offline (s)": offline,
        "a query (µs)": 1e6 * query,
        "speed over Firedrake": seconds["full"] / query,
        "cause": "; ".join(causes),
    }
    return cells, found, _sweep(context, forms, model) if row.name == SWEEP else None


def _shares(batch: Callable[[], object]) -> str:
    """Of a batch's time, by a profile. A part's time is that of the calls into its files from outside them."""
    with cProfile.Profile() as profile:
        batch()
    calls, shares = pstats.Stats(profile).stats, {}  # type: ignore[attr-defined]
    whole = max(cumulative for *_, cumulative, _ in calls.values())
    for part, files in PARTS.items():
        inside = {call for call in calls if Path(call[0]).parent.name == "runtime" and Path(call[0]).stem in files}
        entries = (
            times[3] for call in inside for caller, times in calls[call][4].items() if _enters(call, caller, inside)
        )
        shares[part] = sum(entries) / whole
    shares["the reduced solves"] = 1 - sum(shares.values())
    return ", ".join(f"{share:.0%} for {part}" for part, share in shares.items() if share >= 0.05)


def _enters(call: tuple, caller: tuple, inside: set[tuple]) -> bool:
    return call[2] == "__call__" and caller not in inside


def _sweep(context: Context, forms: Varying, model: sr.ParametricModel) -> figures.Sweep:
    low, high = model.ranges["k"]
    fine, checked = (np.linspace(low, high, count) for count in ((50, 3) if context.quick else (4000, 24)))
    answers, (found,) = model.solve_many({"k": fine}), compare(forms, [model], {"k": checked}, SWEEP)
    return figures.Sweep(fine, answers.errors, answers.covered, model.tol, checked, found.errors)


def _claims(found: dict[Row, dict]) -> list[Claim]:
    kept = {row: cells for row, cells in found.items() if row.compresses}

    def each(column: str, holds: Callable[[Any], bool], rows: dict[Row, dict]) -> dict[str, bool]:
        return {f"{row.name} ({cells[column]:.3g})": holds(cells[column]) for row, cells in rows.items()}

    coercive = {row: cells for row, cells in kept.items() if row.is_coercive}
    claims = [
        count_claim(
            f"the median effectivity is at most {EFFECTIVITY} for coercive problems",
            "every row",
            each("median effectivity", lambda median: median <= EFFECTIVITY, coercive),
        ),
        count_claim(
            f"at least {LEAST_COVERED:.0%} of the fresh values are covered",
            "every row",
            each("fresh values covered (%)", lambda share: share >= 100 * LEAST_COVERED, kept),
        ),
        count_claim(
            f"a query is at least {SPEED} times faster than Firedrake's",
            "every row, on 50,000 unknowns",
            each("speed over Firedrake", lambda speed: speed >= SPEED, kept),
            why="Each of those has its size and its measured cause in the table",
        ),
    ]
    said = {row.name: cells["status"] == "incompressible" for row, cells in found.items() if not row.compresses}
    return claims + [count_claim("a dependence that does not compress says so", "every such row", said)] * bool(said)
