"""The graph-residual majorant on Darcy flows: it diverges for edgewise traces, and is sharp for conforming ones."""

import numpy as np

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Context, Outcome, Table, by_name, require
from ..models import transport as model
from ..models.tracer import Streamlines

CASES = {"random-23": ("Gaussian", "oscillatory"), "SPE10-70": ("Gaussian", "compact", "narrow front")}
ORDERS, BUBBLES = (6, 10, 14, 18), 4


def run(context: Context) -> Outcome:
    permeabilities = model.Fields(context)
    cases, cells, richer = ({"random-23": ("Gaussian",)}, 10, 4) if context.quick else (CASES, model.NATIVE, 8)
    characteristic, bilinear, growth = list[dict](), list[dict](), {}
    for field, profiles in context.track(list(cases.items()), "field"):
        channel = permeabilities.channel(field, cells)
        transport, flow = channel.discretize("conforming"), Streamlines(channel.field)
        enriched = transport.with_test_degree(richer)
        for profile in profiles:
            name, inflow = f"{field}/{profile}", model.six_inflows(context)[profile]
            u = transport.problem.solve(transport.inflow_loads([inflow]))
            resolved = sr.dpg.residual_norm(enriched.problem, enriched.inflow_loads([inflow]), u)
            rough, fine = (sr.dpg.characteristic_majorant(transport, u, inflow=inflow, order=o) for o in ORDERS[1:3])
            bound, sharper = (sr.dpg.graph_majorant(transport, u, inflow=inflow, degree=d) for d in (1, BUBBLES))
            places = (np.arange(8) + 0.5) / 8
            exact = flow.exact(inflow, (np.arange(8 * cells) + 0.5) / (8 * cells))
            error = float(np.sqrt(np.mean((channel.sample(u, places) - exact) ** 2)))
            require(resolved <= sharper.residual.upper <= bound.residual.upper, "a majorant is above the dual norm")
            require(resolved <= fine.value, "the characteristic majorant is above the dual norm")
            require(error <= sharper.error.upper, "the L2 bound is above the error")

            edgewise = channel.transport.problem.solve(channel.transport.inflow_loads([inflow]))
            growth[name] = [
                sr.dpg.characteristic_majorant(channel.transport, edgewise, inflow=inflow, order=o).value
                for o in ORDERS
            ]
            characteristic.append(
                {
                    "field/profile": name,
                    "majorant": fine.value,
                    "effectivity": fine.value / resolved,
                    "change": abs(fine.value - rough.value),
                    "area defect": fine.area_defect,
                    "effectivity - 1": fine.value / resolved - 1,
                }
                | {f"edgewise, order {order}": value for order, value in zip(ORDERS, growth[name], strict=True)}
            )
            bilinear.append(
                {
                    "field/profile": name,
                    "majorant": bound.value,
                    "effectivity": bound.residual.upper / resolved,
                    r"\delta_{\rm fp}": bound.rounding,
                    f"effectivity - 1 with bubbles of degree {BUBBLES}": sharper.residual.upper / resolved - 1,
                    "residence time, at most": bound.inf_sup.residence_time,
                    "L^2 bound with them": sharper.error.upper,
                    "L^2 error": error,
                }
            )

    def each(rows: list[dict], column: str, limit: float) -> dict[str, bool]:
        return {row["field/profile"]: row[column] < limit for row in rows}

    pairs = {a["field/profile"]: a["majorant"] < b["majorant"] for a, b in zip(characteristic, bilinear, strict=True)}
    widest = max(row["majorant"] * (1 - 1 / row["effectivity"]) for row in characteristic)
    diverges = {name: bool(np.all(np.diff(values) > 0.01 * values[0])) for name, values in growth.items()}
    claims = {
        "conforming-trace-majorant": [
            count_claim(
                "the majorant is within 0.2% of the enriched residual",
                "5/5",
                each(characteristic, "effectivity", 1.002),
                why=f"Those residuals are small, and the gap itself is never above {widest:.0e}",
            ),
            count_claim("orders 10 and 14 agree to 1e-5", "5/5", each(characteristic, "change", 1e-5)),
            count_claim("with edgewise traces it grows by over 1% at each order", "1/1", diverges),
        ],
        "bilinear-interval-majorant": [
            count_claim(
                "the effectivity is below 1.4",
                "5/5",
                each(bilinear, "effectivity", 1.4),
                why="There it needs bubbles to be sharp",
            ),
            count_claim("the characteristic lifting is the sharper", "5/5", pairs),
            count_claim("rounding is below 1e-7", "5/5", each(bilinear, r"\delta_{\rm fp}", 1e-7)),
        ],
    }
    from_paper = {"cells": cells, "orders": ORDERS, "traces": "shared vertex values, the inflow's too"}
    chosen = model.CHOSEN | {
        "reaction": 0,
        "enriched degree": richer,
        "L^2 error": "against the stream function's solution",
        "L^2 bound": "its inflow term rests on quadrature, since the profiles are NumPy functions",
    }
    tables = [
        Table(name, "replication", **by_name(rows), claims=claims[name], from_paper=from_paper, chosen=chosen)
        for name, rows in zip(claims, (characteristic, bilinear), strict=True)
    ]
    return Outcome(tables)
