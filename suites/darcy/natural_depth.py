"""How deep a dyadic harmonic coordinate must be on lognormal fields in one dimension, and what it then saves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import Bubbles, HarmonicModes, Hats

from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table
from ..harness.timing import median_seconds
from ..models.fields import multiscale_line
from ..models.line import DarcyLine
from ..models.reference import positions
from ..models.runs import greedy

FIELDS, CELLS, CONTRAST, START_CELLS, DIRECTIONS, SHARE = 8, 1024, 10, 5, 6, 0.99
TRAINING, HELD_OUT, WELL_WIDTH, REUSES = 8, 3, 0.05, 10_000
SIZES = np.unique(np.round(2 ** np.arange(3, 9.1, 0.25)).astype(int))
METHODS = ("composed, at the selected depth", "polynomials", "residual-marked hats", "exact harmonic coordinate")
CONTROLS = ("error-matched polynomials", "error-matched uniform h")


@dataclass(frozen=True)
class Field:
    """Each method's held-out error ratios, dimension, stored numbers and seconds for all the reuses."""

    depth: int
    ratios: dict[str, NDArray]
    dims: dict[str, int]
    stored: dict[str, int]
    seconds: dict[str, float]


def run(context: Context) -> Outcome:
    fields = context.spread(_study, range(1 if context.quick else FIELDS), "field")
    ratios = {name: float(np.mean([field.ratios[name] for field in fields])) for name in fields[0].ratios}
    rows: list[list[Cell]] = []
    for name, ratio in ratios.items():
        sizes = [[f.dims[name], f.stored.get(name, np.nan), f.seconds.get(name, np.nan)] for f in fields]
        rows.append([name, ratio, *(None if np.isnan(mean) else mean for mean in np.mean(sizes, axis=0))])
    composed, polynomials, hats, exact = (ratios[name] for name in METHODS)
    depths, ours = sorted(field.depth for field in fields), METHODS[0]

    def saving(claim: str, paper: str, measure: Callable[[Field], dict], least: float, reason: str) -> Claim:
        factors = [np.mean([measure(field)[name] / measure(field)[ours] for field in fields]) for name in CONTROLS]
        return Claim(claim, paper, " and ".join(f"{f:.3g}" for f in factors), bool(min(factors) >= least), reason)

    table = Table(
        name="natural-darcy-depth",
        kind="replication",
        columns=["space", "held-out error ratio", "dimension", "stored numbers", "seconds for 10,000 loads"],
        rows=rows,
        claims=[
            Claim(
                "the depth is 7 or 8",
                "7 for seven fields, 8 for one",
                ", ".join(map(str, depths)),
                set(depths) <= {7, 8},
                "it follows the fields' finest scale, which the paper does not state",
            ),
            Claim(
                "composed functions beat polynomials, and those beat hats",
                ".308, .609, .878",
                f"{composed:.3f}, {polynomials:.3f}, {hats:.3f}",
                composed < polynomials < hats,
                "the order differs",
            ),
            Claim(
                "they are within 10% of the exact coordinate",
                ".308, .295",
                f"{composed:.3f}, {exact:.3f}",
                composed <= 1.1 * exact,
                "the last 1% of the gain is much of the error that is left",
            ),
            saving(
                "the controls need at least 3 times the coefficients",
                "6.6 and 11.1",
                lambda field: field.dims,
                3,
                "the saving is smaller on these fields",
            ),
            saving(
                "and at least 6 times the stored numbers",
                "12 and 35",
                lambda field: field.stored,
                6,
                "the coordinate has hundreds of values, and uniform h is tridiagonal",
            ),
            saving(
                "and more time for 10,000 loads",
                "1.09 and 1.49",
                lambda field: field.seconds,
                1,
                "the search costs more than all the solves, which mostly write fields",
            ),
        ],
        from_paper={"fields": FIELDS, "directions": DIRECTIONS, "share of the best gain": SHARE, "held-out pairs": 24},
        chosen={
            "fields": f"{CELLS} cells, contrast {CONTRAST} (set by the polynomials' error), correlation lengths "
            "1/8, 1/32 and 1/128",
            "loads": f"well pairs of width {WELL_WIDTH} at random places; {TRAINING} of them train",
            "start": f"the hats of {START_CELLS} cells; a ratio is of the energy error to the start's",
            "composed": "the first sines of the coordinate",
            "polynomials and hats": "chosen greedily for the training loads",
            "error-matched": "the smallest, in steps of a fifth, with no larger held-out error",
            "stored numbers": "the reduced matrix, dense or tridiagonal, and the coordinate's values",
            "seconds": "the search for the depth, building the space, and solving with fields and bounds",
        },
    )
    return Outcome([table])


