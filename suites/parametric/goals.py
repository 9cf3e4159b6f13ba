"""What `output_tol` saves on outputs that are not compliant, against the `tol` that gives the same output bound."""

from dataclasses import replace

import firedrake as fd
import numpy as np

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Context, Purpose, Table, by_name
from ..models.affine import thermal_blocks, thermal_fin
from ..models.varying import Varying, compare

FULL = {"fresh values": 2000, "corners": 100, "training values": 1000, "bisections": 7, "full solves": 8}
QUICK = {"fresh values": 100, "corners": 10, "training values": 100, "bisections": 2, "full solves": 2}
OUTPUT_TOL, SEARCHED = 1e-4, (1e-5, 1.0)
CLEARLY_FEWER = 0.8
SENSOR = (0.3, 0.6)
BLOCKS = {"2 x 2 blocks, a point's temperature": (2, 2), "3 x 3 blocks, a point's temperature": (3, 3)}
FIN = "thermal fin, the top wings' temperature"


def table(context: Context) -> Table:
    names = [FIN] if context.quick else [*BLOCKS, FIN]
    rows = context.spread(_study, names, "Output tolerances, problem")
    fewer = {name: row["ratio"] <= CLEARLY_FEWER for name, row in zip(names, rows, strict=True)}
    return Table(
        name="parametric-outputs",
        kind="benchmark",
        **by_name(rows),
        claims=[count_claim(f"output_tol needs at most {CLEARLY_FEWER} of the functions", "every row", fewer)],
        from_paper={},
        chosen=(QUICK if context.quick else FULL)
        | {
            "output_tol": OUTPUT_TOL,
            "functions": "dim + look_ahead, since outputs and their duals use both",
            "bound": "the largest at the fresh values and random corners, relative to the output",
            "tol": f"by bisection in {SEARCHED}: of the models whose bound is no larger, the one with fewest functions",
            "the point": SENSOR,
        },
    )


def _forms(context: Context, name: str) -> Varying:
    if name == FIN:
        forms = thermal_fin(2 if context.quick else 6, context.comm)
        return replace(forms, outputs={"goal": fd.TestFunction(forms.space) * fd.dx(4)})
    forms = thermal_blocks(60, context.comm, BLOCKS[name])
    point = fd.Cofunction(forms.space.dual())
    point.dat.data_wo[:] = sr.point_loads(forms.space, [SENSOR]).toarray()[:, 0]
    return replace(forms, outputs={"goal": point})


def _study(context: Context, name: str) -> dict:
    size, forms, random = QUICK if context.quick else FULL, _forms(context, name), context.random(Purpose.CONTROL)
    problem, fresh = forms.problem(), forms.draw(random, size["fresh values"], size["corners"])

    def reduce(tol: float | None = None, output_tol: float | None = None) -> sr.ParametricModel:
        return sr.reduce(problem, tol, output_tol=output_tol, training=size["training values"], seed=context.seed).model

    def bound(model: sr.ParametricModel) -> float:
        answers = model.solve_many(fresh)
        return float(np.max(answers.output_bounds["goal"] / np.abs(answers.outputs["goal"])))

    def functions(model: sr.ParametricModel) -> int:
        return model.dim + model.look_ahead

    by_goal, matches, (tight, loose) = reduce(output_tol=OUTPUT_TOL), [], SEARCHED
    for _ in range(size["bisections"]):
        model = reduce(tol := (tight * loose) ** 0.5)
        if bound(model) <= bound(by_goal):
            tight = tol
            matches.append(model)
        else:
            loose = tol
    by_energy = min(matches, key=functions) if matches else reduce(tight)
    compare(forms, [by_goal, by_energy], forms.draw(random, size["full solves"] // 2, size["full solves"] // 2), name)
    return {
        "problem": name,
        "unknowns": forms.space.dim(),
        "functions by output_tol": functions(by_goal),
        "bound by output_tol": bound(by_goal),
        "tol": by_energy.tol,
        "functions by tol": functions(by_energy),
        "bound by tol": bound(by_energy),
        "ratio": functions(by_goal) / functions(by_energy),
    }
