"""SPE10 Model 1 on three P1 grids: hp against hc, and hc against the ideal multiscale space."""

import numpy as np
from matplotlib.figure import Figure

from ..harness import plots
from ..harness.claims import count_claim, size_claim
from ..harness.context import Cell, Context, Outcome, Table
from ..models.runs import composition, dimensions
from . import audits
from .comparison import MODES
from .conforming_runs import CHOSEN, TARGETS, THETA, Case, Run

COLOURS = {"hp": plots.BLUE, "hc": plots.GREEN}


def run(context: Context) -> Outcome:
    cases = [Case(context, grid) for grid in list(TARGETS)[: 1 if context.quick else None]]
    runs = {case.name: case.compare() for case in cases}
    ideal = {case.name: case.ideal(runs[case.name]["hc"].errors[-1])[-2:] for case in cases}
    rows: list[list[Cell]] = []
    for case in cases:
        for method, found in runs[case.name].items():
            error, bound, richer = found.errors[-1], found.bounds[-1].relative, found.richer_errors[-1]
            sizes = found.dim, found.elements, 4 * found.elements, found.seconds, found.megabytes
            counts = ", ".join(f"{n} {kind}" for kind, n in sorted(composition(found.result).items()))
            rows.append(
                [case.name, method, case.target, error, bound, bound / error, *sizes, richer, bound / richer, counts]
            )
    columns = ["grid", "method", "target", "energy error", "majorant", "effectivity", "dimension", "elements"]
    columns += ["quadrature work", "time (s)", "memory (MB)", "richer error", "effectivity against it", "directions"]

    def hc_below_hp(measure: str, grids: slice = slice(None)) -> dict[str, bool]:
        return {
            grid: getattr(runs[grid]["hc"], measure) < getattr(runs[grid]["hp"], measure) for grid in list(runs)[grids]
        }

    last, larger = runs[cases[-1].name], slice(-2, None)
    only_h = {grid: not composition(pair["hp"].result)["p"] for grid, pair in runs.items()}
    c_first = {grid: "c" in pair["hc"].result.history[0].families for grid, pair in runs.items()}
    claims = [
        count_claim("hc has fewer coordinates", "3/3", hc_below_hp("dim")),
        count_claim("hc has fewer elements", "3/3", hc_below_hp("elements")),
        size_claim("the saving in coordinates on the largest grid", 24.9, 100 * (1 - last["hc"].dim / last["hp"].dim)),
        count_claim("hc is the faster on the two larger grids", "2/2", hc_below_hp("seconds", larger)),
        count_claim(
            "hc needs less memory",
            "3/3",
            hc_below_hp("megabytes"),
            why=f"On a small grid hc's {MODES**2} candidate modes probably outweigh either space",
        ),
        count_claim("hp selects only h", "3/3", only_h, why="Here some modes gain more for their cost"),
        count_claim("hc starts with c", "3/3", c_first),
        audits.gain_claim([found.discrepancy for pair in runs.values() for found in pair.values()]),
    ]
    from_paper = {"theta": THETA, "target": "a share of the initial reducible error", "quadrature work": "4 an element"}
    baseline = Table(
        name="spe10-ideal-multiscale",
        kind="replication",
        columns=["grid", "hc dim.", "hc error", "preceding dim.", "error", "first-below dim.", "error"],
        rows=[
            [grid, pair["hc"].dim, pair["hc"].errors[-1], *ideal[grid][0], *ideal[grid][1]]
            for grid, pair in runs.items()
        ],
        claims=[
            count_claim(
                "the ideal space is the smaller",
                "3/3",
                {g: ideal[g][1][0] < runs[g]["hc"].dim for g in runs},
                why="hc stops at a fraction of the paper's dimension, and the ideal spaces do not",
            )
        ],
        from_paper={"baseline": "the energy-minimizing space with global correctors"},
        chosen={
            "coarse meshes": "2m x m rectangles for m = 2, 3, ..., which give the paper's dimensions",
            "moments": "L2",
        },
    )
    pictures = {
        "spe10-theorem-validation": lambda: _validation(last, cases[-1].name),
        "spe10-scaling": lambda: _scaling(runs, {grid: pair[1][0] for grid, pair in ideal.items()}),
    }
    return Outcome(
        [Table("spe10-conforming-scaling", "replication", columns, rows, claims, from_paper, CHOSEN), baseline],
        pictures,
    )


def _validation(runs: dict[str, Run], grid: str) -> Figure:
    figure, (errors, riesz, gains, contraction) = plots.panels(2, 2, (10, 7))
    for method, found in runs.items():
        dims, style = dimensions(found.result), {"color": COLOURS[method]}
        errors.plot(dims, [bound.relative for bound in found.bounds], "--", label=f"{method}: majorant", **style)
        errors.plot(dims, found.richer_errors, ":", label=f"{method}: error against P3", **style)
        errors.plot(dims, found.residual_bounds, "-", label=f"{method}: residual bound", **style)
        errors.plot(dims, found.errors, "o", markersize=4, label=f"{method}: error against P1", **style)
        riesz.semilogy(dims[1:], [least for least, _ in found.result.riesz.levels], "o-", label=method, **style)
        gains.loglog(
            [cycle.predicted_gain for cycle in found.result.history], found.realised, "o", label=method, **style
        )
        contraction.plot(dims[1:], found.errors[1:] / found.errors[:-1], "o-", label=method, **style)
    plots.plain_log_ticks(riesz.yaxis)
    gains.axline((0.01, 0.01), (0.1, 0.1), color="black", linewidth=0.7)
    worst = max(found.discrepancy for found in runs.values())
    errors.set(title=f"(a) relative errors and bounds, {grid}", xlabel="dimension", ylim=(0, None))
    riesz.set(title="(b) least Schur eigenvalue of each accepted batch", xlabel="dimension")
    gains.set(title=f"(c) gains, which agree to {worst:.0e}", xlabel="predicted", ylabel="realised")
    contraction.set(title="(d) error after a cycle, over that before it", xlabel="dimension", ylim=(None, 1))
    for axes in (errors, riesz, gains, contraction):
        axes.grid(alpha=0.25)
        axes.legend(ncols=2 if axes is errors else 1, fontsize=8)
    return figure


def _scaling(runs: dict[str, dict[str, Run]], ideal: dict[str, int]) -> Figure:
    figure, (sizes, ratios) = plots.panels(1, 2, (10, 3.6))
    places = np.arange(len(runs))
    dims = {method: [pair[method].dim for pair in runs.values()] for method in COLOURS} | {
        "ideal": list(ideal.values())
    }
    for shift, (name, values), colour in zip((-1, 0, 1), dims.items(), (*COLOURS.values(), plots.GREY), strict=True):
        sizes.bar_label(sizes.bar(places + 0.27 * shift, values, 0.27, label=name, color=colour))
    sizes.set(title="(a) last dimension", xticks=places, xticklabels=list(runs), xlabel="grid")
    measures = {"dim": "dimension", "elements": "elements", "seconds": "time", "megabytes": "traced memory"}
    for (measure, label), colour in zip(
        measures.items(), (plots.GREEN, plots.BLUE, plots.RED, plots.PURPLE), strict=True
    ):
        values = [getattr(pair["hc"], measure) / getattr(pair["hp"], measure) for pair in runs.values()]
        ratios.plot(list(runs), values, "o-", label=label, color=colour)
    ratios.axhline(1, color="black", linewidth=0.7)
    ratios.set(title="(b) hc over hp", xlabel="grid", ylim=(0, None))
    sizes.legend()
    ratios.legend(ncols=2)
    return figure
