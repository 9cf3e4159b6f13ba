"""hp against local spectral functions with h, on an L-shape and a perforated square, at one certified error."""

import time
from dataclasses import dataclass
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import srfire as sr
from srfire.candidates import AdaptiveMesh, Family, LocalSpectral

from ..harness import plots
from ..harness.claims import count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table, require
from ..models.darcy import Well
from ..models.domains import L_SHAPE, PERFORATED, triangulate
from ..models.fields import lognormal_field
from ..models.triangular import RICHER_DEGREE, TriangularDarcy
from . import audits

LEVELS, CONTRASTS, CORRELATION, WELL_WIDTH, TARGET = (4, 5, 6), (1e2, 1e4, 1e6), 0.15, 0.1, 0.35
# The squares of each domain, and the level at which they are its mesh. Level 2 holds the spectral problems.
DOMAINS = {"L-shape": (L_SHAPE, 0), "perforated": (PERFORATED, 1)}
ORIENTATIONS: list[list[Well]] = [
    [(0.15, 0.2, 1.0), (0.8, 0.8, -1.0)],
    [(0.13, 0.85, 1.0), (0.85, 0.65, -1.0)],
    [(0.3, 0.15, 1.0), (0.65, 0.85, -1.0)],
]
CHOSEN = {
    "domains": "(-1, 1)^2 without a quarter, and without one of its 4 x 4 squares",
    "fields": f"lognormal with correlation {CORRELATION} of the side, one for each domain and contrast in {CONTRASTS}",
    "spectral functions": "on the mesh of level 2, with the default cutoff and two layers",
}


def mesh_at(domain: str, level: int, comm: Any) -> Any:
    squares, first = DOMAINS[domain]
    return triangulate(squares, 2 ** (level - first), comm)


def darcy(context: Context, domain: str, mesh: Any, case: int) -> TriangularDarcy:
    random = context.random(Purpose.FIELD, list(DOMAINS).index(domain), case)
    return TriangularDarcy(mesh, lognormal_field(256, CONTRASTS[case], CORRELATION, random))


def spectral(domain: str) -> LocalSpectral:
    return LocalSpectral(mesh_at(domain, 2, fd.COMM_SELF), layers=2)


@dataclass(frozen=True)
class Run:
    error: float
    dimension: int
    elements: int
    seconds: float
    effectivity: float
    converged: bool
    discrepancy: float


def run(context: Context) -> Outcome:
    plan = [(3, "perforated", 0)] if context.quick else list(product(LEVELS, DOMAINS, range(len(CONTRASTS))))
    pairs = dict(zip(plan, context.spread(lambda own, case: _pair(own, *case), plan, "irregular domains"), strict=True))
    names = {case: f"{case[1]}, level {case[0]}, contrast {CONTRASTS[case[2]]:.0e}" for case in pairs}
    measures = ("error", "dimension", "elements", "seconds")
    ratios = {m: np.array([getattr(hc, m) / getattr(hp, m) for hp, hc in pairs.values()]) for m in measures}
    runs = [found for pair in pairs.values() for found in pair]
    summary = {f"hc/hp {m}": values for m, values in ratios.items()} | {
        "effectivity": np.array([r.effectivity for r in runs])
    }
    rows: list[list[Cell]] = [[name, np.median(v), v.min(), v.max(), *[None] * 6] for name, v in summary.items()]
    rows += [
        [names[case], None, None, None, *(getattr(r, m) for m in measures[:3] for r in pair)]
        for case, pair in pairs.items()
    ]

    def smaller(measure: str) -> dict[str, bool]:
        return dict(zip(names.values(), map(bool, ratios[measure] < 1), strict=True))

    slower = np.median(ratios["seconds"])
    table = Table(
        name="irregular-domains",
        kind="replication",
        columns=[
            "quantity or case",
            "median",
            "least",
            "greatest",
            *(f"{n} {m}" for m in measures[:3] for n in ("hp", "hc")),
        ],
        rows=rows,
        claims=[
            count_claim(
                "both meet the certified target",
                "18/18",
                {names[c]: all(r.converged for r in p) for c, p in pairs.items()},
            ),
            count_claim(
                "hc has the lower error",
                "18/18",
                smaller("error"),
                why="Both stop at one target, so either may end a little lower",
            ),
            count_claim("hc has the lower dimension", "13/18", smaller("dimension"), min(13, len(pairs))),
            count_claim(
                "hc has fewer elements in most", "median ratio 0.536", smaller("elements"), len(pairs) // 2 + 1
            ),
            Claim(
                "hc is the slower to build", "yes", f"{slower:.2f} times", slower > 1, "hp needs many more cycles here"
            ),
            audits.gain_claim([found.discrepancy for found in runs]),
        ],
        from_paper={
            "levels": LEVELS,
            "contrasts": "up to 1e6",
            "oversampling": "two layers",
            "stopping": "the flux majorant",
        },
        chosen=CHOSEN
        | {
            "hp and hc": "an adaptive mesh from level 1, with modes up to degree 3 or with the spectral functions",
            "target": f"{TARGET}, or 1.25 times the fine mesh's own bound if that is larger",
            "wells": f"two of width {WELL_WIDTH}, placed differently for each contrast",
            "error": f"against P{RICHER_DEGREE} on the fine mesh, so effectivities are slightly overstated",
        },
    )
    return Outcome([table], {"locked-hc-scaling-submission": lambda: _figure(pairs)})


