"""How sharp the complementary Schur enclosure is, over matched pairs of plain and gauged sine spaces."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import at_most, count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table
from ..models.convection import Convection, sine_potential
from .audit import Audit

POINTS, PECLETS, DIMENSIONS = (120, 240), (4, 8, 12, 16), (8, 16, 24, 32)
RESOLVED = 1e-9  # smaller errors are left out of the effectivities


def potentials(context: Context) -> dict[str, Callable[[NDArray], NDArray]]:
    amplitudes = context.random(Purpose.FIELD).normal(0, 6, 4)
    return {
        "12 sin(2 pi x)": sine_potential,
        "60 (x - 0.4)^2": lambda x: 60 * (x - 0.4) ** 2,
        "20 for x > 0.55": lambda x: 20.0 * (x > 0.55),
        "four random sines": lambda x: np.sin(np.pi * np.outer(x, np.arange(1, 5))) @ amplitudes,
    }


def run(context: Context) -> Outcome:
    audits: dict[str, dict[str, Audit]] = {"p": {}, "c": {}}
    operators = list(product(POINTS, potentials(context).items(), PECLETS))
    for points, (name, potential), peclet in context.track(operators[::11] if context.quick else operators, "operator"):
        model = Convection(points, peclet, potential)
        for dimension, family in product(DIMENSIONS, audits):
            vector = model.ritz_vector(model.sines(family, dimension))
            audit = Audit(sr.enclose_eigenvalue(model.matrix, vector), float(model.eigenvalues[0]), model.error(vector))
            audits[family][f"{name}, {points} points, Pe = {peclet}, dimension {dimension}"] = audit

    wins = {case: audits["c"][case].error < audit.error for case, audit in audits["p"].items()}
    ratio = float(np.median([audits["c"][case].error / audit.error for case, audit in audits["p"].items()]))
    rows: list[list[Cell]] = []
    worst = np.zeros(3)
    for family, won in (("p", len(wins) - sum(wins.values())), ("c", sum(wins.values()))):
        resolved = [audit for audit in audits[family].values() if audit.error >= RESOLVED]
        median, tail = map(float, np.percentile([audit.effectivity for audit in resolved], [50, 99]))
        with_floor = list(map(float, np.percentile([audit.effectivity_with_floor for audit in resolved], [50, 99])))
        error = float(np.median([audit.error for audit in audits[family].values()]))
        excesses = [value - 1 for value in (median, tail, *with_floor)]
        rows.append([family, f"{won}/{len(wins)}", error, median, tail, *excesses, len(wins) - len(resolved)])
        worst = np.maximum(worst, [median, with_floor[0], tail])
    median, floored, tail = map(float, worst)
    everything = [audit.enclosure for family in audits.values() for audit in family.values()]
    least_gap = min(found.gap for found in everything)
    table = Table(
        name="schur-spectrum",
        kind="replication",
        columns=[
            "family",
            "matched wins",
            "median error",
            "median effectivity",
            "99th percentile",
            "median - 1",
            "99th - 1",
            "median - 1, with the floor",
            "99th - 1, with the floor",
            "errors below 1e-9",
        ],
        rows=rows,
        claims=[
            count_claim("c beats p", "128/128", wins),
            Claim("c is far more accurate", "median ratio 7.1e-05", f"median ratio {ratio:.2g}", ratio < 1e-2),
            Claim("the median effectivity is below 1.001", "1.000001", f"{median:.6f}", median < 1.001),
            Claim("and so it is with the rounding floor", "", f"{floored:.6f}", floored < 1.001),
            Claim("the 99th percentile is below 1.017", "1.0166", f"{tail:.4f}", tail < 1.017),
            at_most("the most CG iterations", max(found.iterations for found in everything), 6),
        ],
        from_paper={"points": POINTS, "dimensions": DIMENSIONS, "effectivities": f"of errors from {RESOLVED:g} up"},
        chosen={
            "Pe": PECLETS,
            "potentials": "; ".join(potentials(context)),
            "vector": "the lowest Ritz vector in the symmetrizer's inner product",
            "true errors": "in extended precision",
            "gaps": f"all {len(everything)} are proven positive; the least is {least_gap:.3g}",
        },
    )
    renamed = [[name, *row[1:]] for name, row in zip(("ordinary", "composed"), rows, strict=True)]
    return Outcome([table, replace(table, name="main-spectrum", rows=renamed)])
