"""Poisson problems on the L-shape: which of h, p and composed tents each needs, with the majorant as the judge."""

import time
from dataclasses import dataclass
from functools import cache

import firedrake as fd

import srfire as sr
from srfire.candidates import AdaptiveMesh, ComposedTents, Family

from ..harness.claims import at_most, count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Table, require
from ..models.domains import L_SHAPE, triangulate
from ..models.lshape import DEGREE, SOLUTIONS, UNIT_LOAD, LShape

LEVEL, STRICTER, CYCLE_CAP, DEPTH = 0.65, 0.3, 24, 4
ONE_CELL, BULK = 1e-3, 0.5  # Doerfler shares
METHODS = ("h", "hp", "hc", "hpc")
PAPER_ROWS = [("smooth", "hpc"), ("corner", "h"), ("corner", "hpc"), ("oscillatory", "h"), ("oscillatory", "hp")]
PAPER_ROWS += [("oscillatory", "hpc"), ("factorized", "hpc"), (UNIT_LOAD, "hpc")]
CHOSEN = {
    "solutions": SOLUTIONS,
    "difficulty": "the frequencies and the depth are set by the cost of h alone",
    "meshes": f"six triangles to start with, embedded in degree {DEGREE} on a crossed mesh of spacing 1/16",
    "h": "the cell with the largest indicator is split, as the paper's costs a cycle imply",
    "p": f"one mode on that cell, up to degree {DEGREE}",
    "c": f"one product of tents up to depth {DEPTH}, at a cost of 1 and its number of factors",
    "certificate": "the majorant of the absolute energy error; the level is relative to that of the empty space",
}


@dataclass(frozen=True)
class History:
    attained: bool
    cycles: int
    certificate: float
    effectivity: float
    cost: int
    actions: tuple[int, ...]
    seconds: float


class Problems:
    def __init__(self, context: Context) -> None:
        self._cap = 2 if context.quick else CYCLE_CAP
        self._model, self._coarse = LShape(context), triangulate(L_SHAPE, 1, fd.COMM_SELF)
        self._majorant = sr.certify.Majorant(self._model.problem)
        self._first = cache(lambda name: self._majorant.bound(self._model.load(name), fd.Function(self._model.space)))

    def run(self, name: str, method: str, level: float, marking: float = ONE_CELL) -> History:
        families: list[Family] = [AdaptiveMesh(self._coarse, max_degree=DEGREE if "p" in method else 1)]
        families += [ComposedTents(DEPTH, name="c", cost=lambda label: 1 + sum(label))] * ("c" in method)
        load, tol, started = self._model.load(name), level * self._first(name).relative, time.perf_counter()
        options = {"marking": marking, "max_cycles": self._cap, "max_cells": 0}
        result = sr.refine(
            self._model.problem, load, tol, None, families, selection=sr.Greedy(), guarantee="majorant", **options
        )
        seconds, u = time.perf_counter() - started, result.space.solve(load).u
        bound, error = self._majorant.bound(load, u), self._model.error(name, u)
        require(bound.lower <= error <= bound.upper, "the majorant encloses the error")
        actions = tuple(sum(kind in cycle.families for cycle in result.history) for kind in "hpc")
        attained = result.status == "converged"
        return History(
            attained, len(result.history), bound.upper, bound.upper / error, round(result.work), actions, seconds
        )


def run(context: Context) -> Outcome:
    problems = Problems(context)
    every = [(name, method) for name in [*SOLUTIONS, UNIT_LOAD] for method in METHODS]
    cases = PAPER_ROWS + [case for case in every if case not in PAPER_ROWS]
    cases = [case for case in cases if case[0] == "factorized" or case[1] == "hpc"] if context.quick else cases
    found = {case: problems.run(*case, LEVEL) for case in context.track(cases, "L-shape")}
    stricter = {
        case: problems.run(*case, STRICTER, BULK) for case in every if case[1][:2] == "hp" and not context.quick
    }
    bulk = {method: problems.run("factorized", method, LEVEL, BULK) for method in METHODS[:2]}

    def row(name: str, method: str, h: History, level: float) -> list[Cell]:
        return [
            name,
            method,
            h.cycles,
            h.certificate,
            h.effectivity,
            h.cost,
            str(h.actions),
            level,
            "yes" if h.attained else "no",
        ]

    def uses_c(name: str) -> bool:
        return found[name, "hpc"].actions[2] > 0

    unit = found[UNIT_LOAD, "hpc"].actions
    histories = Table(
        name="lshape-histories",
        kind="replication",
        columns=[
            "problem",
            "method",
            "cycles",
            "certificate",
            "effectivity",
            "cost",
            "actions (h,p,c)",
            "level",
            "attained",
        ],
        rows=[row(*case, h, LEVEL) for case, h in found.items()]
        + [row(*case, h, STRICTER) for case, h in stricter.items()],
        claims=[
            count_claim("c is rejected", "3/3", {name: not uses_c(name) for name in ("smooth", "corner", UNIT_LOAD)}),
            count_claim("c is accepted", "1/1", {"factorized": uses_c("factorized")}),
            Claim(
                "the unit load takes only h",
                "(1, 0, 0)",
                str(unit),
                not any(unit[1:]),
                "a mode gains more for its cost",
            ),
            at_most(
                "target: the largest effectivity",
                max(h.effectivity for h in [*found.values(), *stricter.values()]),
                1.2,
            ),
        ],
        from_paper={"cost": "coordinates and recorded factors", "level": f"{LEVEL}, stated for the factorized problem"},
        chosen=CHOSEN
        | {"rows": f"a row of the paper's for several methods shows the richest; level {STRICTER} marks in bulk"},
    )
    capped = {method: found["factorized", method] for method in METHODS} | {
        f"{m}, marked in bulk": h for m, h in bulk.items()
    }

    def cycles(found: dict[str, History]) -> str:
        return "The cycles needed are " + " and ".join(f"{h.cycles} for {method}" for method, h in found.items())

    cheapest = min(h.cost for h in bulk.values())
    cap = Table(
        name="factorized-cycle-cap",
        kind="replication",
        columns=["method", "attained", "terminal certificate", "cost", "wall seconds", "cycles"],
        rows=[
            [method, "yes" if h.attained else "no", h.certificate, h.cost, h.seconds, h.cycles]
            for method, h in capped.items()
        ],
        claims=[
            count_claim(
                "one cycle attains the level with c",
                "2/2",
                {m: capped[m].attained and capped[m].cycles == 1 for m in METHODS[2:]},
                why=cycles({m: capped[m] for m in METHODS[2:]}),
            ),
            count_claim(
                "the cap is reached without c",
                "2/2",
                {m: not capped[m].attained for m in METHODS[:2]},
                why=f"h adds {capped['h'].cost / capped['h'].cycles:.1f} coordinates a cycle, and 1.4 in the paper",
            ),
            count_claim(
                "and also when cells are marked in bulk",
                "not tested",
                {m: not h.attained for m, h in bulk.items()},
                why=cycles(bulk),
            ),
            Claim(
                "c is the cheaper even then",
                "not tested",
                f"{capped['hc'].cost} against {cheapest}",
                capped["hc"].cost < cheapest,
            ),
        ],
        from_paper={"level": LEVEL, "cycle cap": CYCLE_CAP},
        chosen=CHOSEN | {"bulk marking": f"a Doerfler share of {BULK}"},
    )
    return Outcome([histories, cap])
