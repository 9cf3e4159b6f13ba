"""3D Helmholtz in the adjoint sketch: spectral modes against operator responses, and the cost of each stage."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import Modes, Responses

from ..benchmarks.baselines import Backsolves
from ..harness.claims import at_least, count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table, require
from ..harness.timing import median_seconds
from ..models.waves import Model, helmholtz_3d
from .sketched import SKETCHES, offline_seconds

WAVENUMBER, WIDTH, REGION, MODES = 18, 0.08, (0.3, 0.7), 4
COUNTS = {Purpose.TRAINING: 32, Purpose.MARKING: 16, Purpose.AUDIT: 24}
DIMENSIONS, TIMED_DIMENSION, TIMED_TRAINING, TIMED_LOADS = (8, 12, 16, 24), 48, 64, 128
OURS, SINGLE, BLOCKED = "srfire solve_many", "backsolve, one by one", "backsolve, in blocks"


def run(context: Context) -> Outcome:
    cells, seeds, dimensions = (4, 1, DIMENSIONS[:1]) if context.quick else (19, 3, DIMENSIONS)
    model = helmholtz_3d(cells, 1, WAVENUMBER * cells / 19, context.comm, impedance=True)
    errors: dict[int, list[NDArray]] = {dim: [] for dim in dimensions}
    chosen_well = {}
    for number in context.track(range(seeds), "3D Helmholtz, seed"):
        training, marking, audit = (_loads(context, model, count, purpose, number) for purpose, count in COUNTS.items())
        problem = model.problem(sr.geometry.AdjointSketch(*SKETCHES, seed=seeds * context.seed + number))
        exact = model.reference.solve_many(audit)
        for dim in dimensions:
            spectral, adapted = (
                sr.refine(problem, training, 0, dim, [family], seed=context.seed, selection=policy).space
                for family, policy in ((Modes(MODES), sr.Greedy()), (Responses(), None))
            )
            batches = [space.solve_many(audit) for space in (spectral, adapted)]
            errors[dim].append(np.array([model.reference.errors(exact, batch.array) for batch in batches]))
            require(np.all(errors[dim][-1] <= [batch.errors for batch in batches]), "every bound is above its error")
            decision = sr.safe_transfer(spectral, adapted, marking, margin="plain")
            chosen_well[f"seed {number}, dimension {dim}"] = decision.accepted
    pooled = {dim: np.hstack(found) for dim, found in errors.items()}
    means = {dim: found.mean(axis=1) for dim, found in pooled.items()}
    worst = [100 * (1 - found[1].max() / found[0].max()) for found in pooled.values()]
    rows: list[list[Cell]] = [[dim, p, c, 100 * (1 - c / p), None, None] for dim, (p, c) in means.items()]
    seconds = _seconds(context, model)
    table = Table(
        name="helmholtz-3d-adjoint",
        kind="replication",
        columns=["dimension", "spectral-polynomial", "operator-adapted", "reduction (%)", "timed step", "time (ms)"],
        rows=rows + [[TIMED_DIMENSION, None, None, None, name, 1e3 * value] for name, value in seconds.items()],
        claims=[
            count_claim(
                "responses cut the mean error by a fifth or more",
                "4/4",
                {f"dimension {dim}": c < 0.8 * p for dim, (p, c) in means.items()},
            ),
            count_claim("the marking loads choose the responses, by the plain gate", "12/12", chosen_well),
            Claim(
                "the worst error falls too",
                "by 12.8% to 33.8%",
                f"by {min(worst):.1f}% to {max(worst):.1f}%",
                min(worst) > 0,
                "some audit load is far from every training load",
            ),
            at_least("online speed over a backsolve", seconds[SINGLE] / seconds[OURS], 10),
            at_least(
                "the same, read more strictly: over backsolves in blocks",
                seconds[BLOCKED] / seconds[OURS],
                10,
                why="the online solve is then bound by its complex products with the basis",
            ),
            at_least("offline speed of a warm cache", seconds["offline, cold"] / seconds["offline, warm"], 5),
        ],
        from_paper={
            "unknowns": model.space.dim(),
            "training, marking and audit loads": list(COUNTS.values()),
            "sketches": SKETCHES,
            "seeds": seeds,
        },
        chosen={
            "problem": f"P1 with an impedance condition and a Gaussian inclusion; k = {WAVENUMBER}",
            "loads": f"Gaussians of width {WIDTH}, centred uniformly in {REGION}^3",
            "spectral-polynomial": f"greedy among {MODES}^3 cosine modes, which leave an error near 1, as in the paper",
            "offline": f"from the form and {TIMED_TRAINING} assembled loads to a finished space",
            "online": f"a load, of {TIMED_LOADS}, with field and bound; backsolves use MUMPS on the real form",
        },
    )
    return Outcome([table])


def _loads(context: Context, model: Model, count: int, purpose: Purpose, number: int) -> NDArray:
    return model.sources(context.random(purpose, number).uniform(*REGION, (count, 3)), WIDTH)


def _seconds(context: Context, model: Model) -> dict[str, float]:
    training, loads = (_loads(context, model, count, Purpose.CONTROL, count) for count in (TIMED_TRAINING, TIMED_LOADS))
    repeats = 1 if context.quick else 3
    space, cold, warm = offline_seconds(context, model, training, TIMED_DIMENSION, repeats)
    seconds = {"offline, cold": cold, "offline, warm": warm}
    full = Backsolves(model.reference.matrix)
    pairs = np.asfortranarray(loads, complex).T.view(float).T  # each complex row as two real ones
    jobs: dict[str, Callable[[], object]] = {
        OURS: lambda: space.solve_many(loads),
        SINGLE: lambda: full.one_by_one(pairs),
        BLOCKED: lambda: full.in_blocks(pairs),
    }
    return seconds | {
        name: total / TIMED_LOADS for name, total in median_seconds(context, jobs, repeats, "Online").items()
    }
