"""Six cycles of bulk selection from the whole Helmholtz pool: coverage, contraction, time and workspace."""

import time
import tracemalloc
from collections.abc import Callable
from itertools import pairwise, product

import numpy as np

import srfire as sr

from ..harness.claims import at_most, count_claim
from ..harness.context import Context, Outcome, Table, require
from ..models.waves import MEDIA
from . import competition
from .competition import ANGLES, DEFLATED, modes, waves

WAVENUMBER, THETA, CYCLES = 24, 0.5, 6
Refinement = Callable[[Callable[[int], None]], sr.Result]


def run(context: Context) -> Outcome:
    rows, mismatches, alphas = [], [], {}
    for medium, angle in context.track(list(product(MEDIA, ANGLES))[:: 2 if context.quick else 1], "Bulk audit, case"):
        result, mismatch, seconds, workspace = _audit(context, medium, angle)
        alphas[medium, angle] = coverage = [cycle.alpha for cycle in result.history]
        batch, envelope = result.space.dim / len(coverage), result.envelope[-1]
        extremes = [min(coverage), float(np.mean(coverage))]
        rows.append(
            [medium, angle, "{:.3f}/{:.3f}".format(*extremes), batch, envelope, 1e3 * seconds, workspace, *extremes]
        )
        mismatches.append(mismatch)
    table = Table(
        name="bulk-audit",
        kind="replication",
        columns=[
            *("medium", "angle", "min./mean alpha", "batch", "6-cycle envelope", "cost (ms)", "peak MiB"),
            *("least alpha", "mean alpha"),
        ],
        rows=rows,
        claims=[
            count_claim("coverage stays positive", "4/4", {f"{m}, {a}": min(c) > 0 for (m, a), c in alphas.items()}),
            count_claim(
                "mean coverage is smaller in the layered medium",
                "2/2",
                {f"angle {a}": np.mean(alphas["layered", a]) < np.mean(alphas["Gaussian", a]) for _, a in alphas},
            ),
            at_most("predicted less observed contraction", max(mismatches), 1e-12),
            at_most("workspace in MiB, against a quarter of the paper's 18.5", max(row[6] for row in rows), 18.5 / 4),
        ],
        from_paper={"cycles": CYCLES, "theta": THETA, "angles": ANGLES, "pool": "64 modes and 72 waves"},
        chosen=competition.CHOSEN
        | {
            "case": f"k = {WAVENUMBER}, in the deflated geometry",
            "cost": "a whole cycle, with the enlargement of the space, as a median",
            "peak MiB": "the most that NumPy holds in a cycle, above what it holds at its end, which is the space"
            ". The paper leaves out its stored images, and here there are none",
        },
    )
    return Outcome([table])


def _audit(context: Context, medium: str, angle: float) -> tuple[sr.Result, float, float, float]:
    model = competition.helmholtz(context, WAVENUMBER, medium)
    problem, load = model.problem(sr.geometry.Deflation(DEFLATED, model.norm)), model.beams([angle])

    def refine(progress: Callable[[int], None]) -> sr.Result:
        options = {
            "selection": sr.Bulk(THETA, screen=None, coverage_floor=0),
            "max_cycles": 2 if context.quick else CYCLES,
        }
        return sr.refine(
            problem, load, 0, None, [modes(), waves(model)], guarantee="exact", progress=progress, **options
        )

    stamps: list[float] = []
    result = refine(lambda dim: stamps.append(time.perf_counter()))
    # Each cycle's residual is measured afresh, in a new space of the functions that it had.
    functions = result.space.functions()
    spaces = [sr.Space(problem, functions[: cycle.dimension], guarantee="exact") for cycle in result.history]
    block = problem.read_loads(load)  # a bound would add its floor for rounding, so the norms are taken directly
    left = [block] + [block - problem.operator.apply(space.solve_many(block).array) for space in spaces]
    norms = problem.geometry.residual_norms(np.hstack(left))
    residuals = norms / norms[0]
    observed = np.array([(after / before) ** 2 for before, after in pairwise(residuals)])
    predicted = 1 - np.array([cycle.predicted_gain for cycle in result.history]) / np.square(residuals[:-1])
    require(np.all(residuals[1:] <= result.envelope + 1e-9), "the residuals stay under the finite-run envelope")
    return result, float(np.abs(predicted - observed).max()), float(np.median(np.diff(stamps))), _workspace(refine)


def _workspace(refine: Refinement) -> float:
    rises = []

    def note(dim: int) -> None:
        held, peak = tracemalloc.get_traced_memory()
        rises.append((peak - held) / 2**20)
        tracemalloc.reset_peak()

    tracemalloc.start()
    try:
        refine(note)
    finally:
        tracemalloc.stop()
    return max(rises)
