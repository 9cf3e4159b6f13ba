"""Twelve Helmholtz families of loads: selection by expected gain, and the speed of the online solve."""

from collections.abc import Callable
from itertools import product

import firedrake as fd
import numpy as np
import scipy.sparse.linalg
from numpy.typing import NDArray

import srfire as sr

from ..benchmarks.baselines import Backsolves
from ..harness.claims import at_least, count_claim
from ..harness.context import Context, Outcome, Purpose, Table, require
from ..harness.timing import median_seconds
from ..models.matrices import as_scipy
from ..models.runs import greedy
from ..models.waves import MEDIA, Helmholtz2D
from . import competition
from .competition import ANGLES, DEFLATED, WAVENUMBERS, modes, waves

TRAINING, HELD_OUT, TIMED = 32, 24, 256
MIXED, POLYNOMIAL, WAVES, RAW = "polynomials and waves", "polynomials", "waves", "both, in the raw geometry"
OURS = "srfire solve_many"


def run(context: Context) -> Outcome:
    dim, cases = competition.budget(context), {}
    operators = list(product(WAVENUMBERS, MEDIA))[: 1 if context.quick else None]
    for number, (wavenumber, medium) in enumerate(context.track(operators, "Helmholtz, operator")):
        model = competition.helmholtz(context, wavenumber, medium)
        stable, raw = map(model.problem, (sr.geometry.Deflation(DEFLATED, model.norm), sr.geometry.RawResidual()))
        both = [modes(), waves(model)]
        rules = {MIXED: (stable, both), POLYNOMIAL: (stable, both[:1]), WAVES: (stable, both[1:]), RAW: (raw, both)}
        for index, angle in enumerate(ANGLES):
            training, held_out = (
                model.random_beams(count, context.random(purpose, number, index), angle)
                for count, purpose in ((TRAINING, Purpose.TRAINING), (HELD_OUT, Purpose.AUDIT))
            )
            spaces = {
                rule: greedy(p, training, pool, dim, seed=context.seed).space for rule, (p, pool) in rules.items()
            }
            exact = model.reference.solve_many(held_out)
            cases[f"k = {wavenumber}, {medium}, angle {angle}"] = {
                rule: float(model.reference.errors(exact, space.solve_many(held_out).array).mean())
                for rule, space in spaces.items()
            }
    seconds = _online_seconds(context, model, spaces[MIXED])
    fastest = min(set(seconds) - {OURS}, key=seconds.__getitem__)
    table = Table(
        name="helmholtz-covariance",
        kind="replication",
        columns=["directions or solver", "mean held-out error", "online (ms a load)"],
        rows=[
            *([rule, float(np.mean([case[rule] for case in cases.values()])), None] for rule in rules),
            *([name, None, 1e3 * value] for name, value in seconds.items()),
        ],
        claims=[
            *(
                count_claim(
                    f"the mix beats {rule}",
                    f"{wins}/12",
                    {n: c[MIXED] < c[rule] for n, c in cases.items()},
                    wins * len(cases) // 12,
                )
                for rule, wins in ((POLYNOMIAL, 10), (WAVES, 12), (RAW, 12))
            ),
            at_least(f"online speed over the fastest backsolve, {fastest}", seconds[fastest] / seconds[OURS], 3),
        ],
        from_paper={"cases": len(cases), "deflated modes": DEFLATED, "its online solve": "2.5 to 4.1 times slower"},
        chosen=competition.CHOSEN
        | {
            "directions": dim,
            "loads": f"{TRAINING} training and {HELD_OUT} held-out, within 0.1 of the source and 0.3 of the angle",
            "online": f"{TIMED} loads of the last case, with field and bound; the backsolves use the real matrix",
        },
    )
    return Outcome([table])


def _online_seconds(context: Context, model: Helmholtz2D, space: sr.Space) -> dict[str, float]:
    loads = model.random_beams(TIMED, context.random(Purpose.CONTROL), ANGLES[-1])
    bc = fd.DirichletBC(model.space, 0, "on_boundary")
    loads[bc.nodes[bc.nodes < len(loads)]] = 0
    # The operator is real, so the cheapest full solve takes a load's two parts as two columns.
    matrix, parts = (
        fd.assemble(model.real_form, bcs=bc).petscmat,
        np.asfortranarray(np.hstack([loads.real, loads.imag])),
    )
    full = Backsolves(matrix)
    jobs: dict[str, Callable[[], NDArray | sr.Batch]] = {
        OURS: lambda: space.solve_many(loads),
        "MUMPS, one by one": lambda: full.one_by_one(parts),
        "MUMPS, in blocks": lambda: full.in_blocks(parts),
    }
    if context.comm.size == 1:
        factors = scipy.sparse.linalg.splu(as_scipy(matrix).tocsc(), permc_spec="MMD_AT_PLUS_A")
        jobs["SuperLU, in a block"] = lambda: factors.solve(parts)
    exact = model.reference.solve_many(loads[:, :1])[:, 0].real
    for name, job in jobs.items():
        solutions = job()
        if isinstance(solutions, np.ndarray):
            require(np.allclose(solutions[:, 0], exact, atol=1e-12), f"{name} solves the same problem")
    return {
        name: total / TIMED
        for name, total in median_seconds(context, jobs, 1 if context.quick else 9, "Online").items()
    }