def _study(context: Context, number: int) -> Field:
    cells = 64 if context.quick else CELLS
    model = DarcyLine(multiscale_line(cells, CONTRAST, context.random(Purpose.FIELD, number)), context.comm)
    problem, x = model.problem, positions(model.problem.function_space).reshape(-1, 1)
    training, held_out, reused = (
        model.well_pairs(context.random(purpose, number).uniform(0.1, 0.9, (2, count, 1)), WELL_WIDTH)
        for purpose, count in (
            (Purpose.TRAINING, TRAINING),
            (Purpose.AUDIT, HELD_OUT),
            (Purpose.CONTROL, 10 if context.quick else REUSES),
        )
    )

    def uniform(count: int) -> NDArray:
        return np.maximum(1 - np.abs(x * (count + 1) - np.arange(1, count + 1)), 0)

    start = sr.Space(problem, uniform(START_CELLS - 1))
    exact = model.reference.solve_many(held_out)

    def errors(space: sr.Space) -> NDArray:
        return model.reference.errors(exact, space.solve_many(held_out).array)

    def with_sines(depth: int | None) -> NDArray:
        return np.hstack([uniform(START_CELLS - 1), HarmonicModes(DIRECTIONS, depth=depth).functions(problem)])

    def search() -> int:
        gains = [start.assess(with_sines(depth), training).expected_gain for depth in range(1, cells.bit_length())]
        return 1 + int(np.argmax(np.array(gains) >= SHARE * max(gains)))

    depth, dim = search(), start.dim + DIRECTIONS
    plain = [
        greedy(problem, training, [f], dim, incumbent=start).space for f in (Bubbles(16), Hats(cells.bit_length() - 1))
    ]
    spaces = dict(
        zip(METHODS, [sr.Space(problem, with_sines(depth)), *plain, sr.Space(problem, with_sines(None))], strict=True)
    )
    builders: dict[str, Callable[[], NDArray]] = {METHODS[0]: lambda: with_sines(search())}
    goal, sizes = np.mean(errors(spaces[METHODS[0]]) / errors(start)), [n for n in SIZES if n < cells]
    for name, functions in zip(CONTROLS, (lambda count: Bubbles(count + 1).functions(problem), uniform), strict=True):
        count = _smallest(
            sizes, lambda n, f=functions: np.mean(errors(sr.Space(problem, f(n))) / errors(start)) <= goal
        )
        builders[name] = partial(functions, count)
        spaces[name] = sr.Space(problem, builders[name]())
    dims = {name: space.dim for name, space in spaces.items()}
    jobs = {name: lambda b=build: sr.Space(problem, b()).solve_many(reused) for name, build in builders.items()}
    return Field(
        depth=depth,
        ratios={name: errors(space) / errors(start) for name, space in spaces.items()},
        dims=dims,
        stored={
            METHODS[0]: dim**2 + 2**depth - 1,
            CONTROLS[0]: dims[CONTROLS[0]] ** 2,
            CONTROLS[1]: 3 * dims[CONTROLS[1]] - 2,
        },
        seconds=median_seconds(context, jobs, 1 if context.quick else 5, "timing"),
    )


def _smallest(sizes: Sequence[int], suffices: Callable[..., bool | np.bool_]) -> int:
    return next((int(size) for size in sizes if suffices(int(size))), int(sizes[-1]))
