"""The cost of an enclosure for a tridiagonal operator, as the mesh is refined."""

from functools import partial

import numpy as np

import srfire as sr

from ..harness.claims import at_most
from ..harness.context import Claim, Context, Outcome, Table, by_name
from ..harness.timing import median_seconds, peak_megabytes, traced_megabytes
from ..models.convection import Convection
from .audit import Audit

SIZES, PECLET, DIMENSION, REPEATS = (500, 4_000, 16_000, 64_000, 256_000), 8, 8, 5
GAP_TOL = 2.5e-10  # the paper's brackets are 7.5e-9 wide, about a gap of 33


def run(context: Context) -> Outcome:
    rows = [_measure(context, size) for size in ((500, 1000) if context.quick else SIZES)]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def growth(name: str) -> float:
        each = columns[name] / columns["N"]
        return each[-1] / each.min()

    median, width, saving = np.median(columns["effectivity"]), rows[-2]["its bracket"], rows[-2]["saving"]
    slowdown = max(growth("time (s)"), growth("default time (s)"))
    table = Table(
        name="matrix-free-schur",
        kind="replication",
        **by_name(rows),
        claims=[
            at_most("the most CG iterations", max(*columns["CG its."], *columns["default CG its."]), 6),
            Claim("the median effectivity is below 1.001", "1.000004", f"{median:.6f}", median < 1.001),
            at_most("the time of an unknown at the largest size, over the least", slowdown, 2),
            at_most("the same for memory", growth("matrix-free MB"), 2),
            Claim(
                "at 64,000 unknowns the dense complement would take over 1,000 times the memory",
                "2,397",
                f"{saving:,.0f}",
                saving > 1000,
                "ours is measured, and includes the copies of the matrix and the search for its symmetrizer",
            ),
            Claim(
                "the gap at 64,000 unknowns is known to 1e-8",
                "7.8e-09",
                f"{width:.2g}",
                width < 1e-8,
                "the rounding in the matrix is far larger than that, and a proven bracket must include it",
            ),
        ],
        from_paper={
            "vector": f"a Ritz vector of dimension {DIMENSION}",
            "method": "bisection, and a unit shift for CG",
        },
        chosen={
            "operator": f"-u'' + {PECLET} u' + 12 sin(2 pi x) u, given in its nonsymmetric form",
            "space": "the gauged sines",
            "default": "Lanczos for the gap, and its factors for CG",
            "times": f"medians of {REPEATS}, with the checks and the symmetrizer",
            "memory": "measured: the larger of the rise in the resident set and NumPy's peak",
        },
    )
    return Outcome([table])


def _measure(context: Context, size: int) -> dict[str, float]:
    model = Convection(size, PECLET)
    vector = model.ritz_vector(model.sines("c", DIMENSION))
    default = partial(sr.enclose_eigenvalue, model.matrix, vector, gap_tol=GAP_TOL)
    jobs = {"paper": partial(default, method="bisection", shift=1.0), "default": default}
    audit, fast = (Audit(job(), float(model.eigenvalues[0]), model.error(vector)) for job in jobs.values())
    seconds = median_seconds(context, jobs, 1 if context.quick else REPEATS, f"{size:,} unknowns")
    memory = max(peak_megabytes(jobs["paper"])[1] or 0, traced_megabytes(jobs["paper"]))
    found, dense = audit.enclosure, 8 * (size - 1) ** 2 / 2**20
    return {
        "N": size,
        "CG its.": found.iterations,
        "effectivity": audit.effectivity,
        "time (s)": seconds["paper"],
        "matrix-free MB": memory,
        "dense MB": dense,
        "saving": dense / memory,
        "effectivity - 1": audit.effectivity - 1,
        "effectivity with the floor": audit.effectivity_with_floor,
        "error": audit.error,
        "floor": found.floor,
        "gap": found.gap,
        "its bracket": found.gap_upper - found.gap,
        "default CG its.": fast.enclosure.iterations,
        "default time (s)": seconds["default"],
    }
