"""The computational claims side by side, each from its own study's protocol."""

from ..controls import lshape
from ..harness.claims import size_claim
from ..harness.context import Cell, Claim, Context, Outcome, Table
from . import bulk_hp
from .conforming_runs import TARGETS, Case

DIMENSION = 57


def run(context: Context) -> Outcome:
    case = Case(context, list(TARGETS)[0 if context.quick else -1])
    hp, hc = case.compare().values()
    model = bulk_hp.darcy(context)
    space = bulk_hp.METHODS[bulk_hp.SR].build(model.problem, model.well_quadrature(bulk_hp.WELL_WIDTH), DIMENSION).space
    reduced, full = (1e6 * seconds for seconds in bulk_hp.online_seconds(context, model, {"reduced": space}).values())
    control = lshape.Problems(context)
    plain, composed = (control.run("factorized", method, lshape.LEVEL) for method in ("h", "hc"))
    more, cycles = ">" * (not plain.attained), plain.cycles / composed.cycles

    sizes = {
        "intrinsic DOFs": (f"SPE10 {case.name}, hp/hc", hp.dim, hc.dim, 24.9),
        "reduced-system entries": ("the same, squared", hp.dim**2, hc.dim**2, 43.6),
        "peak traced memory (MB)": ("the same, hp/hc", hp.megabytes, hc.megabytes, 49.0),
    }
    rows: list[list[Cell]] = [[name, *row[:3], f"{1 - row[2] / row[1]:.1%} less"] for name, row in sizes.items()]
    rows.append(
        ["online solve (µs)", "Darcy 63 x 63, full/reduced", full, reduced, f"{full / reduced:.1f} times faster"]
    )
    rows.append(
        [
            "refinement cycles",
            "factorized control, h/hc",
            f"{more}{plain.cycles}",
            composed.cycles,
            f"{more}{cycles:.0f} times fewer",
        ]
    )
    claims = [size_claim(f"the saving in {name}", row[3], 100 * (1 - row[2] / row[1])) for name, row in sizes.items()]
    reason = "our online solve also bounds its error, and a CHOLMOD backsolve of this size is quick"
    claims += [
        Claim(
            "the online speed-up (within a factor of 2)",
            "17.1",
            f"{full / reduced:.1f}",
            full / reduced >= 17.1 / 2,
            reason,
        ),
        Claim(
            "c cuts the control's cycles",
            ">24 times",
            f"{more}{cycles:.0f} times",
            cycles >= 24,
            "h attains the level sooner",
        ),
    ]
    table = Table(
        name="computational-gain-audit",
        kind="replication",
        columns=["quantity", "controlled comparison", "baseline", "enriched", "gain"],
        rows=rows,
        claims=claims,
        from_paper={"online dimension": DIMENSION, "batch": bulk_hp.BATCH, "full solve": "one backsolve a load"},
        chosen={"protocols": "those of spe10-conforming-scaling, bulk-hp-computation and factorized-cycle-cap"},
    )
    return Outcome([table])
