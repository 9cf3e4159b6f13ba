"""Mesh-scaled responses on untouched fields, and the physical Schur intervals that choose between two spaces."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import srfire as sr

from ..harness import plots
from ..harness.claims import count_claim
from ..harness.context import Claim, Context, Outcome, Table, require
from ..models import transport as model
from .whole_operator import WholeOperator

FIELDS, BUDGET, MAX_ITERATIONS, SHOWN = ("random-23", "SPE10-70"), 12, 500, 100
METHODS = POLYNOMIAL, BROAD, AWARE = "global polynomial", "broad transported", "resolution-aware transported"
LISTED = ["random-23, Gaussian", "random-23, oscillatory", "SPE10-70, compact", "SPE10-70, narrow front"]
FROM_PAPER = {"cells": model.NATIVE, "coordinates": BUDGET, "floor": model.FLOOR, "widths": [0.1, 0.05, 0.025]}
CHOSEN = model.CHOSEN_FOR_SPACES | {"resolution-aware": "the broad responses, and those of 36 Gaussian inflows"}


@dataclass(frozen=True)
class Case:
    errors: dict[str, float]
    inf_sup: float
    residual_fell: bool
    decisions: dict[bool, sr.dpg.Comparison]  # with and without the preconditioner
    estimates: list[float]
    residual_decides: bool
    whole_decides: bool

    @property
    def ratio(self) -> float:
        return self.errors[AWARE] / self.errors[BROAD]


def run(context: Context) -> Outcome:
    permeabilities = model.Fields(context)
    cases, factors = {}, {}
    for field in FIELDS[: 1 if context.quick else None]:
        channel = permeabilities.channel(field, 10 if context.quick else model.NATIVE)
        schur = sr.dpg.PhysicalSchur(channel.transport.problem)
        whole = WholeOperator(channel)
        factors[field] = 1 / schur.coercivity, whole.factor
        inflows = model.six_inflows(context)
        for name in context.track(["Gaussian"] if context.quick else list(inflows), field):
            cases[f"{field}, {name}"] = _case(channel, schur, whole, inflows[name])
    cases = {name: cases[name] for name in LISTED if name in cases} | cases
    figure = {"physical-dual-diagnostic": lambda: _figure({name: cases[name] for name in LISTED if name in cases})}
    return Outcome([_audit(cases), _decisions(cases, factors)], figure)


def _case(channel: model.Channel, schur: sr.dpg.PhysicalSchur, whole: WholeOperator, inflow: model.Inflow) -> Case:
    problem, load = channel.transport.problem, channel.transport.inflow_loads([inflow])
    pools: list[list] = [[channel.polynomials], [channel.broad], [channel.broad, channel.mesh_scaled]]
    spaces = {method: channel.greedy(load, pool, BUDGET) for method, pool in zip(METHODS, pools, strict=True)}
    answers = {method: space.solve(load) for method, space in spaces.items()}
    pair: list[fd.Function] = [answers[BROAD].u, answers[AWARE].u]
    decisions = {
        precondition: schur.compare(load, *pair, max_iterations=MAX_ITERATIONS, precondition=precondition)
        for precondition in (False, True)
    }
    histories = [schur.intervals(load, u, SHOWN, precondition=False) for u in pair]

    reference = problem.solve(load)
    distances = [channel.distance(reference, u) for u in pair]
    for distance, history in zip(distances, histories, strict=True):
        require(all(e.lower <= distance <= e.upper for e in history), "the Schur intervals hold the error")
    require(all(d.better in (None, np.argmin(distances)) for d in decisions.values()), "a decision is right")
    naive = [whole.interval(load, u, SHOWN) for u in pair]
    require(all(e.lower <= d <= e.upper for e, d in zip(naive, distances, strict=True)), "so do the whole operator's")
    return Case(
        errors={method: channel.error(reference, answer.u) for method, answer in answers.items()},
        inf_sup=spaces[AWARE].inf_sup(),
        residual_fell=answers[AWARE].error < answers[BROAD].error,
        decisions=decisions,
        estimates=[new.estimate / old.estimate for old, new in list(zip(*histories, strict=False))[1:]],
        # No lower bound on the other error could do better than that error itself.
        residual_decides=any(
            residual < np.sqrt(schur.coercivity) * other
            for residual, other in zip(_removable(problem, reference, pair), distances[::-1], strict=True)
        ),
        whole_decides=naive[0].beats(naive[1]) or naive[1].beats(naive[0]),
    )


def _removable(problem: sr.Problem, reference: fd.Function, answers: list[fd.Function]) -> np.ndarray:
    return problem.geometry.norms(problem.unknowns.functions(answers) - problem.unknowns.functions(reference))


def _audit(cases: dict[str, Case]) -> Table:
    errors = {method: np.array([case.errors[method] for case in cases.values()]) for method in METHODS}
    wins = {m: {name: c.errors[AWARE] < c.errors[m] for name, c in cases.items()} for m in (POLYNOMIAL, BROAD)}
    misled = [name for name, case in cases.items() if case.residual_fell and case.ratio > 1]
    return Table(
        name="locked-resolution-audit",
        kind="replication",
        columns=["method", "median relative L^2 error", "maximum error", "resolution-aware wins"],
        rows=[
            [m, float(np.median(e)), float(e.max()), f"{sum(wins[m].values())}/{len(cases)}" if m in wins else None]
            for m, e in errors.items()
        ],
        claims=[
            count_claim("resolution-aware beats polynomial", "12/12", wins[POLYNOMIAL]),
            count_claim("resolution-aware beats broad in most cases", "10/12", wins[BROAD], len(cases) * 10 // 12),
            Claim(
                "a smaller residual can come with a larger L2 error",
                "2/12",
                f"{len(misled)}/{len(cases)}",
                bool(misled),
                "wherever the residual falls here, so does the error",
            ),
        ],
        from_paper=FROM_PAPER,
        chosen=CHOSEN,
    )


def _decisions(cases: dict[str, Case], factors: dict[str, tuple[float, float]]) -> Table:
    verdicts = {0: "prefer broad", 1: "prefer resolution-aware", None: "abstain"}
    rows: list[list] = []
    for name, case in cases.items():
        plain, preconditioned = case.decisions[False], case.decisions[True]
        old, new = preconditioned.errors
        counts = " / ".join("none" if d.abstained else str(d.iterations) for d in (plain, preconditioned))
        verdict, remainders = verdicts[preconditioned.better], factors[name.split(",")[0]]
        rows.append([name, verdict, new.estimate / old.estimate, case.ratio, counts, case.inf_sup, *remainders])
    hard = {name: case.decisions for name, case in cases.items() if name.startswith("SPE10")}
    return Table(
        name="physical-schur-decisions",
        kind="replication",
        columns=[
            *("field and target", "decision", "quotient ratio", "audited ratio", "iterations"),
            *("resolution-aware inf-sup", "1 / coercivity", "the whole operator's factor"),
        ],
        rows=rows,
        claims=[
            count_claim(
                "the intervals separate", "4/4", {n: not c.decisions[True].abstained for n, c in cases.items()}
            ),
            count_claim(
                "eliminating the traces cuts the remainder's factor at least tenfold",
                "2/2",
                {field: whole > 10 * physical for field, (physical, whole) in factors.items()},
                why="The physical unknowns are then ill-determined themselves: 1 / coercivity reaches "
                f"{max(physical for physical, _ in factors.values()):,.0f}",
            ),
            count_claim(
                "cell blocks shorten the SPE10 decisions",
                "2/2",
                {name: found[True].iterations < found[False].iterations for name, found in hard.items()},
            ),
            count_claim(
                "the residual and the inf-sup constant alone abstain",
                "30/30",
                {name: not case.residual_decides for name, case in cases.items()},
            ),
            count_claim(
                f"the whole operator's intervals abstain after {SHOWN} iterations",
                "4/4",
                {name: not case.whole_decides for name, case in cases.items()},
            ),
            Claim(
                "a decision can contradict the audited error",
                "1/4",
                f"{sum(c.decisions[True].better == int(c.ratio > 1) for c in cases.values())}/{len(cases)}",
                any(c.decisions[True].better == int(c.ratio > 1) for c in cases.values()),
                "the full solution is unique here, so the intervals enclose the audited errors themselves",
            ),
        ],
        from_paper=FROM_PAPER | {"preconditioner": "the 4 x 4 volume blocks"},
        chosen=CHOSEN | {"quotient ratio": "of the iterates' norms at the decision", "most iterations": MAX_ITERATIONS},
    )


def _figure(cases: dict[str, Case]) -> Figure:
    figure, (axes,) = plots.panels(1, 1, (7, 3.8))
    for (name, case), colour in zip(cases.items(), (plots.BLUE, plots.ORANGE, plots.GREEN, plots.RED), strict=False):
        axes.loglog(np.arange(len(case.estimates)) + 1, case.estimates, color=colour, label=name)
        axes.axhline(case.ratio, color=colour, linestyle=":")
    axes.axhline(1, color="black", linewidth=1)
    axes.set(
        title="resolution-aware error over broad error: CG's estimate, and the audit (dotted)", xlabel="iterations"
    )
    for axis in (axes.xaxis, axes.yaxis):
        plots.plain_log_ticks(axis)
    figure.legend(loc="outside right center")
    return figure
