"""Packets that a blinking vortex carries through time, against functions on single slabs."""

import itertools
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import Family, Functions
from srfire.dynamics import OnSlabs, Packets

from ..harness.claims import count_claim, size_claim
from ..harness.context import Cell, Claim, Context, Outcome, Table, require
from ..models import vortex
from ..models.matrices import as_scipy
from ..models.runs import composition, greedy
from ..models.vortex import Vortex

DIRECTIONS, HIGHEST, WIDTHS = 12, 3, (0.08, 0.14)
PLACES = np.array(list(itertools.product((np.arange(5) + 0.5) / 5, repeat=2)))
CASES: dict[str, dict[str, Any]] = {
    "short horizon": {"steps": 4, "horizon": 0.4},
    "medium horizon": {},
    "long horizon": {"steps": 12, "horizon": 1.2},
    "low diffusion": {"diffusion": 2e-4},
    "high diffusion": {"diffusion": 5e-3},
    "weak vortex": {"strength": 1.0},
    "strong vortex": {"strength": 3.0},
    "finer spatial grid": {"cells": 14},
}
GRIDS = ((16, 12), (24, 12), (32, 16))
BUDGETS = {
    "coefficients": "coefficients",
    "support": "direct support evaluations",
    "records": "compact representation records",
}
FROM_PAPER = {"directions": DIRECTIONS, "medium case": "800 unknowns and 40 at the start, as its memory figures imply"}
CHOSEN = {
    "scheme": "P1 on periodic triangles and the midpoint rule; the norm is the defect's in L2 of space and time",
    "medium case": "10 x 10 squares, 8 steps to time 0.8, diffusion 0.001, strength 2",
    "vortices": f"at {vortex.CENTRES}, each on for {vortex.BLINK}",
    "initial state": f"a Gaussian at {vortex.BLOB}, of a width, {vortex.BLOB_WIDTH}, set by the error of hp alone",
    "start and p": f"on each slab the 5 lowest Fourier modes, and the others up to wavenumber {HIGHEST}",
    "h and c": f"Gaussians on a 5 x 5 grid with widths {WIDTHS}, on one slab or carried through all",
}


def families(model: Vortex, policy: str, cost: str = "coefficients") -> list[Family]:
    local = np.hstack([vortex.blobs(model.nodes, PLACES, width) for width in WIDTHS])
    known = {
        "h": OnSlabs(local, name="h", cost=cost),
        "p": OnSlabs(model.fourier(2, HIGHEST), name="p", cost=cost),
        "c": Packets(model.velocities, PLACES, WIDTHS, name="c", cost=cost),
    }
    return [known[letter] for letter in policy]


def start(model: Vortex) -> NDArray:
    lowest = np.hstack([np.ones((len(model.nodes), 1)), *(wave(2 * np.pi * model.nodes) for wave in (np.cos, np.sin))])
    return OnSlabs(lowest).functions(model.problem)


def select(model: Vortex, policy: str, budget: float = DIRECTIONS, cost: str = "coefficients") -> sr.Result:
    problem = model.problem
    options = {"incumbent": start(model), "max_cost": budget, "guarantee": "exact"}
    return greedy(problem, problem.load(model.initial), families(model, policy, cost), problem.operator.size, **options)


def states(model: Vortex, result: sr.Result) -> list[fd.Function]:
    return model.problem.states(result.space.solve(model.problem.load(model.initial)).u)


def run(context: Context) -> Outcome:
    medium = Vortex(context.comm, cells=7, steps=2, horizon=0.4) if context.quick else Vortex(context.comm)
    return Outcome([_robustness(context, medium), _costs(medium), _physical(context, medium)])


def _reduction(before: Any, after: Any) -> Any:
    return 100 * (1 - after / before)


def _robustness(context: Context, medium: Vortex) -> Table:
    def errors(own: Context, name: str) -> dict[str, float]:
        model = replace(medium, comm=own.comm, **CASES[name])
        return {policy: select(model, policy).error for policy in ("hp", "hpc", "h", "p", "c")}

    names = ["medium horizon"] if context.quick else list(CASES)
    found = dict(zip(names, context.spread(errors, names, "case"), strict=True))
    longer = {policy: select(medium, policy, 20) for policy in ("hp", "hpc")}
    counts = composition(longer["hpc"])
    mixed = [_reduction(e["hp"], e["hpc"]) for e in found.values()]
    pure = [_reduction(min(e["h"], e["p"]), e["c"]) for e in found.values()]
    rows: list[list[Cell]] = [
        [name, e["hp"], e["hpc"], gain, e["h"], e["p"], e["c"]]
        for (name, e), gain in zip(found.items(), mixed, strict=True)
    ]
    last = [longer[policy].error for policy in longer]
    rows.append(["medium horizon, 20 directions", *last, _reduction(*last), None, None, None])
    return Table(
        name="blinking-robustness",
        kind="replication",
        columns=["case", "hp error", "hpc error", "relative reduction (%)", "h error", "p error", "c error"],
        rows=rows,
        claims=[
            count_claim("hpc beats hp", "8/8", {name: gain > 0 for name, gain in zip(found, mixed, strict=True)}),
            size_claim("the median reduction", 4.5, np.median(mixed)),
            count_claim(
                "c beats h and p",
                "8/8",
                {name: gain > 0 for name, gain in zip(found, pure, strict=True)},
                why="The packets' error grows with the horizon and the vortices' strength, and that of h hardly does",
            ),
            size_claim("the median reduction from the better of those", 5.9, np.median(pure)),
            Claim(
                "20 directions mix transported ones with others",
                "7 c, 12 p, 1 h",
                ", ".join(f"{counts[letter]} {letter}" for letter in "cph"),
                0 < counts["c"] < 20,
                "one family takes them all",
            ),
        ],
        from_paper=FROM_PAPER,
        chosen=CHOSEN | {"cases": CASES},
    )


