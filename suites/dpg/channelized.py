"""A front along an isobar of Darcy flow: coupled volume-trace profiles against hp, in 30 cases."""

from functools import partial
from itertools import product

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import at_most, count_claim, size_claim
from ..harness.context import Claim, Context, Outcome, Purpose, Table, by_name
from ..harness.timing import median_seconds
from ..models import transport as model
from .enrichment import CHOSEN, FLOOR, FROM_PAPER, Search

FIELDS = ("random-23", "random-11", "SPE10-20", "SPE10-50", "SPE10-85")
MESHES, DEGREES = (4, 6, 8), (1, 2)
LISTED = [("random-23", 4, 1), ("random-23", 4, 2), ("SPE10-20", 4, 1), ("SPE10-50", 6, 1)]
REACTION, WIDTH = 1.0, 0.06
CENTRES, WIDTHS = np.linspace(0.1, 0.9, 17), (0.02, 0.04, 0.08)


def run(context: Context) -> Outcome:
    permeabilities = model.Fields(context)
    others = [case for case in product(FIELDS, MESHES, DEGREES) if case not in LISTED]
    centre = context.random(Purpose.AUDIT).uniform(0.4, 0.6)
    rows = [
        _case(context, permeabilities, *case, centre)
        for case in context.track(LISTED[:1] if context.quick else LISTED + others, "case")
    ]
    named = {f"{row['field']} {row['(n,p)']}": row for row in rows}
    accepted = {name: row for name, row in named.items() if row["accepted"]}
    reductions = [row["reduction"] for row in accepted.values()] or [0.0]
    costs = [row["cost in hp solves"] for row in rows]
    claims = [
        Claim(
            "most cases return hp",
            "26/30",
            f"{len(rows) - len(accepted)}/{len(rows)}",
            2 * len(accepted) < len(rows),
            "the paper's floor stops most of its searches at once; with unit columns the hp matrices pass it here",
        ),
        count_claim(
            "every acceptance lowers the error", "4/4", {name: r["reduction"] > 0 for name, r in accepted.items()}
        ),
        size_claim("the median reduction where one is accepted", 60.4, float(np.median(reductions))),
        at_most("the median cost in hp solves (the paper: 34.9)", float(np.median(costs)), 4),
        at_most("the largest (the paper: 39)", max(costs), 4),
    ]
    table = Table(
        name="channelized-broken-dpg",
        kind="replication",
        **by_name(rows),
        claims=claims,
        from_paper=FROM_PAPER
        | {"cases": len(rows), "candidates": "profiles of the pressure, with their traces", "new coordinates": 1},
        chosen=CHOSEN
        | model.CHOSEN
        | {
            "cases": {"fields": FIELDS, "n": MESHES, "p": DEGREES},
            "solution": f"(1 + tanh((P - {centre:.3f}) / {WIDTH})) / 2 for the Q1 pressure P; the width by hp's error",
            "reaction": REACTION,
            "candidates": f"tanh((P - c) / w) for {len(CENTRES)} centres from 0.1 to 0.9 and w in {WIDTHS}",
            "inf--sup": "the hp matrix's singular value ratio, with unit columns; it must pass the floor too",
            "unlimited": "the same search without that ratio's floor, until no candidate passes; timed once",
            "cost": "all the work for hpc over that for hp, from the forms to the solution; medians of 5",
        },
    )
    return Outcome([table])


def _case(context: Context, permeabilities: model.Fields, field: str, cells: int, degree: int, centre: float) -> dict:
    channel = permeabilities.channel(field, cells)
    pressure, space = fd.Function(channel.darcy.space), channel.darcy.space
    ends = [fd.DirichletBC(space, 1, 1), fd.DirichletBC(space, 0, 2)]
    fd.solve(channel.darcy.form == fd.Constant(0) * fd.TestFunction(space) * fd.dx, pressure, bcs=ends)
    exact = (1 + fd.tanh((pressure - fd.Constant(centre)) / WIDTH)) / 2
    source = fd.dot(channel.velocity, fd.grad(exact)) + REACTION * exact
    search = Search(context, channel.velocity, REACTION, degree, exact, source)

    def profiles(transport: sr.dpg.Transport) -> list[fd.Function]:
        shapes = [partial(_step, middle, width) for middle in CENTRES for width in WIDTHS]
        return transport.coupled(pressure, shapes, degree=transport.test_degree)

    def hp() -> fd.Function:
        transport = search.transport()
        return transport.problem.solve(search.load(transport))

    def hpc(max_new: int | None) -> sr.dpg.Augmentation:
        return search.augment(search.transport(), profiles, max_new)

    one, many, before = hpc(1), hpc(None), search.error(hp())
    ratio = search.singular_value_ratio(search.transport().problem)
    accepted = bool(one.accepted) and ratio >= FLOOR
    after = search.error(one.u, one.supplement) if accepted else before
    seconds = median_seconds(context, {"hp": hp, "one": partial(hpc, 1)}, 1 if context.quick else 5, "timing")
    seconds |= median_seconds(context, {"many": partial(hpc, None)}, 1, "timing")
    return {
        "field": field,
        "(n,p)": f"({cells},{degree})",
        "inf--sup": ratio,
        "hp error": before,
        "hpc error": after,
        "reduction": 100 * (1 - after / before),
        "accepted": int(accepted),
        "inf-sup in L^2, at least": one.inf_sup,
        "cost in hp solves": seconds["one"] / seconds["hp"],
        "unlimited: accepted": len(many.accepted),
        "refused": len(many.trials) - len(many.accepted),
        "its reduction": 100 * (1 - search.error(many.u, many.supplement) / before),
        "its cost": seconds["many"] / seconds["hp"],
    }


def _step(centre: float, width: float, values: NDArray) -> NDArray:
    return np.tanh((values - centre) / width)
