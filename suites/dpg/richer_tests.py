"""What richer test spaces give, and what they do not: Fortin constants, but no saturation."""

import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Claim, Context, Outcome, Table, require
from ..models import transport as model
from ..models.tracer import Streamlines

FIELDS, REFINEMENT = ("random-23", "SPE10-70"), 4


def run(context: Context) -> Outcome:
    permeabilities = model.Fields(context)
    degrees, cells = ((3, 4, 5), 10) if context.quick else ((5, 7, 8), model.NATIVE)
    fortin_rows: list[list] = []
    saturation_rows, increments, quotients = [], [], {}
    inflows = list(model.six_inflows(context).values())
    for field in context.track(FIELDS[: 1 if context.quick else None], "field"):
        channel = permeabilities.channel(field, cells)
        transports = [channel.transport, *(channel.transport.with_test_degree(degree) for degree in degrees[1:])]
        for transport in transports[:2]:
            found = sr.dpg.local_fortin(transport.problem, transports[2].problem)
            constants, defects = (np.concatenate(context.comm.allgather(values)) for values in found)
            require(constants.min() >= 1 - 1e-6, "a Fortin map does not shrink the tests that it must keep")
            sizes = constants.max(), np.percentile(constants, 95), defects.max()
            fortin_rows.append([field, transport.test_degree, *map(float, sizes)])

        solutions = [[t.problem.solve(t.inflow_loads([inflow])) for inflow in inflows] for t in transports]
        for inflow, u in zip(inflows, solutions[0], strict=True):
            coarse, fine = (sr.dpg.residual_norm(t.problem, t.inflow_loads([inflow]), u) for t in transports[::2])
            increments.append(100 * (fine / coarse - 1))
        volumes, exact = _quotients(channel, inflows, solutions)
        quotients[field] = volumes
        counts = [f"{np.sum(q < 1)}/{len(inflows)}" for q in volumes]
        saturation_rows.append([field, *counts, *map(_span, volumes), *map(_span, exact)])

    largest = {(row[0], row[1]): row[2] for row in fortin_rows}
    fortin = Table(
        name="fortin-audit",
        kind="replication",
        columns=["field", "coarse degree", "max C_F", "p95 C_F", "commuting defect"],
        rows=fortin_rows,
        claims=[
            count_claim("the Fortin maps exist", "4/4", {f"{row[0]}, {row[1]}": row[4] < 1e-8 for row in fortin_rows}),
            count_claim(
                "two more degrees at least halve the worst constant",
                "2/2",
                {field: 2 * largest[field, degrees[1]] <= largest[field, degrees[0]] for field in quotients},
            ),
            Claim(
                "the richest tests raise the residual by under 10%",
                "1.5% to 4.5%",
                f"{min(increments):.1f}% to {max(increments):.1f}%",
                max(increments) < 10,
                "the edgewise solutions have jumps at the vertices, which richer tests see more of",
            ),
        ],
        from_paper={"cells": cells, "enriched degree": degrees[2]},
        chosen=model.CHOSEN | {"reaction": 0},
    )
    worst = max(q.max() for q in quotients.values())
    saturation = Table(
        name="saturation-audit",
        kind="replication",
        columns=[
            *("field", "improved 5 to 7", "improved 7 to 8", "range q_{5,7}", "range q_{7,8}"),
            *("q_{5,7} against the exact solution", "q_{7,8} against it"),
        ],
        rows=saturation_rows,
        claims=[Claim("no saturation factor below 1 holds", "1.041", f"{worst:.3f}", bool(worst >= 1))],
        from_paper={"cells": cells, "degrees": degrees, "reference": f"finite volumes on {REFINEMENT * cells}^2 cells"},
        chosen=model.CHOSEN
        | {"reaction": 0, "reference": "first-order upwind; the exact one follows the stream function"},
    )
    return Outcome([fortin, saturation])


def _quotients(channel: model.Channel, inflows: list[model.Inflow], solutions: list[list]) -> NDArray:
    """Of each error over that of the test degree before, indexed [reference, step, inflow]."""
    flow, count = Streamlines(channel.field), REFINEMENT * len(channel.field)
    exact = [flow.exact(inflow, (np.arange(count) + 0.5) / count) for inflow in inflows]
    references = np.array([flow.finite_volumes(inflows, count), exact])
    sampled = np.array(
        [[channel.sample(u, (np.arange(REFINEMENT) + 0.5) / REFINEMENT) for u in row] for row in solutions]
    )
    errors = np.linalg.norm(sampled - references[:, None], axis=(-2, -1))
    return errors[:, 1:] / errors[:, :-1]


def _span(values: NDArray) -> str:
    return f"{values.min():.3f}-{values.max():.3f}"