def _pair(context: Context, level: int, domain: str, case: int) -> list[Run]:
    model, coarse = darcy(context, domain, mesh_at(domain, level, context.comm), case), mesh_at(domain, 1, fd.COMM_SELF)
    density = model.wells(ORIENTATIONS[case], WELL_WIDTH)
    load, results, seconds = model.load(density), [], []
    tol = max(TARGET, 1.25 * sr.certify.Majorant(model.problem).bound(load).relative)
    methods: list[list[Family]] = [[AdaptiveMesh(coarse, max_degree=3)], [AdaptiveMesh(coarse), spectral(domain)]]
    for families in methods:
        started = time.perf_counter()
        results.append(sr.refine(model.problem, load, tol, None, families, guarantee="majorant", max_cells=0))
        seconds.append(time.perf_counter() - started)
    runs, errors = [], model.richer_errors(density, [result.space.solve(load).u for result in results])
    for result, error, taken in zip(results, errors, seconds, strict=True):
        require(error <= result.error, "the majorant is above the error")
        elements = (result.history[-1].mesh if result.history else coarse).num_cells()
        discrepancy = audits.gain_discrepancy(model.reference, result, model.vector(density)[:, None])
        runs.append(
            Run(
                error,
                result.space.dim,
                elements,
                taken,
                result.error / error,
                result.status == "converged",
                discrepancy,
            )
        )
    return runs


def _figure(pairs: dict[tuple[int, str, int], list[Run]]) -> Figure:
    figure, axes = plots.panels(2, 2, (10, 7))
    markers, colours = dict(zip(sorted({case[0] for case in pairs}), "os^", strict=False)), (plots.BLUE, plots.GREEN)
    views = [("dimension", "error"), ("elements", "error"), ("seconds", "error"), ("dimension", "effectivity")]
    for panel, letter, (across, up) in zip(axes, "abcd", views, strict=True):
        for (level, _, _), pair in pairs.items():
            x, y = ([getattr(found, measure) for found in pair] for measure in (across, up))
            panel.plot(x, y, color="#cccccc", linewidth=0.7, zorder=1)
            panel.scatter(x, y, c=colours, marker=markers[level], s=24, zorder=2)
        panel.set(title=f"({letter}) {up} against {across}", xlabel=across, ylabel=up, xscale="log")
        plots.plain_log_ticks(panel.xaxis)
    keys = [
        Line2D([], [], color=c, linewidth=6, label=name) for c, name in zip(colours, ("hp", "spectral hc"), strict=True)
    ]
    keys += [
        Line2D([], [], color="black", marker=m, linestyle="", label=f"level {level}") for level, m in markers.items()
    ]
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys))
    return figure