def _costs(medium: Vortex) -> Table:
    budgets = {"coefficients": DIRECTIONS, "support": 13 * medium.cells**2, "records": 15 * 2}
    found = {
        (cost, policy): select(medium, policy, budgets[cost], cost) for cost in BUDGETS for policy in ("hp", "hpc")
    }
    gains = {cost: _reduction(found[cost, "hp"].error, found[cost, "hpc"].error) for cost in BUDGETS}
    defect = max(abs(_by_gram(medium, policy) - found["coefficients", policy].error) for policy in ("hp", "hpc"))
    require(defect < 1e-9, "the matrix-free problem selects as the assembled Gram matrix does")
    taken = composition(found["support", "hpc"])["c"]
    return Table(
        name="cost-audit",
        kind="replication",
        columns=["budget", "policy", "accepted", "selected c", "relative energy error", "cost"],
        rows=[
            [BUDGETS[cost], policy, len(result.history), composition(result)["c"], result.error, result.work]
            for (cost, policy), result in found.items()
        ],
        claims=[
            size_claim("hpc gains for equal coefficients", 4.7, gains["coefficients"]),
            size_claim("and for equal records", 3.5, gains["records"]),
            Claim(
                "for equal support no packet is selected",
                "0",
                f"{taken}, for a reduction of {gains['support']:.1f}%",
                taken == 0,
                "a packet gains more here than the slabs that it costs",
            ),
            Claim(
                "the assembled Gram matrix gives the same errors",
                "to machine precision",
                f"within {defect:.0e}",
                defect < 1e-12,
            ),
        ],
        from_paper=FROM_PAPER,
        chosen=CHOSEN
        | {
            "budgets": f"{budgets}, at which hp accepts as many as in the paper",
            "record": "2 numbers on a slab, and 3 for a packet",
        },
    )


def _by_gram(medium: Vortex, policy: str) -> float:
    """The error from the dense normal equations, built from Firedrake's matrices on one rank."""
    model = replace(medium, comm=fd.COMM_SELF)
    mass, *generators = (as_scipy(fd.assemble(form).petscmat) for form in (model.mass, *model.generators))
    size, rate = mass.shape[0], mass / model.step
    scheme = scipy.sparse.block_diag([rate - generator / 2 for generator in generators]).toarray()
    scheme[size:, :-size] -= scipy.sparse.block_diag([rate + generator / 2 for generator in generators[1:]]).toarray()
    load = np.pad((rate + generators[0] / 2) @ model.initial.dat.data_ro, (0, len(scheme) - size))
    tests = np.kron(np.eye(model.steps), np.linalg.inv(rate.toarray())) @ scheme
    candidates = [Functions(family.functions(model.problem)) for family in families(model, policy)]
    problem, first = sr.Problem.from_matrix(tests.T @ scheme), start(model)
    return greedy(problem, tests.T @ load, candidates, first.shape[1] + DIRECTIONS, incumbent=first).error


def _physical(context: Context, medium: Vortex) -> Table:
    rows: list[list[Cell]] = []
    reductions = []
    for cells, steps in context.track([(medium.cells, medium.steps)] if context.quick else GRIDS, "grid"):
        model = replace(medium, cells=cells, steps=steps)
        exact = model.midpoint_states()
        errors = np.array([model.errors(exact, states(model, select(model, policy))) for policy in ("hp", "hpc")])
        rows.append([f"{cells}^2/{steps}", *errors.T.ravel()])
        reductions.append(_reduction(*errors))
    norms, papers = ("space-time L2", "terminal L2", "H1 seminorm"), (19.4, 20.6, 11.9)
    return Table(
        name="physical-audit",
        kind="replication",
        columns=["grid/time", *(f"{norm}, {policy}" for norm in norms for policy in ("hp", "hpc"))],
        rows=rows,
        claims=[
            count_claim(
                "hpc beats hp in every norm, on every grid",
                "9/9",
                {
                    f"{row[0]}, {norm}": gain > 0
                    for row, gains in zip(rows, reductions, strict=True)
                    for norm, gain in zip(norms, gains, strict=True)
                },
            ),
            *(
                size_claim(f"the reduction in {norm}", *pair)
                for norm, *pair in zip(norms, papers, np.median(reductions, axis=0), strict=True)
            ),
        ],
        from_paper={"directions": DIRECTIONS, "grids": GRIDS},
        chosen=CHOSEN | {"reference": "the same scheme, step by step in Firedrake"},
    )
