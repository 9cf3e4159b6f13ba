"""The main job on a generated field: refine a space for a family of loads, then solve new ones in it."""

import time

import numpy as np

import srfire as sr

from .harness.cells import cell_text
from .harness.context import Context, Purpose, require
from .harness.render import show_table
from .models.darcy import Darcy
from .models.fields import lognormal_field

TOLERANCE = 0.02


def demonstrate(context: Context) -> None:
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
