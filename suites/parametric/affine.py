"""Affine problems from RBniCS, pyMOR and the classics: each model's bounds beside Firedrake's own solves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.stats
from mpi4py import MPI

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table, by_name
from ..harness.timing import median_seconds, timed
from ..models.affine import disc_in_a_block, elastic_blocks, smooth_blocks, thermal_blocks, thermal_fin, two_windows
from ..models.varying import Comparison, Queries, Varying, compare
from . import facies, figures, goals, optimization

FULL = {"held-out values": 20, "corners": 10, "fresh values": 2000, "training values": 1000}
QUICK = {"held-out values": 3, "corners": 2, "fresh values": 100, "training values": 100}
BETA, WIDER_BETA = scipy.stats.beta(75, 75, loc=1, scale=2), scipy.stats.beta(50, 50, loc=1, scale=2)
EFFECTIVITY = {True: 1.5, False: 4}  # the target for its median, by whether the terms have separate supports
LEAST_COVERED = 0.99


@dataclass(frozen=True)
class Row:
    """`cells` goes to `build`. A row without `quick_cells` is left out of the quick size, to spare its kernels."""

    name: str
    build: Callable[[int, MPI.Intracomm], Varying]
    cells: int
    tol: float = 1e-4
    quick_cells: int | None = None
    has_separate_supports: bool = True
    has_beta_law: bool = False


FOUR_BLOCKS, NINE_BLOCKS = partial(thermal_blocks, blocks=(2, 2)), partial(thermal_blocks, blocks=(3, 3))
ROWS = (
    Row("RBniCS 01, disc in a block", disc_in_a_block, 64, 1e-5),
    Row("RBniCS 02, elastic blocks", elastic_blocks, 36, 1e-2),
    Row("RBniCS 10, Beta law", partial(NINE_BLOCKS, low=1, high=3), 72, 1e-5, has_beta_law=True),
    Row("pyMOR 2 x 2 blocks", FOUR_BLOCKS, 100, quick_cells=8),
    Row("pyMOR 3 x 2 blocks, from 1e-4", partial(thermal_blocks, blocks=(3, 2), low=1e-4), 102),
    Row("pyMOR 3 x 3 blocks", NINE_BLOCKS, 102),
    Row("pyMOR optimization demo", two_windows, 72, quick_cells=12),
    Row("thermal fin", thermal_fin, 8, quick_cells=2),
    Row("smooth blocks, degree 1", partial(smooth_blocks, degree=1), 100, has_separate_supports=False),
    Row("smooth blocks, degree 2", partial(smooth_blocks, degree=2), 48, 1e-3, has_separate_supports=False),
    Row("2 x 2 blocks, contrast 1e6", partial(FOUR_BLOCKS, low=1e-6, log=True), 100, quick_cells=8),
    Row("2 x 2 blocks, coarse mesh", FOUR_BLOCKS, 16, 1e-12, quick_cells=8),
    Row("6 x 5 blocks, 30 parameters", partial(thermal_blocks, blocks=(6, 5)), 60, 1e-2),
)


def run(context: Context) -> Outcome:
    rows = [row for row in ROWS if row.quick_cells or not context.quick]
    studies = context.spread(_study, rows, "Affine problems, row")
    found = {row: cells for row, (cells, _) in zip(rows, studies, strict=True)}
    table = Table(
        name="parametric-affine",
        kind="benchmark",
        **by_name(list(found.values())),
        claims=[*_claims(found), *optimization.claims(context)],
        from_paper={},
        chosen=(QUICK if context.quick else FULL)
        | {
            "truth": "Firedrake's direct solve of the same forms, at the held-out values and at random corners",
            "errors": "relative, in the energy norm at each value; an effectivity is a bound over its error",
            "output bounds": "a false one fails the run; so does a false bound on a field",
            "fresh values": "these are only answered, in one batch, which gives the share covered and the query's time",
            "offline": "from the form: ParametricProblem and reduce with their defaults, once, with warm kernels",
            "RBniCS 01": "the disc is the polygon of the mesh's edges, where the tutorial has 32 sides",
            "RBniCS 10": "trained on Beta(50, 50), weighted to the law Beta(75, 75). Corners are far outside the law",
            "optimization": optimization.METHOD,
        },
    )
    comparisons = {row.name: comparison for row, (_, comparison) in zip(rows, studies, strict=True)}
    convergence = _convergence(context)
    return Outcome(
        [table, goals.table(context), facies.table(context)],
        {"parametric-affine": lambda: figures.bounds_and_errors(convergence, comparisons)},
    )


def _study(context: Context, row: Row) -> tuple[dict[str, Cell], Comparison]:
    size, number = QUICK if context.quick else FULL, ROWS.index(row)
    forms = row.build(row.quick_cells if context.quick and row.quick_cells else row.cells, context.comm)
    random = context.random(Purpose.AUDIT, number)
    held_out, fresh = (
        forms.draw(random, size["held-out values"], size["corners"]),
        forms.draw(random, size["fresh values"]),
    )
    training: int | Queries = size["training values"]
    weights = None
    if row.has_beta_law:
        samples = WIDER_BETA.rvs((training, 9), context.random(Purpose.TRAINING, number))
        training, weights = {"k": samples}, (BETA.pdf(samples) / WIDER_BETA.pdf(samples)).prod(axis=1)
        for values in held_out["k"][: size["held-out values"]], fresh["k"]:
            values[:] = BETA.rvs(values.shape, random)

    def reduce() -> tuple[int, sr.Reduction]:
        problem = forms.problem()
        return problem.terms, sr.reduce(problem, row.tol, training=training, weights=weights, seed=context.seed)

    if not context.quick:
        sr.reduce(forms.problem(), max_dim=1, training=1)  # compiles the kernels
    (terms, result), offline = timed(context, reduce)
    model = result.model
    (found,), covered = compare(forms, [model], held_out, row.name), model.solve_many(fresh).covered
    online = median_seconds(context, {"batch": lambda: model.solve_many(fresh)}, 3, "Online, round")["batch"]
    with np.errstate(divide="ignore"):  # an output may be right to the last digit
        of_outputs = found.output_bounds / found.misses
    return {
        "problem": row.name,
        "unknowns": forms.space.dim(),
        "terms": terms,
        "tol": f"{row.tol:.0e}",
        "status": str(result.status),
        "dim": model.dim,
        "look-ahead": model.look_ahead,
        "largest error": float(found.errors.max()),
        "least effectivity": float(found.effectivities.min()),
        "median effectivity": float(np.median(found.effectivities)),
        "true output bounds": f"{(of_outputs >= 1).sum()}/{of_outputs.size}" if forms.outputs else None,
        "their least effectivity": float(of_outputs.min()) if forms.outputs else None,
        "fresh values covered (%)": 100 * float(covered.mean()),
        "offline (s)": offline,
        "a query (µs)": 1e6 * online / len(covered),
    }, found


def _claims(found: dict[Row, dict]) -> list[Claim]:
    claims = []
    for is_separate, target in EFFECTIVITY.items():
        medians = {r.name: c["median effectivity"] for r, c in found.items() if r.has_separate_supports == is_separate}
        if medians:
            claims.append(
                count_claim(
                    f"the median effectivity is at most {target} where terms "
                    + ("have separate supports" if is_separate else "overlap"),
                    "every row",
                    {f"{name} ({median:.3g})": median <= target for name, median in medians.items()},
                )
            )
    converged = {row.name: cells["status"] == "converged" for row, cells in found.items()}
    covered = {row.name: cells["fresh values covered (%)"] >= 100 * LEAST_COVERED for row, cells in found.items()}
    return [
        *claims,
        count_claim("the reduction converges", "every row", converged),
        count_claim(f"at least {LEAST_COVERED:.0%} of the fresh values are covered", "every row", covered),
    ]


def _convergence(context: Context) -> dict[int, Comparison]:
    """The thermal fin's models for a run of tolerances, by their dimension."""
    size, forms = QUICK if context.quick else FULL, thermal_fin(2 if context.quick else 8, context.comm)
    problem, digits = forms.problem(), (1, 2) if context.quick else range(1, 9)
    models = [sr.reduce(problem, 10.0**-n, training=size["training values"], seed=context.seed).model for n in digits]
    queries = forms.draw(context.random(Purpose.AUDIT, len(ROWS)), size["held-out values"], size["corners"])
    return {m.dim: found for m, found in zip(models, compare(forms, models, queries, "thermal fin"), strict=True)}
