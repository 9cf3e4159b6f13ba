"""SPE10 Model 1: twenty directions for each of three loads."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..harness import data, plots
from ..harness.claims import count_claim, size_claim
from ..harness.context import Claim, Context, Outcome, Table
from ..models.darcy import WELLS, Darcy
from . import figures
from .comparison import CHOSEN, Comparison, compare

BUDGET = 20
SIDES = (5.0, 1.0)
WELL_WIDTH = 0.05
SHIFT = (7, 33)  # cells along z and x: a third of each side


def model1(context: Context) -> NDArray:
    return data.permeability(data.SPE10_MODEL1, context.comm).kx[::-1, 0, :]  # the file's first layer is the top


def run(context: Context) -> Outcome:
    field = model1(context)
    model = Darcy(field, sides=SIDES, comm=context.comm)
    shifted = model.coefficient(np.roll(field, SHIFT, axis=(0, 1)))
    budget = 4 if context.quick else BUDGET
    cases = {
        f"{name} wells": compare(model, model.wells(WELLS[name], WELL_WIDTH), shifted, budget, context.seed)
        for name in context.track(["diagonal", "offset", "three"], "SPE10 Model 1, load")
    }
    policies = ["p", "c", "pc", "mismatched c"]
    best = max(cases, key=lambda name: cases[name].reduction())
    table = Table(
        name="spe10",
        kind="replication",
        columns=["load", *policies, "pc reduction (%)"],
        rows=[[name, *(case[policy] for policy in policies), case.reduction()] for name, case in cases.items()],
        claims=[
            count_claim("pc beats p for every load", "3/3", {name: c["pc"] < c["p"] for name, c in cases.items()}),
            count_claim(
                "mismatched c is worse than p for every load",
                "3/3",
                {name: c["mismatched c"] > c["p"] for name, c in cases.items()},
            ),
            Claim(
                "the load that gains most",
                "diagonal wells",
                best,
                best == "diagonal wells",
                "the ranking depends on the wells' positions, which the paper does not state",
            ),
            size_claim("the largest reduction from p to pc", 41.6, cases[best].reduction()),
        ],
        from_paper={"grid": "100 x 20", "directions": budget, "control": "a cyclic shift of the permeability"},
        chosen=CHOSEN
        | {
            "domain": "5 x 1, so that cells are square",
            "wells (x, y as fractions of the sides; rate)": WELLS,
            "well width": f"{WELL_WIDTH}, set by p's error alone",
            "shift (z, x)": SHIFT,
        },
    )
    pictures = {
        "spe10-fields": lambda: figures.fields(model, cases["diagonal wells"], "SPE10 Model 1, diagonal wells"),
        "spe10-convergence": lambda: _convergence(cases),
    }
    return Outcome([table], pictures)


def _convergence(cases: dict[str, Comparison]) -> Figure:
    figure, axes = plots.panels(1, len(cases), (10, 3.4), sharey=True)
    for panel, (name, case) in zip(axes, cases.items(), strict=True):
        for policy, style in figures.STYLES.items():
            panel.plot(case.paths[policy].errors, label=policy, **style)
        plots.label_history(panel, name)
    axes[0].set_ylabel("relative energy error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
