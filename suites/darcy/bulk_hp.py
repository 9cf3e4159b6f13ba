"""The headline comparison: conforming hp against screened bulk selection, at one held-out error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import Bubbles, Family, HarmonicModes, Hats, Responses

from ..benchmarks import baselines
from ..harness import plots
from ..harness.claims import at_most, size_claim
from ..harness.context import Claim, Context, Outcome, Purpose, Table, by_name
from ..harness.timing import median_seconds, peak_megabytes, saved_megabytes, traced_megabytes
from ..models.darcy import Darcy, random_pairs
from ..models.fields import lognormal_field
from ..models.runs import composition, dimensions
from . import audits, quality

CELLS, CONTRAST, CORRELATION, WELL_WIDTH = 64, 1e4, 0.1, 0.04
TOLERANCE, SCREEN, MODES, REPEATS, BATCH = 0.41, 48, 10, 5, 200
HP, SR, HP_BULK, DENSE, RESPONSES = (
    "conforming hp",
    "screened Schur-Riesz",
    "hp, by the same bulk rule",
    "Schur-Riesz, unscreened",
    "Schur-Riesz, with responses",
)
FIELD = f"lognormal, contrast {CONTRAST:g}, correlation {CORRELATION}; with the well width, set by hp's error alone"


@dataclass(frozen=True)
class Method:
    """`start` spans the first space."""

    start: list[Family]
    candidates: list[Family]
    selection: sr.Bulk | sr.Greedy

    def build(self, problem: sr.Problem, pilots: NDArray, dim: int, **options: Any) -> sr.Result:
        start = scipy.sparse.hstack([family.functions(problem) for family in self.start])
        return sr.refine(
            problem, pilots, 0, dim, self.candidates, start, selection=self.selection, marking=1, **options
        )


POLYNOMIALS: list[Family] = [Hats(3, name="h"), Bubbles(3, 2, name="p")]
HARMONIC, BULK = HarmonicModes(MODES, name="c"), sr.Bulk(screen=SCREEN)
METHODS = {
    HP: Method([Hats(2), Bubbles(2, 2)], POLYNOMIALS, sr.Greedy()),
    SR: Method([Hats(2)], [*POLYNOMIALS, HARMONIC], BULK),
    HP_BULK: Method([Hats(2), Bubbles(2, 2)], POLYNOMIALS, BULK),
    DENSE: Method([Hats(2)], [*POLYNOMIALS, HARMONIC], sr.Bulk(screen=None)),
    RESPONSES: Method([Hats(2)], [*POLYNOMIALS, HARMONIC, Responses()], BULK),
}


def darcy(context: Context) -> Darcy:
    cells = 16 if context.quick else CELLS
    return Darcy(lognormal_field(cells, CONTRAST, CORRELATION, context.random(Purpose.FIELD)), comm=context.comm)


def run(context: Context) -> Outcome:
    model = darcy(context)
    pilots = model.well_quadrature(WELL_WIDTH)
    held_out, fresh = (
        model.well_pairs(random_pairs(8 if context.quick else 64, context.random(purpose)), WELL_WIDTH)
        for purpose in (Purpose.MARKING, Purpose.AUDIT)
    )
    errors = partial(_errors, model, held_out)
    most = 52 if context.quick else 170  # beyond the whole of hp's pool
    tolerance = max(TOLERANCE, 1.05 * errors(METHODS[HP_BULK].build(model.problem, pilots, most).space)[-1])
    results = {name: _matched(model, method, pilots, errors, tolerance, most) for name, method in METHODS.items()}
    rows = _costs(context, model, pilots, results, {name: errors(r.space)[-1] for name, r in results.items()})
    exactly_steered = [
        METHODS[n].build(model.problem, pilots, results[n].space.dim, guarantee="exact") for n in (HP, SR)
    ]
    claims = [
        *_claims(rows),
        audits.gain_claim([audits.gain_discrepancy(model.reference, r, pilots) for r in exactly_steered]),
    ]
    from_paper = {
        "unknowns": "63 x 63",
        "held-out error": TOLERANCE,
        "subpool": SCREEN,
        "times": f"medians of {REPEATS}",
    }
    from_paper["hp"] = "Q2 on 4 x 4 cells, then Q1 on 8 x 8 and Q3 on 4 x 4, one function a cycle"
    chosen = {
        "field": FIELD,
        "loads": f"pairs of Gaussian wells of width {WELL_WIDTH}; a 9 x 9 quadrature of their law selects",
        "Schur-Riesz": f"Q1 on 4 x 4 cells, then hp's candidates and {MODES} x {MODES} harmonic modes",
        "stopping": f"each method's first dimension with a mean error of {tolerance:.3f} on 64 held-out loads",
        "offline": "all of it: the Problem and its factorization, the candidates, selection, and the bound's probes",
        "online": f"field and error bound, in a batch of {BATCH}; break-even is against one CHOLMOD backsolve a load",
        "memory": "working is the rise of the resident set, traced is NumPy's peak, and deploy is the saved file",
        "directions": {name: dict(composition(result)) for name, result in results.items()},
    }
    cells = by_name(list(rows.values()))
    table = Table("bulk-hp-computation", "replication", **cells, claims=claims, from_paper=from_paper, chosen=chosen)

    dim = results[SR].space.dim
    spaces = {HP: results[HP].space, "mixed c/h/p SR": results[SR].space}
    ablations: dict[str, list[Family]] = {"SR h/p-only": POLYNOMIALS, "SR operator-only": [HARMONIC]}
    for name, candidates in ablations.items():
        spaces[name] = Method([Hats(2)], candidates, BULK).build(model.problem, pilots, dim).space
    return Outcome([table, *quality.tables(model, spaces, fresh)], {"bulk-hp-computation": lambda: _figure(rows)})


def _errors(model: Darcy, loads: NDArray, space: sr.Space) -> NDArray:
    """The mean at each dimension from 0."""
    return audits.path_errors(model.reference, space, loads, range(space.dim + 1)).mean(axis=1)


def _matched(model: Darcy, method: Method, pilots: NDArray, errors: Callable, tolerance: float, most: int) -> sr.Result:
    """The run with the least budget that meets the tolerance, found from a longer run's path."""
    longer = method.build(model.problem, pilots, most)
    path = errors(longer.space)
    least = dimensions(longer)[0] + 1
    for dim in range(max(int(np.sum(path > tolerance)), least), len(path) - 1):
        result = method.build(model.problem, pilots, dim)
        if errors(result.space)[-1] <= tolerance:
            return result
    return method.build(model.problem, pilots, len(path) - 1)


