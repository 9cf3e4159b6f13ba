"""Splits, bubbles and windowed waves on the cells of an interval, in the H1 test norm and in a deflated one."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import srfire as sr
from srfire.candidates import Family, LocalWaves, Quadtree

from ..harness import plots
from ..harness.claims import count_claim, size_claim
from ..harness.context import Cell, Claim, Context, Outcome, Table, require
from ..harness.timing import median_seconds
from ..models.runs import greedy
from ..models.waves import Model
from .paths import COLOURS, TreePath, draw_errors

CELLS, START, LEVELS, ACTIONS, FLOOR, MODES = 512, 3, 8, 40, 1e-3, 12
WAVENUMBERS, SOURCES, MEDIA, WIDTH = (24, 36, 48), (0.3, 0.62), {"constant": 1.0, "layered": 1.5}, 0.03
PILOT, MATCHED, TARGET = (12, 0.3, "layered"), 0.1, 0.2
H1, TARGETED = "H^1 residual", "L^2-targeted"
FROM_PAPER = {"cells at the start": 2**START, "actions": ACTIONS, "stability floor": FLOOR}
CHOSEN = {
    "ambient space": f"P1 on {CELLS} cells, with u = 0 at both ends",
    "media": f"n^2 = 1, or {MEDIA['layered']} beyond x = 0.5",
    "source": f"a Gaussian of width {WIDTH} at one of {SOURCES}",
    "c": "the cosine and sine of a cell's own wavenumber, in a sine window on it",
    "stability": "the inf-sup constant of the geometry in the H1 norm, or in L2 for the deflated one",
}


class Line(Model):
    def __init__(self, context: Context, wavenumber: float, source: float, medium: str) -> None:
        space = fd.FunctionSpace(fd.UnitIntervalMesh(64 if context.quick else CELLS, comm=context.comm), "CG", 1)
        u, v, (x,) = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
        index = fd.conditional(x > 0.5, fd.Constant(np.sqrt(MEDIA[medium])), 1)
        squared = (fd.Constant(wavenumber) * index) ** 2
        super().__init__(space, (u.dx(0) * v.dx(0) - squared * u * v) * fd.dx, fd.dx, is_complex=False, held=True)
        self.nodes, self.h1 = self.nodes.reshape(-1, 1), (u.dx(0) * v.dx(0) + u * v) * fd.dx
        self.load, self.dim = self.sources([[source]], WIDTH), 2**START - 1 + (6 if context.quick else ACTIONS)
        levels = 5 if context.quick else LEVELS
        waves = LocalWaves(wavenumber, 1, START, levels - 2, index=index, name="c")
        hp = Quadtree(START, levels, 2)
        self.policies: dict[str, list[Family]] = {"h": [Quadtree(START, levels, 1)], "hp": [hp]}
        self.policies |= {"c": [Quadtree(START, START, 1), waves], "hpc": [hp, waves]}

    def select(self, problem: sr.Problem, policy: str, norm: Any, dim: int | None = None, **options: Any) -> sr.Result:
        options |= {"gate": sr.certify.InfSupGate(FLOOR, norm), "guarantee": "exact"}
        return greedy(problem, self.load, self.policies[policy], dim or self.dim, **options)


def run(context: Context) -> Outcome:
    pilot, paths = _pilot(context)
    return Outcome([pilot, _locked(context)], {"local-dpg-helmholtz": partial(_figure, paths)})


def _pilot(context: Context) -> tuple[Table, dict[str, TreePath]]:
    model = Line(context, *PILOT)
    problem = model.problem(sr.geometry.TestNorm(model.h1))
    paths = {name: TreePath.of(model, model.load, model.select(problem, name, model.h1)) for name in model.policies}
    states: dict[str, tuple[str, int | None]] = {f"{name}, terminal": (name, -1) for name in paths}
    states |= {f"{name}, first below .1": (name, paths[name].first_below(MATCHED)) for name in ("hp", "hpc")}
    reached = {label: (name, step) for label, (name, step) in states.items() if step is not None}
    jobs = {
        label: partial(model.select, problem, n, model.h1, int(paths[n].dims[i])) for label, (n, i) in reached.items()
    }
    seconds = median_seconds(context, jobs, 1 if context.quick else 9, "timing")
    found: dict[str, list[Any]] = {label: [None] * 5 for label in states}
    for label, (name, step) in reached.items():
        path, stability = paths[name], jobs[label]().space.inf_sup(model.h1)
        found[label] = [int(path.dims[step]), len(path.cells[step]), path.errors[step], stability, seconds[label]]
    errors = {name: path.error for name, path in paths.items()}
    claims = [
        Claim(
            "the terminal errors rise from hpc to hp, h and c",
            ".0775, .0921, .140, .830",
            ", ".join(f"{errors[name]:.3g}" for name in ("hpc", "hp", "h", "c")),
            errors["hpc"] < errors["hp"] < errors["h"] < errors["c"],
            "waves alone do well",
        ),
        Claim(
            "waves alone fail: their error is above 0.5",
            ".830",
            f"{errors['c']:.3g}",
            errors["c"] > 0.5,
            "at this wavenumber a cell's two waves act as two bubbles",
        ),
    ]
    if len(reached) == len(states):
        plain, mixed = (found[f"{name}, first below .1"] for name in ("hp", "hpc"))
        speed = plain[4] / mixed[4]
        claims += [
            size_claim("at error 0.1 hpc has fewer coordinates", 35, 100 * (1 - mixed[0] / plain[0])),
            size_claim("and fewer cells", 60, 100 * (1 - mixed[1] / plain[1])),
            Claim(
                "and is the faster",
                "1.82 times",
                f"{speed:.2f} times",
                speed > 1,
                "its larger pool costs more than its fewer cycles save",
            ),
        ]
    else:
        claims.append(
            Claim("hp and hpc both reach the error 0.1", "both", "not both", False, "the budget is too small")
        )
    columns = ["policy", "trial dimension", "cells", "relative error", "stability ratio", "time (s)"]
    chosen = CHOSEN | {"case": f"{PILOT}; the wavenumber is set by the error of h alone"}
    rows = [[label, *cells] for label, cells in found.items()]
    return Table("local-dpg-helmholtz", "replication", columns, rows, claims, FROM_PAPER, chosen), paths


class Ends(NamedTuple):
    """One case: by geometry and policy the errors and residuals, and what the shadow chose and took."""

    errors: dict[str, float]
    residuals: dict[str, float]
    fell_back: bool
    work: float


def _ends(context: Context, case: tuple[int, float, str]) -> Ends:
    model, found = Line(context, *case), {}
    plain, deflated = model.problem(sr.geometry.TestNorm(model.h1)), model.problem(sr.geometry.Deflation(MODES))
    for policy in ("hp", "hpc"):
        found[f"{H1}, {policy}"] = model.select(plain, policy, model.h1)
        found[f"{TARGETED}, {policy}"] = model.select(deflated, policy, None)
    both = found[f"{TARGETED} hp/hpc shadow"] = model.select(deflated, "hpc", None, shadow=model.policies["hp"])
    alone = [found[f"{TARGETED}, {policy}"] for policy in ("hp", "hpc")]
    require(np.isclose(both.residual, min(r.residual for r in alone)), "the shadow ends at the smaller residual")
    return Ends(
        errors={name: TreePath.of(model, model.load, result).error for name, result in found.items()},
        residuals={name: result.residual for name, result in found.items()},
        fell_back=bool(both.shadow and both.shadow.deployed),
        work=both.applications / sum(result.applications for result in alone),
    )


def _locked(context: Context) -> Table:
    cases = [PILOT] if context.quick else list(itertools.product(WAVENUMBERS, SOURCES, MEDIA))
    ends = context.spread(_ends, cases, "case")
    errors = {"k {}, source {}, {}".format(*case): end.errors for case, end in zip(cases, ends, strict=True)}
    fallbacks, work = [end.fell_back for end in ends], [end.work for end in ends]

    def wins(claim: str, geometry: str, paper: int) -> Claim:
        plain, mixed = f"{geometry}, hp", f"{geometry}, hpc"
        outcomes = beats_hp(geometry, mixed)
        lost = [end.residuals for end, won in zip(ends, outcomes.values(), strict=True) if not won]
        worse_paths = sum(residuals[mixed] >= residuals[plain] * (1 - 1e-9) for residuals in lost)
        why = f"In {worse_paths} of these {len(lost)}, hpc's greedy path also ends at no smaller a residual"
        return count_claim(claim, f"{paper}/12", outcomes, len(cases) - (12 - paper), why=why)

    def column(name: str) -> np.ndarray:
        return np.array([case[name] for case in errors.values()])

    def beats_hp(geometry: str, name: str) -> dict[str, bool]:
        return {case: found[name] < found[f"{geometry}, hp"] * (1 - 1e-9) for case, found in errors.items()}

    shadow, count = f"{TARGETED} hp/hpc shadow", len(cases)
    rows: list[list[Cell]] = []
    for geometry, name in [*((g, f"{g}, {p}") for g in (H1, TARGETED) for p in ("hp", "hpc")), (TARGETED, shadow)]:
        below = None if name.endswith(" hp") else f"{sum(beats_hp(geometry, name).values())}/{count}"
        below = f"{below}, hp fallback in {sum(fallbacks)}" if name == shadow else below
        rows.append([name, np.median(column(name)), below, f"{np.sum(column(name) <= TARGET)}/{count}"])
    best = np.minimum(column(f"{TARGETED}, hp"), column(f"{TARGETED}, hpc"))
    medians = {name: np.median(column(name)) for name in next(iter(errors.values()))}
    return Table(
        name="local-dpg-l2-patch",
        kind="replication",
        columns=["geometry and policy", "median error", "cases below hp", "target .2 attained"],
        rows=rows,
        claims=[
            wins("hpc beats hp in the H1 test norm", H1, 10),
            wins("and in the deflated one", TARGETED, 11),
            count_claim(
                "deflation at least halves the median error",
                "2/2",
                {
                    policy: 2 * medians[f"{TARGETED}, {policy}"] <= medians[f"{H1}, {policy}"]
                    for policy in ("hp", "hpc")
                },
                why="It leaves {:.1%} of hp's and {:.1%} of hpc's".format(
                    *(medians[f"{TARGETED}, {policy}"] / medians[f"{H1}, {policy}"] for policy in ("hp", "hpc"))
                ),
            ),
            count_claim(
                "the smaller residual has the smaller error",
                "12/12",
                dict(zip(errors, np.isclose(column(shadow), best), strict=True)),
            ),
            Claim(
                "the shadow takes fewer products than the two runs",
                "left open",
                f"{np.median(work):.2f} of them",
                bool(np.median(work) < 1),
            ),
        ],
        from_paper=FROM_PAPER | {"wavenumbers": WAVENUMBERS, "deflated modes": MODES},
        chosen=CHOSEN,
    )


def _figure(paths: dict[str, TreePath]) -> Figure:
    figure, (left, right) = plots.panels(1, 2, (9, 3.2))
    draw_errors(left, paths)
    left.set_title("convergence")
    for row, (name, path) in enumerate(paths.items()):
        right.hlines(row, 0, 1, COLOURS[name], lw=0.8)
        right.vlines(np.unique(path.cells[-1]), row - 0.2, row + 0.2, COLOURS[name], lw=1)
    right.set_yticks(range(len(paths)), [f"{name}: {len(path.cells[-1])} cells" for name, path in paths.items()])
    right.set(title="terminal meshes", xlabel="x")
    right.invert_yaxis()
    return figure
