"""Thermal blocks with varying conductivities: reducing against pyMOR, and answering against it and full solves."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import at_least, at_most
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table, by_name, require
from ..harness.timing import median_seconds, timed
from ..models.affine import thermal_blocks
from ..models.reference import Reference, positions, values_of, with_values
from ..models.varying import Queries, Varying, compare, one_by_one
from .greedy import PymorBlocks, query


class Case(NamedTuple):
    """The last three are the targets for srfire's speed."""

    blocks: tuple[int, int]
    cells: int
    offline_over_pymor: float
    batch_over_pymor: float
    batch_over_firedrake: float


class Accuracy(NamedTuple):
    """The largest relative energy error, and the median effectivity in the norm of the method's own bound."""

    error: float
    effectivity: float


CASES = (Case((2, 2), 180, 20, 25, 2000), Case((3, 3), 102, 50, 10, 500))
FULL = {"tol": 1e-4, "training values": 1000, "batch": 5000, "held-out values": 20, "corners": 10, "repeats": 5}
QUICK = {"tol": 1e-1, "training values": 20, "batch": 20, "held-out values": 2, "corners": 1, "repeats": 1}
SINGLY, FULL_SOLVES = 300, 3  # queries that are timed where a method takes them one by one
FINER, SAME_TIME, SAME_DIMENSION = 4, 1.2, 1.1

OURS, SINGLE, FINE = "srfire", "srfire, one by one", f"srfire, mesh {FINER**2} times finer"
PYMOR, TUNED, FIREDRAKE = "pyMOR", "pyMOR with CHOLMOD", "reused LinearVariationalSolver"


def run(context: Context) -> Outcome:
    cases = [CASES[0]._replace(cells=6)] if context.quick else CASES
    studies = [_study(context, case) for case in context.track(cases, "Thermal blocks, case")]
    table = Table(
        name="bench-parametric",
        kind="benchmark",
        **by_name([row for rows, _ in studies for row in rows]),
        claims=[claim for _, claims in studies for claim in claims],
        from_paper={},
        chosen=(QUICK if context.quick else FULL)
        | {
            "problem": "pyMOR's thermal blocks, in [0.1, 1]. Each library assembles it, and their solutions must agree",
            "srfire offline": "ParametricProblem and reduce with their defaults: assembly and corners included",
            "pyMOR offline": "CoerciveRBReductor and rb_greedy from assembled matrices, timed once",
            "tol": "srfire's bounds each relative energy error. pyMOR's rtol is relative to its largest first estimate",
            "a query": "the coefficients, the output and a bound on each; pyMOR has no batches, and parsing is free",
            "the full solve": "assembly, factorization and solve with Firedrake's defaults, and no output",
            "largest error": "relative, in energy, at the held-out values and random corners",
            "effectivity": "in the norm of each bound: the energy for srfire, and the H1 seminorm for pyMOR",
            "the finer mesh": f"{FINER} times as many cells a side, reduced once",
        },
    )
    return Outcome([table])