def online_seconds(context: Context, model: Darcy, spaces: dict[str, sr.Space]) -> dict[str, float]:
    """For one load of a batch, in each space and by a "full" backsolve."""
    loads = model.well_pairs(random_pairs(BATCH, context.random(Purpose.CONTROL)), WELL_WIDTH)
    jobs: dict[str, Any] = {name: partial(space.solve_many, loads) for name, space in spaces.items()}
    jobs["full"] = partial(baselines.cholmod(model).one_by_one, loads)
    seconds = median_seconds(context, jobs, 1 if context.quick else 5 * REPEATS, "online")
    return {name: value / BATCH for name, value in seconds.items()}


def _costs(
    context: Context, model: Darcy, pilots: NDArray, results: dict[str, sr.Result], errors: dict
) -> dict[str, dict]:
    def offline(name: str) -> sr.Result:
        return METHODS[name].build(sr.Problem(model.form, bcs=model.bc), pilots, results[name].space.dim)

    jobs: dict[str, Any] = {name: partial(offline, name) for name in results}
    built = median_seconds(
        context, jobs | {"full": partial(baselines.cholmod, model)}, 1 if context.quick else REPEATS, "offline"
    )
    online, rows = online_seconds(context, model, {name: result.space for name, result in results.items()}), {}
    for name, result in results.items():
        saving = online["full"] - online[name]
        resident = [peak_megabytes(jobs[name])[1] for _ in range(1 if context.quick else 3)]
        rows[name] = {
            "method": name,
            "dim.": result.space.dim,
            "error": float(errors[name]),
            "cycles": len(result.history),
            "offline (s)": built[name],
            "online/RHS (µs)": 1e6 * online[name],
            "break-even RHS": round((built[name] - built["full"]) / saving) if saving > 0 else "never",
            "working MB": None if None in resident else float(np.median(np.array(resident))),
            "deploy MB": saved_megabytes(result.space),
            "traced MB": traced_megabytes(jobs[name]),
        }
    return rows


def _claims(rows: dict[str, dict]) -> list[Claim]:
    def saving(column: str, name: str = SR, baseline: str = HP) -> float:
        return 100 * (1 - rows[name][column] / rows[baseline][column])

    stored = "both files also hold the mesh and the bound's 32 probes"
    applied = "both solves also apply the bound's 32 probes"
    claims = [
        size_claim("fewer coordinates than hp", 38.2, saving("dim.")),
        replace(size_claim("less deployment memory", 38.9, saving("deploy MB")), reason=stored),
        replace(size_claim("less online time", 30.1, saving("online/RHS (µs)")), reason=applied),
        size_claim("screening saves offline time", 24.9, saving("offline (s)", baseline=DENSE)),
    ]
    for column in ("offline (s)", "working MB", "traced MB"):
        for baseline in (HP, HP_BULK) if rows[HP][column] and rows[HP_BULK][column] else ():
            claims.append(
                at_most(
                    f"target: {column} over that of {baseline}",
                    rows[SR][column] / rows[baseline][column],
                    1,
                    why="mixed selection also pays for harmonic coordinates and their modes' norms",
                )
            )
    return claims


def _figure(rows: dict[str, dict]) -> Figure:
    columns = ["dim.", "deploy MB", "online/RHS (µs)", "offline (s)", "traced MB"]
    titles = ["dimension", "saved file (MB)", "online, a load (µs)", "offline (s)", "traced peak (MB)"]
    order = {HP: plots.GREY, HP_BULK: plots.GREY, DENSE: plots.ORANGE, SR: plots.BLUE, RESPONSES: plots.GREEN}
    figure, axes = plots.panels(1, len(columns), (11.5, 2.6), sharey=True)
    labels = [f"{name} ({rows[name]['error']:.3f})" for name in order]
    for panel, column, title in zip(axes, columns, titles, strict=True):
        bars = panel.barh(labels, [rows[name][column] for name in order], color=list(order.values()))
        panel.bar_label(bars, fmt="%.3g", padding=2)
        panel.set(title=title, xticks=[])
        panel.margins(x=0.28)
        panel.spines["bottom"].set_visible(False)
    axes[0].invert_yaxis()
    axes[0].set_ylabel("method (held-out error)")
    return figure
