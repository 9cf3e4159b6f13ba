"""SPE10 Model 2: twelve directions on four layers, for two loads each."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..harness import data, plots
from ..harness.claims import count_claim, size_claim
from ..harness.context import Context, Outcome, Table
from ..models.darcy import WELLS, Darcy
from . import figures
from .comparison import CHOSEN, Comparison, compare

LAYERS = {20: "Tarbert", 50: "Upper Ness", 70: "Upper Ness", 85: "Upper Ness"}
LOADS = ("diagonal", "offset")
BUDGET = 12
SIDES = (1200.0, 2200.0)
WELL_WIDTH = 60.0
SHIFT = (73, 20)  # cells along y and x: a third of each side


def run(context: Context) -> Outcome:
    field = data.permeability(data.SPE10_MODEL2, context.comm)
    layers, budget = ([20], 2) if context.quick else (list(LAYERS), BUDGET)

    def study(own: Context, layer: int) -> dict[tuple[int, str], Comparison]:
        kx, ky = field.kx[layer - 1], field.ky[layer - 1]
        model = Darcy(kx, ky, SIDES, own.comm)
        shifted = model.coefficient(np.roll(kx, SHIFT, axis=(0, 1)), np.roll(ky, SHIFT, axis=(0, 1)))
        return {
            (layer, load): compare(model, model.wells(WELLS[load], WELL_WIDTH), shifted, budget, context.seed)
            for load in LOADS
        }

    studies = context.spread(study, layers, "SPE10 Model 2, layer")
    cases = {key: case for found in studies for key, case in found.items()}
    named = {f"layer {layer}, {load}": case for (layer, load), case in cases.items()}
    reductions = [case.reduction() for case in cases.values()]

    def least_where_beaten(policy: str) -> float:
        return min((case[policy] for case in cases.values() if case["mismatched c"] <= case[policy]), default=0)

    table = Table(
        name="spe10-model2",
        kind="replication",
        columns=["layer/formation", "load", "p", "pc", "reduction from p to pc (%)", "c", "mismatched c"],
        rows=[
            [f"{layer}/{LAYERS[layer]}", load, case["p"], case["pc"], case.reduction(), case["c"], case["mismatched c"]]
            for (layer, load), case in cases.items()
        ],
        claims=[
            count_claim("pc beats p in every case", "8/8", {name: c["pc"] < c["p"] for name, c in named.items()}),
            size_claim("the median reduction", 8.1, float(np.median(reductions))),
            size_claim("the largest reduction", 29.1, max(reductions)),
            # The paper calls the control worse without saying than what, so both readings are tested.
            *(
                count_claim(
                    f"mismatched c is worse than {policy} in every case",
                    "8/8",
                    {name: c["mismatched c"] > c[policy] for name, c in named.items()},
                    why=f"There {policy} itself leaves at least {least_where_beaten(policy):.1%} of the error",
                )
                for policy in ("p", "pc")
            ),
        ],
        from_paper={"grid": "60 x 220", "layers": layers, "directions": budget, "control": "a cyclic shift"},
        chosen=CHOSEN
        | {
            "domain": "1200 x 2200 ft",
            "wells (x, y as fractions of the sides; rate)": {load: WELLS[load] for load in LOADS},
            "well width": f"{WELL_WIDTH} ft, set by p's error alone",
            "shift (y, x)": SHIFT,
        },
    )
    return Outcome([table], {"spe10-model2": lambda: _layers({n: field.kx[n - 1] for n in layers}, cases)})


def _layers(layers: dict[int, NDArray], cases: dict[tuple[int, str], Comparison]) -> Figure:
    figure = Figure(figsize=(9, 6.6))
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[1.7, 1])[:, 0]
    maps = top.subplots(1, len(layers), squeeze=False).ravel()
    logs = {layer: np.log10(kx) for layer, kx in layers.items()}
    scale = {"vmin": np.min(list(logs.values())), "vmax": np.max(list(logs.values()))}
    for panel, (layer, values) in zip(maps, logs.items(), strict=True):
        image = plots.show_field(panel, values, np.array(SIDES), f"layer {layer}, {LAYERS[layer]}", **scale)
    top.colorbar(image, ax=maps, label=f"{figures.LOG_PERMEABILITY} (mD)", shrink=0.85)

    bars = bottom.subplots()
    for offset, load, colour in zip((-0.18, 0.18), LOADS, (plots.BLUE, plots.ORANGE), strict=True):
        heights = [cases[layer, load].reduction() for layer in layers]
        drawn = bars.bar(np.arange(len(layers)) + offset, heights, 0.34, color=colour, label=f"{load} wells")
        bars.bar_label(drawn, fmt="%.1f", padding=2)
    bars.set_xticks(range(len(layers)), [f"layer {layer}" for layer in layers])
    bars.set_ylabel("error reduction, p to pc (%)")
    bars.margins(y=0.15)
    bars.legend()
    return figure