def _study(context: Context, case: Case) -> tuple[list[dict[str, Cell]], list[Claim]]:
    size: dict[str, Any] = QUICK if context.quick else FULL
    title, pymor = "{} x {}".format(*case.blocks), PymorBlocks(case.cells, case.blocks)
    forms, finer = (thermal_blocks(cells, context.comm, case.blocks) for cells in (case.cells, FINER * case.cells))
    training = pymor.parse(forms.draw(context.random(Purpose.TRAINING), size["training values"])["k"])
    random = context.random(Purpose.AUDIT)
    held_out, batch = forms.draw(random, size["held-out values"], size["corners"]), forms.draw(random, size["batch"])

    def reduce(forms: Varying) -> sr.ParametricModel:
        return sr.reduce(forms.problem(), size["tol"], training=size["training values"], seed=context.seed).model

    models, rivals = {OURS: reduce(forms)}, {}
    offline = median_seconds(context, {OURS: partial(reduce, forms)}, size["repeats"], "Offline, round")
    for name, full in {PYMOR: pymor.full, TUNED: pymor.with_cholmod()}.items():
        rivals[name], offline[name] = timed(context, partial(pymor.greedy, full, training, size["tol"]))
    models[FINE], offline[FINE] = timed(context, partial(reduce, finer))
    online = _online_seconds(context, forms, models, partial(query, rivals[PYMOR][0]), pymor, batch, size["repeats"])

    (ours,) = compare(forms, [models[OURS]], held_out, title)
    accuracy = {OURS: Accuracy(float(ours.errors.max()), float(np.median(ours.effectivities)))}
    accuracy |= _pymor_accuracy(forms, pymor, rivals, held_out)
    dims = {name: model.dim for name, model in models.items()} | {name: rom.order for name, (rom, _) in rivals.items()}
    wholes = {name: model.dim + model.look_ahead for name, model in models.items()}

    def over_pymor(dimension: int | None) -> float | None:
        return None if dimension is None else dimension / dims[PYMOR]

    rows: list[dict[str, Cell]] = [
        {
            "blocks": title,
            "method": name,
            "unknowns": (finer if name == FINE else forms).space.dim(),
            "offline (s)": offline.get(name),
            "over srfire's": offline[name] / offline[OURS] if name in offline else None,
            "a query (µs)": 1e6 * online[name] if name in online else None,
            "over srfire's in a batch": online[name] / online[OURS] if name in online else None,
            "dim": dims.get(name),
            "dim over pyMOR's": over_pymor(dims.get(name)),
            "dim + look-ahead": wholes.get(name),
            "that over pyMOR's dim": over_pymor(wholes.get(name)),
            "largest error": accuracy[name].error if name in accuracy else None,
            "median effectivity": accuracy[name].effectivity if name in accuracy else None,
        }
        for name in (OURS, SINGLE, FINE, PYMOR, TUNED, FIREDRAKE)
    ]
    return rows, [
        at_least(f"{title}: offline speed over pyMOR", offline[PYMOR] / offline[OURS], case.offline_over_pymor),
        at_least(f"{title}: a batch's speed over pyMOR", online[PYMOR] / online[OURS], case.batch_over_pymor),
        at_least(f"{title}: the same over Firedrake", online[FIREDRAKE] / online[OURS], case.batch_over_firedrake),
        at_most(f"{title}: dimension over pyMOR's", dims[OURS] / dims[PYMOR], SAME_DIMENSION),
        at_least(f"{title}: a single query's speed over pyMOR", online[PYMOR] / online[SINGLE], 1),
        at_most(f"{title}: a query's time on the finer mesh, over this one's", online[FINE] / online[OURS], SAME_TIME),
    ]


def _online_seconds(
    context: Context,
    forms: Varying,
    models: dict[str, sr.ParametricModel],
    ask_pymor: Callable[[Any], object],
    pymor: PymorBlocks,
    batch: Queries,
    repeats: int,
) -> dict[str, float]:
    """For one query."""
    singles, parsed = list(one_by_one(batch))[:SINGLY], pymor.parse(batch["k"][:SINGLY])
    full = forms.reused_solver()

    def solve_in_full() -> None:
        for values in singles[:FULL_SOLVES]:
            full(values)

    jobs: dict[str, Callable[[], object]] = {name: partial(model.solve_many, batch) for name, model in models.items()}
    jobs[SINGLE] = lambda: [models[OURS].solve(values) for values in singles]
    jobs |= {PYMOR: lambda: [ask_pymor(mu) for mu in parsed], FIREDRAKE: solve_in_full}
    counts = dict.fromkeys(models, len(batch["k"])) | {SINGLE: len(singles), PYMOR: len(parsed), FIREDRAKE: FULL_SOLVES}
    for job in jobs.values():
        job()
    return {name: time / counts[name] for name, time in median_seconds(context, jobs, repeats, "Online, round").items()}


def _pymor_accuracy(
    forms: Varying, pymor: PymorBlocks, rivals: dict[str, tuple[Any, Any]], held_out: Queries
) -> dict[str, Accuracy]:
    order, (test, trial) = pymor.order_of(positions(forms.space)), forms.a.arguments()
    seminorm = Reference(fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx, forms.bc)
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in rivals}
    for number, (values, mu) in enumerate(zip(one_by_one(held_out), pymor.parse(held_out["k"]), strict=True)):
        full = forms.full(values)
        if number == 0:
            distance = full.error_of(with_values(forms.space, pymor.full.solve(mu).to_numpy()[order, 0]))
            require(distance < 1e-9, "pyMOR and Firedrake solve the same discrete problem")
        for name, (reduced, reductor) in rivals.items():
            answer = query(reduced, mu)
            field: NDArray = reductor.reconstruct(answer["solution"]).to_numpy()[order]
            miss = values_of(full.u)[:, None] - field
            effectivity = answer["solution_error_estimate"].item() / seminorm.products(miss, miss).item() ** 0.5
            found[name].append((full.error_of(with_values(forms.space, field[:, 0])), effectivity))
    return {
        name: Accuracy(max(error for error, _ in pairs), float(np.median([effectivity for _, effectivity in pairs])))
        for name, pairs in found.items()
    }
