"""Lognormal fields: twenty directions by the paper's greedy rule, and by greedy with exchange steps."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..harness import plots
from ..harness.claims import count_claim, size_claim
from ..harness.context import Claim, Context, Outcome, Purpose, Table, require
from ..models.darcy import WELLS, Darcy
from ..models.fields import lognormal_field
from . import figures
from .comparison import CHOSEN, Comparison, compare

EXPONENTS = (2, 4)  # of the contrast
SAMPLES = (11, 23, 37)
BUDGET = 20
CELLS = 64
CORRELATION = 0.1
WELL_WIDTH = 0.05
PICTURED = (4, 23)
TIE = 1e-7  # errors this close, relatively, belong to the same choice of directions


def run(context: Context) -> Outcome:
    cells, budget, samples = (16, 5, PICTURED[1:]) if context.quick else (CELLS, BUDGET, SAMPLES)
    models = {}

    def study(exponent: int, sample: int, directions: int) -> Comparison:
        field, independent = (
            lognormal_field(cells, 10.0**exponent, CORRELATION, context.random(purpose, sample))
            for purpose in (Purpose.FIELD, Purpose.CONTROL)
        )
        models[exponent, sample] = model = Darcy(field, comm=context.comm)
        load = model.wells(WELLS["diagonal"], WELL_WIDTH)
        case = compare(model, load, model.coefficient(independent), directions, context.seed, exchange=True)
        rivals = min(case[policy] for policy in ("p", "c", "pc", "p with exchange"))
        require(case["pc with exchange"] <= rivals + 1e-9, "with exchange steps the mix is no worse than its parts")
        return case

    fields = [(exponent, sample) for exponent in EXPONENTS for sample in samples]
    cases = {key: study(*key, budget) for key in context.track(fields, "Stochastic Darcy, field")}
    # A greedy path gives every smaller budget too. Where the mix falls behind, the worst budget gets a row.
    excesses = {key: _greedy_excess(case) for key, case in cases.items()}
    setbacks = [(*key, int(excess.argmax())) for key, excess in excesses.items() if excess.max() > TIE]
    rows = {(*key, budget): case for key, case in cases.items()}
    rows |= {key: study(*key) for key in setbacks if key not in rows}

    extra = ["mismatched c", "p with exchange", "pc with exchange"]
    table = Table(
        name="stochastic-darcy",
        kind="replication",
        columns=["contrast", "sample", "p", "c", "pc", "pc reduction (%)", *extra, "directions"],
        rows=[
            [f"10^{e}", s, c["p"], c["c"], c["pc"], c.reduction(), *(c[p] for p in extra), directions]
            for (e, s, directions), c in rows.items()
        ],
        claims=_claims({f"contrast 10^{e}, sample {s}": case for (e, s), case in cases.items()}, list(rows.values())),
        from_paper={"contrasts": [10**e for e in EXPONENTS], "samples": samples, "directions": budget},
        chosen=CHOSEN
        | {
            "grid": f"{cells} x {cells} on the unit square",
            "field": f"Gaussian covariance of length {CORRELATION}, stretched to the contrast",
            "wells (x, y; rate)": WELLS["diagonal"],
            "well width": f"{WELL_WIDTH}; it and the length were set by p's error alone, on other fields",
            "extra rows": "the budget at which greedy pc is furthest behind p or c, for each field that has one",
        },
    )
    title = f"Lognormal field of contrast $10^{PICTURED[0]}$, sample {PICTURED[1]}"
    pictures = {
        "darcy-fields": lambda: figures.fields(models[PICTURED], cases[PICTURED], title),
        "darcy-convergence": lambda: _convergence(cases),
    }
    return Outcome([table], pictures)


def _greedy_excess(case: Comparison) -> NDArray:
    """By what share greedy pc is worse than the better of p and c, at each budget."""
    return case.paths["pc"].errors / np.minimum(case.paths["p"].errors, case.paths["c"].errors) - 1


def _claims(cases: dict[str, Comparison], rows: list[Comparison]) -> list[Claim]:
    total = len(cases)
    c_wins = sum(case["c"] < case["p"] for case in cases.values())
    greedy_losses = sum(_greedy_excess(case)[-1] > TIE for case in cases.values())
    earlier_losses = sum(_greedy_excess(case).max() > TIE for case in cases.values())
    return [
        count_claim(
            "pc beats p in all samples, or all but one",
            "5/6",
            {n: c["pc"] < c["p"] for n, c in cases.items()},
            total - 1,
        ),
        size_claim("the median reduction", 15.6, float(np.median([case.reduction() for case in cases.values()]))),
        count_claim(
            "coordinates of an independent field are worse than p",
            "6/6",
            {name: case["mismatched c"] > case["p"] for name, case in cases.items()},
        ),
        Claim(
            "c alone does not always beat p",
            "it wins 2/6",
            f"it wins {c_wins}/{total}",
            c_wins < total,
            "c wins on every one of these fields",
        ),
        Claim(
            "greedy pc sometimes ends worse than one of its families alone",
            "1/6",
            f"{greedy_losses}/{total}",
            greedy_losses > 0,
            f"not at this budget; at a smaller one it does on {earlier_losses} of these {total} fields",
        ),
        count_claim(
            "with exchange steps pc never ends worse than p or c",
            "suggested, not run",
            {f"row {i}": c["pc with exchange"] <= min(c["p"], c["c"]) + 1e-9 for i, c in enumerate(rows, start=1)},
        ),
    ]


def _convergence(cases: dict[tuple[int, int], Comparison]) -> Figure:
    figure, axes = plots.panels(1, len(EXPONENTS), (9, 3.8), sharey=True)
    for panel, exponent in zip(axes, EXPONENTS, strict=True):
        for policy, style in figures.STYLES.items():
            errors = np.array([case.paths[policy].errors for (e, _), case in cases.items() if e == exponent])
            panel.plot(errors.T, linewidth=0.6, alpha=0.5, color=style["color"])
            panel.plot(np.median(errors, axis=0), linewidth=2.2, label=policy, **style)
        plots.label_history(panel, f"contrast $10^{exponent}$: each field (thin) and the median")
    axes[0].set_ylabel("relative energy error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
