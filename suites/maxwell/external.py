"""First-order edge elements and two waves of the operator's frequency, on MFEM's matrix and on Firedrake's form."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Claim, Context, Outcome, Table, require
from ..harness.timing import median_seconds
from ..models.curl_curl import OnFiredrake, OnMfem
from . import figures

BACKENDS: dict[str, Any] = {"MFEM": OnMfem, "Firedrake": OnFiredrake}
SPREAD, DETUNED, FLOOR, COORDINATES = (0.96, 0.98, 1.0, 1.02, 1.04), 1.25, 0.05, 64
_REPEATS = 20  # of a solve that is too short to time alone


@dataclass(frozen=True)
class Enriched:
    model: Any
    low: sr.BorderedSpace
    waves: NDArray
    found: sr.Enrichment

    @classmethod
    def of(cls, model: Any, tuning: float = 1.0) -> "Enriched":
        low = sr.BorderedSpace(model.problem(), model.first_order())
        waves = np.column_stack([model.wave(np.pi * tuning * k, axis) for k in SPREAD for axis in range(2)])
        return cls(model, low, waves, low.enrich(model.load, waves.shape[1], waves, riesz_floor=FLOOR))

    def error(self, space: sr.BorderedSpace | None = None) -> float:
        return self.model.error((space or self.found.space).respond(self.model.load[:, None])[:, 0])


def run(context: Context) -> Outcome:
    cells, meshes = (4, (4, 8)) if context.quick else (16, (4, 8, 16, 32, 64))
    rows, extra, claims, costs = list[list](), list[list](), list[Claim](), {}
    for name, backend in BACKENDS.items():
        own, controls, costs[name], found = _backend(context, name, backend, cells)
        rows, extra, claims = rows + own, extra + controls, claims + found
    curves = _curves(meshes)
    slopes = {name: -np.log(errors[-1] / errors[-2]) / np.log(2) for name, (_, errors) in curves.items()}
    for variant in ("SR-c", "SR-c, detuned"):
        sizes, errors = curves[variant]
        rivals = np.exp(np.interp(np.log(sizes), *np.log(curves["p2"])))
        wins = {
            f"dimension {n:.0f}": a < b
            for n, a, b in zip(sizes, rivals, errors, strict=True)
            if n >= curves["p2"][0, 0]
        }
        claims += [
            Claim(f"{variant} ends at p1's rate", "about 1", f"{slopes[variant]:.2f}", slopes[variant] < 1.3),
            count_claim(
                f"p2 beats {variant} at each of its dimensions",
                "all",
                wins,
                why="Firedrake's interpolation commutes with the curl, so two tuned waves reach second order",
            ),
        ]
    table = Table(
        name="external-direct-sr",
        kind="replication",
        columns=["backend", "method", "dimension", "L^2 error", "offline (s)", "solve (s)", "break-even", "in full"],
        rows=[[*row, f"{row[3]:.6f}"] for row in rows + extra],
        claims=claims,
        from_paper={"meshes": "64^2 for p1, 8^2 for p2, 16^2 for SR-c", "candidates": 10, "coordinates": COORDINATES},
        chosen={
            "waves": f"sin(k t) - t sin(k) in each component, with k / pi in {SPREAD}",
            "detuned": f"the same at {DETUNED} times each k, since k = pi gives the solution away",
            "Riesz floor": FLOOR,
            "solve": "one load and no bound, by CHOLMOD factors for every row; the paper's native solves start afresh",
            "break-even": "against native p1, whose own set-up counts",
            "offline": "the problem with its factors; for SR-c also the transfer, the waves and their selection",
        },
    )
    fine, enriched = OnFiredrake(4 * cells, 1), Enriched.of(OnFiredrake(cells, 2))
    fields = {
        f"p1 on {4 * cells} x {4 * cells}": (fine, fine.problem().solve(fine.load)),
        f"SR-c on {cells} x {cells}": (enriched.model, enriched.found.space.solve(enriched.model.load).u),
    }
    return Outcome(
        [table],
        {
            "external-maxwell-convergence": partial(figures.convergence, curves),
            "external-maxwell-fields": partial(figures.fields, fields),
            "external-maxwell-amortization": partial(figures.amortization, costs),
        },
    )


def _backend(context: Context, name: str, backend: Any, cells: int) -> tuple[list, list, dict, list[Claim]]:
    natives = {"native p1": backend(4 * cells, 1), "native p2": backend(cells // 2, 2)}
    enriched, repeats = Enriched.of(backend(cells, 2)), 1 if context.quick else 5
    model, found = enriched.model, enriched.found
    solves = {key: partial(m.problem().geometry.respond, m.load[:, None]) for key, m in natives.items()}
    solves["SR-c"] = partial(found.space.respond, model.load[:, None])
    setups = {key: m.problem for key, m in natives.items()} | {"SR-c": partial(Enriched.of, model)}
    offline = median_seconds(context, setups, repeats, f"{name}, offline")
    online = median_seconds(context, {key: partial(_repeat, job) for key, job in solves.items()}, repeats, name)
    online = {key: seconds / _REPEATS for key, seconds in online.items()}
    errors = {key: m.error(solves[key]()[:, 0]) for key, m in natives.items()} | {"SR-c": enriched.error()}
    rows = [[name, key, m.dofs, errors[key], offline[key], online[key], None] for key, m in natives.items()]
    break_even = int(
        np.ceil(max(offline["SR-c"] - offline["native p1"], 0) / max(online["native p1"] - online["SR-c"], 1e-9))
    )
    rows.append([name, "SR-c", found.space.dim, errors["SR-c"], offline["SR-c"], online["SR-c"], break_even])

    low, detuned = enriched.low, Enriched.of(model, DETUNED)
    units = np.eye(low.problem.operator.size)
    coordinates = low.enrich(model.load, 4 if context.quick else COORDINATES, units).space
    others = {
        "p1 on the same mesh": low,
        "with high-order coordinates": coordinates,
        "SR-c, detuned": detuned.found.space,
    }
    others["the two waves with k = pi"] = sr.BorderedSpace(low.problem, low.coarse, enriched.waves[:, 4:6])
    errors |= {key: enriched.error(space) for key, space in others.items()}
    require(abs(errors["p1 on the same mesh"] / _native_error(backend(cells, 1)) - 1) < 1e-2, "the transfer gives p1")
    whole, change = (
        low.riesz_lower(enriched.waves),
        1 - errors["with high-order coordinates"] / errors["p1 on the same mesh"],
    )
    findings = {
        "the gate keeps two waves and rejects eight": (len(found.accepted), len(found.rejected)) == (2, 8),
        f"their Riesz bound, {found.riesz_lower:.3g}, is above 0.5": found.riesz_lower > 0.5,
        f"that of all ten, {whole:.1g}, is below 4e-8": whole < 4e-8,
        "SR-c is within 5% of native p1's error, or below it": errors["SR-c"] < 1.05 * errors["native p1"],
        f"high-order coordinates gain {100 * change:.2g}%, under 5%": change < 0.05,
        "SR-c solves faster than native p1": online["SR-c"] < online["native p1"],
    }
    claims = [
        Claim(f"{name}: {text}", "yes", "yes" if holds else "no", bool(holds)) for text, holds in findings.items()
    ]
    controls = [[name, key, space.dim, errors[key], None, None, None] for key, space in others.items()]
    return rows, controls, {key: (offline[key], online[key]) for key in ("native p1", "SR-c")}, claims


def _repeat(job: Any) -> None:
    for _ in range(_REPEATS):
        job()


def _native_error(model: Any) -> float:
    return model.error(model.problem().geometry.respond(model.load[:, None])[:, 0])


def _curves(meshes: tuple[int, ...]) -> dict[str, NDArray]:
    """Free dimensions and errors, on Firedrake."""
    points: dict[str, list] = {"p1": [], "p2": [], "SR-c": [], "SR-c, detuned": []}
    for cells in meshes:
        model = OnFiredrake(cells, 2)
        for name, tuning in ("SR-c", 1.0), ("SR-c, detuned", DETUNED):
            enriched = Enriched.of(model, tuning)
            points[name].append((enriched.found.space.dim, enriched.error()))
        points["p1"].append((enriched.low.dim, enriched.error(enriched.low)))
        points["p2"].append((model.dofs - len(enriched.low.problem.constraints.rows), _native_error(model)))
    return {name: np.transpose(values) for name, values in points.items()}
