"""The two main jobs: refine a space for a family of loads, and reduce a form whose coefficients vary."""

import time

import firedrake  # noqa: F401  It must be first to initialize PETSc.
import numpy as np

import srfire as sr

from .harness.cells import cell_text
from .harness.context import Context, Purpose, require
from .harness.render import show_table
from .harness.timing import timed
from .models.affine import thermal_fin
from .models.darcy import Darcy
from .models.fields import lognormal_field
from .models.varying import compare

TOLERANCE, FIN_TOLERANCE = 0.02, 1e-4
WINGS, BIOT_NUMBERS = (0.4, 0.6, 0.8, 1.2), (0.01, 0.03, 0.1, 0.3, 1, 100)


def demonstrate(context: Context) -> None:
    _new_loads(context)
    _new_coefficients(context)


def _new_loads(context: Context) -> None:
    cells, count = (24, 100) if context.quick else (128, 400)
    context.say(f"Darcy flow on {cells} x {cells} cells with contrast 1e4. A first run also compiles its kernels.")
    model = Darcy(lognormal_field(cells, 1e4, 0.1, context.random(Purpose.FIELD)), comm=context.comm)
    training = model.gaussians(context.random(Purpose.TRAINING).uniform(0.1, 0.9, (count, 2)), 0.08)
    result = sr.refine(model.problem, training, tol=TOLERANCE, seed=context.seed)
    space = result.space
    context.say(
        f"{count} wells: {result.status} with {space.dim} functions for {model.space.dim():,} unknowns, "
        f"after {result.solves} solves. The largest bound is {result.error:.3g}."
    )

    centres = context.random(Purpose.AUDIT).uniform(0.15, 0.85, (4, 2))
    loads = {f"new well at ({x:.2f}, {y:.2f})": model.gaussians(np.array([[x, y]]), 0.08)[:, 0] for x, y in centres}
    loads["a well four times narrower"] = narrow = model.gaussians(centres[:1], 0.02)[:, 0]
    solutions = {name: (load, space.solve(load)) for name, load in loads.items()}
    solutions["the same, with fallback"] = narrow, space.solve(narrow, fallback=True)
    solutions["the same, after enrichment"] = narrow, sr.enrich(space, narrow).solve(narrow)
    reference, rows = model.reference, []
    for name, (load, solution) in solutions.items():
        error = reference.error(reference.solve(load), solution.u.dat.data_ro)
        require(error <= solution.error, "the bound is above the error")
        rows.append([name, cell_text(solution.error), cell_text(error), "yes" if solution.covered else "no"])
    if context.comm.rank == 0:
        show_table(["load", "error bound", "true error", f"covered at {TOLERANCE}"], rows)

    started = time.perf_counter()
    space.solve_many(training)
    reduced = (time.perf_counter() - started) / count
    started = time.perf_counter()
    for load in training.T[:10]:
        reference.solve(load)
    full = (time.perf_counter() - started) / 10
    context.say(
        f"A load takes {1e3 * reduced:.3g} ms in a batch, with its bound. LinearSolver takes {1e3 * full:.3g} ms."
    )


def _new_coefficients(context: Context) -> None:
    fin = thermal_fin(2 if context.quick else 8, context.comm)
    context.say("\nA thermal fin, from its form. Its four wings' conductivities and its Biot number vary.")
    problem = fin.problem()
    result = sr.reduce(problem, FIN_TOLERANCE, training=100 if context.quick else None, seed=context.seed)
    model = result.model
    context.say(
        f"{problem.terms} terms: {result.status} with {model.dim} functions, and {model.look_ahead} more for the "
        f"bounds, for {fin.space.dim():,} unknowns. With the conductivities {WINGS}:"
    )

    sweep = {"k": np.tile(WINGS, (len(BIOT_NUMBERS), 1)), "biot": np.array(BIOT_NUMBERS)}
    (truth,), rows = compare(fin, [model], sweep, "the fin"), []
    for biot, answer, miss, error in zip(
        BIOT_NUMBERS, model.solve_many(sweep), truth.misses, truth.errors, strict=True
    ):
        name = f"{biot:g}" + ", outside the range" * bool(biot > model.ranges["biot"][1])
        errors = map(cell_text, (answer.output_bounds["root"], miss[0], answer.error, error))
        rows.append([name, f"{answer.outputs['root']:.8f}", *errors, "yes" if answer.covered else "no"])
    if context.comm.rank == 0:
        header = ["Biot number", "root temperature", "its bound", "its true error", "field's bound", "its true error"]
        show_table([*header, f"covered at {FIN_TOLERANCE}"], rows)

    batch = fin.draw(context.random(Purpose.AUDIT, 1), 1000)
    answers, seconds = timed(context, lambda: model.solve_many(batch))
    context.say(f"A query takes {1e6 * seconds / len(answers):.3g} µs in a batch, with its output and bounds.")
