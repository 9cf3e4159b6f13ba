"""The flow's label from the velocity alone, on four fields, and what its error does to the solution."""

import itertools
from collections import defaultdict
from functools import partial

import numpy as np

import srfire as sr

from ..harness.claims import count_claim, ratio_claim
from ..harness.context import Cell, Claim, Context, Outcome, Table
from ..models import supg
from . import figures, policies
from .policies import Terminal, audited, errors, select, triangles, wins

POLICIES, DIFFUSIONS = ("h", "hp", "hc", "hpc"), (0.01, 0.005)
LABELS, TOLERANCES = (31, 61, 121, 241), (1e-3, 1e-5, 1e-7)
SWEPT, RESOLVED = "variable horizontal speed", 1e-10


def run(context: Context) -> Outcome:
    space, ends = supg.reference_space(context), defaultdict[str, dict[str, Terminal]](dict)
    fields, labels = ([SWEPT], (9, 17)) if context.quick else (list(supg.FIELDS), LABELS)
    cases = list(itertools.product(DIFFUSIONS, supg.HEIGHTS))[: 1 if context.quick else None]
    for field in context.track(fields, "field"):
        models = {diffusion: supg.Supg(space, diffusion, field) for diffusion, _ in cases}
        (label,) = sr.flows.characteristics(space, models[DIFFUSIONS[0]].velocity, labels[-1]).labels
        for (diffusion, height), name in itertools.product(cases, POLICIES):
            model = models[diffusion]
            load = model.plumes([height])
            result = select(context, model, load, name, model.profiles(label))
            ends[name][f"{field}, diffusion {diffusion}, source {height}"] = audited(model, load, result)

    table_of = np.array([errors(ends[name]) for name in POLICIES]).reshape(len(POLICIES), len(fields), -1)
    rows: list[list[Cell]] = [[field, *np.median(table_of[:, i], axis=1)] for i, field in enumerate(fields)]
    rows.append([f"all {table_of[0].size} cases", *np.median(table_of, axis=(1, 2))])
    rows.append(["median triangles", *(np.median([triangles(e.result) for e in ends[name].values()]) for name in ends)])
    rows.append(["median stability", *(np.median([end.stability for end in ends[name].values()]) for name in ends)])
    ratios = (table_of[2:].min(axis=0) / table_of[:2].min(axis=0)).ravel()
    coordinate, solution, estimates = _sweep(context, supg.Supg(space, DIFFUSIONS[-1], SWEPT), labels)
    tight = coordinate[min(coordinate)]
    order = -np.polyfit(np.log(np.subtract(labels, 1)), np.log(tight), 1)[0]
    spread = np.ptp(solution[min(solution)]) / solution[min(solution)][-1]
    finest = {tol: sweep[-1] for tol, sweep in coordinate.items()}
    table = Table(
        name="automatic-characteristics",
        kind="replication",
        columns=["velocity field", *POLICIES],
        rows=rows,
        claims=[
            count_claim(
                "the better of hc and hpc beats that of h and hp",
                "16/16",
                dict(zip(ends["h"], ratios < 1, strict=True)),
            ),
            ratio_claim("by a median ratio of", 0.567, float(np.median(ratios))),
            wins(ends, "hc", ["h"], "16/16"),
            wins(ends, "hpc", ["h", "hp"], "16/16"),
            Claim(
                "target: the coordinate's error is of second order in the labels",
                "1.22e-3, 3.11e-4, 7.48e-5, 1.79e-5",
                f"{', '.join(f'{error:.2e}' for error in tight)}: order {order:.2f}",
                bool(1.8 <= order <= 2.2),
            ),
            Claim(
                f"with {labels[-1]} labels the coordinate's error follows the tolerance, down to the labels' own",
                "2.35e-3 at 1e-3, 2.71e-5 at 1e-5, 1.79e-5 at 1e-7",
                ", ".join(f"{error:.2e} at {tol:g}" for tol, error in finest.items()),
                _follows_tolerance(finest),
                "a tighter tolerance is worse, or the error is over 3 tolerances above the labels' own",
            ),
            Claim(
                "over that sweep the solution's error changes by less than 1%",
                ".04970 to .04967",
                ", ".join(f"{error:.5f}" for error in solution[min(solution)]),
                bool(spread < 0.01),
                "greedy selection takes another path",
            ),
            Claim(
                "the library's estimate of the coordinate's error is within a factor of 3",
                "not in the paper",
                f"{min(estimates):.2f} to {max(estimates):.2f} times the error",
                1 / 3 <= min(estimates) <= max(estimates) <= 3,
                "its sample misses the worst node",
            ),
        ],
        from_paper=policies.FROM_PAPER | {"labels": LABELS, "tolerances": TOLERANCES},
        chosen=supg.CHOSEN
        | policies.CHOSEN
        | {
            "fields": "b = (1 + w0 cos 2 pi y, 0.55 sin 2 pi x (1 + w1 sin 2 pi y) + w2 sin 6 pi x), "
            f"with w = {supg.FIELDS}",
            "cases": f"diffusions {DIFFUSIONS} and source heights {supg.HEIGHTS}",
            "the sweep's reference": f"every node traced back, with tolerance {RESOLVED}",
        },
    )
    return Outcome(
        [table], {"characteristic-error-decomposition": partial(figures.decomposition, labels, coordinate, solution)}
    )


def _follows_tolerance(errors: dict[float, float]) -> bool:
    """From the loosest tolerance to the tightest, whose error is that of the interpolation between the labels."""
    falls = all(tighter <= 1.05 * looser for looser, tighter in itertools.pairwise(errors.values()))
    return falls and all(error <= errors[min(errors)] + 3 * tol for tol, error in errors.items())


def _sweep(context: Context, model: supg.Supg, labels: tuple[int, ...]) -> tuple[dict, dict, list[float]]:
    """The errors of the coordinate and of the solution for each tolerance, and the estimates over the former."""
    trace = partial(sr.flows.characteristics, model.space, model.velocity)
    exact, load = trace(None, tol=1e-6 if context.quick else RESOLVED).labels[0], model.plumes(supg.HEIGHTS[-1:])
    coordinate, solution, estimates = defaultdict(list), defaultdict(list), []
    for tol, count in context.track(
        list(itertools.product(TOLERANCES[: 1 if context.quick else None], labels)), "sweep"
    ):
        found = trace(count, tol=tol)
        error = max(context.comm.allgather(np.abs(found.labels[0].dat.data_ro - exact.dat.data_ro).max()))
        result = select(context, model, load, "hpc", model.profiles(found.labels))
        coordinate[tol].append(error)
        solution[tol].append(model.error(result.space, load))
        estimates.append(found.error / error)
    return coordinate, solution, estimates
