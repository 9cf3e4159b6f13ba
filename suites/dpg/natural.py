"""Unseen sharp inflows under one DPG operator: polynomials, transported responses, and both."""

from dataclasses import dataclass

import numpy as np

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Claim, Context, Outcome, Table, require
from ..harness.timing import median_seconds
from ..models import transport as model
from . import figures

FIELDS, CELLS, BUDGETS = ("SPE10-20", "SPE10-50", "SPE10-85"), 8, (8, 12, 16)
RESOLUTIONS, BLOCK = (8, 16, 24, 32, 40), 64
FAMILIES = ("polynomial", "transported", "mixed")


@dataclass(frozen=True)
class Study:
    """For one inflow, each family's `functions` in the order of their choice, and its L2 errors at each budget."""

    functions: dict[str, list]
    errors: dict[tuple[str, int], float]
    inf_sups: dict[tuple[str, int], float]


def study(channel: model.Channel, inflow: model.Inflow, budgets: tuple[int, ...]) -> Study:
    problem, load = channel.transport.problem, channel.transport.inflow_loads([inflow])
    pools: list[list] = [[channel.polynomials], [channel.broad], [channel.polynomials, channel.broad]]
    found, reference = Study({}, {}, {}), problem.solve(load)
    for family, pool in zip(FAMILIES, pools, strict=True):
        found.functions[family] = channel.greedy(load, pool, max(budgets)).functions()
        for budget in budgets:
            space = sr.Space(problem, found.functions[family][:budget], guarantee="exact")
            found.errors[family, budget] = channel.error(reference, space.solve(load).u)
            found.inf_sups[family, budget] = space.inf_sup()
    return found


def run(context: Context) -> Outcome:
    permeabilities = model.Fields(context)
    fields = ("random-23",) if context.quick else FIELDS
    studies = {}
    for number, field in enumerate(context.track(fields, "field")):
        channel = permeabilities.channel(field, CELLS)
        for place, inflow in enumerate(model.sharp_fronts(context, number)):
            studies[f"{field}, front {place + 1}"] = study(channel, inflow, BUDGETS)
    errors = {
        key: np.array([found.errors[key] for found in studies.values()]) for key in next(iter(studies.values())).errors
    }
    inf_sups = {key: [found.inf_sups[key] for found in studies.values()] for key in errors}
    require(min(map(min, inf_sups.values())) >= model.FLOOR * (1 - 1e-9), "every space keeps the floor")

    shown = fields[len(fields) // 2]
    inflows = model.sharp_fronts(context, len(fields) // 2)
    meshes = RESOLUTIONS[: 1 if context.quick else None]
    channels = {n: permeabilities.channel(shown, n) for n in meshes}
    refined = {n: study(channel, inflows[1], BUDGETS) for n, channel in channels.items()}
    seconds = {n: _seconds(context, channel, inflows[1], refined[n]) for n, channel in channels.items()}
    finer = meshes[min(1, len(meshes) - 1)]
    repeated = [study(channels[finer], inflow, (12,)).errors for inflow in inflows]
    medians = [np.median([found[family, 12] for found in repeated]) for family in ("polynomial", "mixed")]

    best = {f: [min(refined[n].errors[f, budget] for budget in BUDGETS) for n in meshes] for f in FAMILIES}
    wins = {
        f"{name} at {budget}": found.errors["mixed", budget] < found.errors["polynomial", budget]
        for name, found in studies.items()
        for budget in BUDGETS
    }
    times = seconds[meshes[-1]]
    break_even = times["twelve responses"] / (times["full solve"] - times["online solve"])
    claims = [
        count_claim("mixed beats polynomial in every case, at every budget", "27/27", wins),
        *(_ratio_claim(errors, budget, paper) for budget, paper in ((12, 0.0623), (16, 0.0528))),
        Claim(
            f"mixed keeps its lead on {finer} x {finer} cells",
            ".2162 against .0176",
            "{:.3g} against {:.3g}".format(*medians),
            bool(medians[1] < medians[0]),
        ),
        count_claim(
            "transported and mixed beat polynomial at every resolution",
            "all",
            {
                f"n = {n}": max(best["transported"][i], best["mixed"][i]) < best["polynomial"][i]
                for i, n in enumerate(meshes)
            },
        ),
        Claim(
            "the transported error does not fall steadily with the mesh",
            "not monotone",
            ", ".join(f"{error:.2g}" for error in best["transported"]),
            bool(np.any(np.diff(best["transported"]) > 0)),
        ),
        Claim(
            "the responses pay for themselves within 20 targets, on the finest mesh",
            "13",
            f"{break_even:.0f}",
            0 < break_even <= 20,
            "a factorized solve is so cheap here that the online solve's own cost counts",
        ),
    ]
    table = Table(
        name="natural-common-operator-dpg",
        kind="replication",
        columns=[
            "coordinates",
            *FAMILIES,
            *(f"{f}, {x}" for f in FAMILIES for x in ("least", "most", "median inf-sup")),
        ],
        rows=[
            [budget, *(float(np.median(errors[f, budget])) for f in FAMILIES)]
            + [
                float(x)
                for f in FAMILIES
                for x in (errors[f, budget].min(), errors[f, budget].max(), np.median(inf_sups[f, budget]))
            ]
            for budget in BUDGETS
        ],
        claims=claims,
        from_paper={"cells": CELLS, "degrees": "1, and 5 for the tests", "responses": 12, "floor": model.FLOOR},
        chosen=model.CHOSEN_FOR_SPACES
        | {"fields": fields, "targets": "fronts of width 0.04 near y = 0.3, 0.5 and 0.7"},
    )
    load, places = channels[finer].transport.inflow_loads([inflows[1]]), (np.arange(10) + 0.5) / 10
    problem = channels[finer].transport.problem
    answers = {"full DPG": problem.solve(load)}
    answers |= {f: sr.Space(problem, refined[finer].functions[f][:12]).solve(load).u for f in ("polynomial", "mixed")}
    pictures = {name: channels[finer].sample(u, places) for name, u in answers.items()}
    dims = {f: [len(refined[n].functions[f]) for n in meshes] for f in FAMILIES}
    return Outcome(
        [table],
        {
            "common-operator-dpg-solutions": lambda: figures.solutions(shown, channels[finer].field, pictures),
            "common-operator-dpg-cost": lambda: figures.cost(errors, seconds[meshes[-1]], meshes[-1]),
            "common-operator-resolution": lambda: figures.resolution(best, dims, seconds),
        },
    )


def _ratio_claim(errors: dict, budget: int, paper: float) -> Claim:
    measured = float(np.median(errors["mixed", budget] / errors["polynomial", budget]))
    claim = f"at {budget} coordinates mixed has under a tenth of polynomial's error, in the median"
    return Claim(claim, str(paper), f"{measured:.3g}", measured < 0.1, "the lead is smaller on these fields")


def _seconds(context: Context, channel: model.Channel, inflow: model.Inflow, found: Study) -> dict[str, float]:
    transport = channel.transport
    problem, loads = transport.problem, transport.inflow_loads([inflow] * BLOCK)
    space = sr.Space(problem, found.functions["mixed"][:12])
    jobs = {
        "full solve": lambda: problem.geometry.respond(problem.read_loads(loads)),
        "twelve responses": lambda: sr.dpg.TransportedResponses(transport, model.height).functions(problem),
        "online solve": lambda: space.solve_many(loads),
    }
    seconds = median_seconds(context, jobs, 1 if context.quick else 9, "timing")
    return {job: time / (1 if job == "twelve responses" else BLOCK) for job, time in seconds.items()}
