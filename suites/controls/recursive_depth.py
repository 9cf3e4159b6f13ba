"""A solution built on a tent map composed some times with itself: find that depth, and count what it saves."""

from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import Discovered, Modes

from ..harness.claims import count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table, require
from ..models.reference import Reference, positions, with_values
from ..models.runs import greedy

CELLS, DIFFUSION, START, DIRECTIONS, DEEPEST, LOADS = 2048, 1e-4, 4, 6, 6, 3
COUNTS, POOL, MISMATCH = (6, 12, 24, 48, 96, 192), 512, 0.25


def tent(h: Any) -> Any:
    return 1 - abs(2 * h - 1)


def run(context: Context) -> Outcome:
    cells, deepest, counts, pool = (128, 2, COUNTS[:2], 32) if context.quick else (CELLS, DEEPEST, COUNTS, POOL)
    space = fd.FunctionSpace(fd.UnitIntervalMesh(cells, comm=context.comm), "CG", 1)
    u, v, bc = fd.TrialFunction(space), fd.TestFunction(space), fd.DirichletBC(space, 0, "on_boundary")
    family = Discovered(
        lambda h: [fd.sin(k * np.pi * h) for k in range(1, DIRECTIONS + 1)],
        maps=[lambda x: tent(x[0]), *[tent] * (deepest - 1)],
    )
    x = folded = positions(space).ravel()
    rows: list[list[Cell]] = []
    right, matches = {}, []
    for depth in context.track(range(1, deepest), "depth"):
        folded = tent(folded)
        form = (DIFFUSION * fd.dot(fd.grad(u), fd.grad(v)) + with_values(space, 1 + 4 * folded) * u * v) * fd.dx
        problem, reference = sr.Problem(form, bc, mat_type="aij"), Reference(form, bc)
        start = sr.Space(problem, Modes(START).functions(problem), guarantee="exact")
        sines = [sr.Space(problem, Modes(START + count).functions(problem), guarantee="exact") for count in counts]
        found = []
        for number in range(1 if context.quick else LOADS):
            exact = _solution(x, folded, context.random(Purpose.FIELD, number))
            exact[problem.constraints.rows] = 0
            load = problem.operator.apply(exact)
            discovery = sr.discover(start, family, load)
            enlarged = sr.Space(problem, start.functions() + discovery.functions)
            before, after, *plain = (
                reference.errors(exact, each.solve_many(load).array)[0] for each in (start, enlarged, *sines)
            )
            require(abs(before**2 - after**2 - discovery.gain) < 1e-9, "predicted gain equals realised decrease")
            chosen = greedy(problem, load, [Modes(pool)], START + counts[-1], incumbent=start, guarantee="exact")
            needed = (
                _first(counts, plain, after),
                _first(range(1, counts[-1] + 1), [c.residual for c in chosen.history], after),
            )
            found.append((discovery.depth, after / before, *needed))
            right[f"depth {depth}, load {number}"] = discovery.depth == depth
        depths, ratios, *needs = zip(*found, strict=True)
        medians = np.median(needs, axis=1)
        matches.append(medians)
        rows.append([depth, ",".join(map(str, depths)), np.mean(ratios), *(_text(m, counts[-1]) for m in medians)])
    in_order, picked = np.transpose(matches)
    table = Table(
        name="main-recursive-depth",
        kind="replication",
        columns=[
            "true depth",
            "selected depths",
            "mean error ratio",
            "median p-directions to match",
            "if chosen greedily",
        ],
        rows=rows,
        claims=[
            count_claim("the quotient gain selects the true depth", "15/15", right),
            *(
                Claim(
                    f"the sines that match it, {how}, grow at least eightfold with the depth",
                    "6 to more than 192",
                    f"{_text(needs[0], counts[-1])} to {_text(needs[-1], counts[-1])}",
                    bool(min(needs[-1], counts[-1]) >= 8 * needs[0]),
                    "a folded function has few large sine coefficients",
                )
                for how, needs in (("taken in order", in_order), ("chosen greedily", picked))
            ),
        ],
        from_paper={"directions": DIRECTIONS, "depths tried": DEEPEST, "loads": LOADS, "counts": COUNTS},
        chosen={
            "operator": f"-{DIFFUSION} u'' + (1 + 4 T^d) u, by P1 on {CELLS} cells, with {START} sines at the start",
            "block": "sin(k pi T^d(x))",
            "solution": f"those sines with random weights of size 1 / k^2, and {MISMATCH} of a chirp and of a bump",
            "greedy sines": f"from the first {POOL}; this control is not in the paper",
        },
    )
    return Outcome([table])


def _solution(x: NDArray, folded: NDArray, random: np.random.Generator) -> NDArray:
    orders = np.arange(1, DIRECTIONS + 1)
    weights = random.choice([-1, 1], DIRECTIONS) * random.uniform(0.5, 1.5, DIRECTIONS) / orders**2
    chirp = np.sin(np.pi * x) * np.sin(random.uniform(20, 40) * x**2)
    bump = np.exp(-(((x - random.uniform(0.2, 0.8)) / 0.03) ** 2))
    return (np.sin(np.pi * np.outer(folded, orders)) @ weights + MISMATCH * (chirp + bump))[:, None]


def _first(counts: Any, errors: list[float], goal: float) -> float:
    return next((count for count, error in zip(counts, errors, strict=False) if error <= goal), np.inf)


def _text(count: float, most: int) -> int | str:
    return int(count) if count <= most else f">{most}"
