"""Profiles in the flow's own label against tents and bubbles, and against labels of the wrong flow."""

import itertools
from collections import defaultdict

import numpy as np

from srfire.candidates import Family, Quadtree

from ..harness.claims import ratio_claim
from ..harness.context import Cell, Claim, Context, Outcome, Table
from ..models import supg
from .policies import FLOOR, Terminal, audited, errors, refine, wins

ENRICHMENTS, START, LEVELS, DEGREE = 50, 2, 6, 2
STRAIGHT, REVERSED = "hpc, straight composition", "hpc, reversed-flow composition"


def run(context: Context) -> Outcome:
    space, ends = supg.reference_space(context), defaultdict[str, dict[str, Terminal]](dict)
    cases = list(itertools.product(supg.DIFFUSIONS, supg.HEIGHTS))[: 1 if context.quick else None]
    h, hp = (Quadtree(START, 3 if context.quick else LEVELS, degree) for degree in (1, DEGREE))
    for diffusion, height in context.track(cases, "case"):
        model = supg.Supg(space, diffusion)
        c, straight, backwards = (model.closed_form(sign * supg.AMPLITUDE) for sign in (1, 0, -1))
        policies: dict[str, list[Family]] = {"h": [h], "hp": [hp], "c": [c], "hc": [h, c], "hpc": [hp, c]}
        policies |= {STRAIGHT: [hp, straight], REVERSED: [hp, backwards], "p": [Quadtree(START, START, DEGREE)]}
        load, start = model.plumes([height]), h.functions(model.factorized)
        for name, families in policies.items():
            result = refine(model, load, families, start.shape[1] + (3 if context.quick else ENRICHMENTS), start)
            ends[name][f"diffusion {diffusion}, source {height}"] = audited(model, load, result)

    def row(label: str, policy: str) -> list[Cell]:
        found, trees = ends[policy].values(), [end.result.history[-1].mesh for end in ends[policy].values()]
        cells = [len(tree.cells) if tree else 4**START for tree in trees]
        extras = [[end.stability for end in found], [end.counts["c"] for end in found]]
        return [
            label,
            np.median(errors(ends[policy])),
            errors(ends[policy]).max(),
            *np.median([cells, *extras], axis=1),
        ]

    def median_ratio(first: str, second: str) -> float:
        return float(np.median(errors(ends[first]) / errors(ends[second])))

    rows = [row(name, name) for name in ("h", "hp", "c", "hc", "hpc")]
    rows += [row("hpc, correct flow composition", "hpc"), *(row(name, name) for name in (STRAIGHT, REVERSED, "p"))]
    constants = [np.median([end.stability for end in ends[name].values()]) for name in ("hpc", STRAIGHT, REVERSED)]
    table = Table(
        name="supg-flow-composition",
        kind="replication",
        columns=["policy or ablation", "median error", "worst error", "median cells", "inf-sup", "c directions"],
        rows=rows,
        claims=[
            wins(ends, "hc", ["h"], "6/6"),
            wins(ends, "hpc", ["hp", "h", "p", "c"], "6/6", "hp and each single family"),
            wins(ends, "hpc", [STRAIGHT, REVERSED], "6/6", "itself with a straight or a reversed label"),
            ratio_claim("the median error ratio of hc to h", 0.499, median_ratio("hc", "h")),
            ratio_claim("that of hpc to hp", 0.526, median_ratio("hpc", "hp")),
            ratio_claim("a straight label multiplies the error by", 1.56, median_ratio(STRAIGHT, "hpc")),
            ratio_claim("a reversed one by", 1.78, median_ratio(REVERSED, "hpc")),
            Claim(
                "stability does not explain it: the three labels' constants are within a factor of 2",
                ".032, .030, .035",
                ", ".join(f"{constant:.3f}" for constant in constants),
                bool(max(constants) <= 2 * min(constants)),
            ),
        ],
        from_paper={"velocity": "(1, 0.55 sin 2 pi x)", "reaction": supg.REACTION, "enrichments": ENRICHMENTS},
        chosen=supg.CHOSEN
        | {
            "cases": f"diffusions {supg.DIFFUSIONS} and source heights {supg.HEIGHTS}",
            "h and p": "a quadtree's hats and quadratic bubbles, on edges too, so that h alone converges",
            "stability": f"the inf-sup constant in L2, with a floor of {FLOOR}",
        },
    )
    return Outcome([table])
