"""The majorant's effectivity against exact solutions, and its cost as the mesh grows."""

from functools import partial
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np

import srfire as sr

from ..bounds.majorant import Case
from ..harness.claims import at_least, at_most
from ..harness.context import Cell, Context, Outcome, Table, require
from ..harness.timing import median_seconds

# Dimension, degree, cells a side and contrast.
ACCURACY = [(2, degree, 16, 1.0) for degree in (1, 2, 3)] + [(3, 1, 12, 1.0), (3, 2, 8, 1.0), (3, 3, 4, 1.0)]
ACCURACY += [(2, 1, 16, contrast) for contrast in (1e2, 1e4, 1e6)] + [(2, 2, 16, 1e6), (3, 1, 12, 1e6)]
WEIGHTS = (0.0, 1.0, 1e2, 1e4, 1e6)  # of the reaction and the Robin term
SIZES, REPEATS = (64, 128, 256, 512), 3


def run(context: Context) -> Outcome:
    rows: list[list[Cell]] = []
    effectivities, costs = [], []
    plan = [(2, 1, 16, 1e6)] if context.quick else ACCURACY + [(2, 1, cells, 1e6) for cells in SIZES]
    for dimension, degree, cells, contrast in context.track(plan, "case"):
        problem, load, error = _layers(context, dimension, degree, cells, contrast)
        majorant = sr.certify.Majorant(problem)
        effectivities.append(majorant.bound(load).upper / error)
        require(effectivities[-1] >= 1, "the majorant is above the error")
        jobs: dict[str, Any] = {"set-up": partial(sr.certify.Majorant, problem), "load": partial(majorant.bound, load)}
        count = context.comm.allreduce(problem.function_space.mesh().cell_set.size)
        times = [
            1e6 * t / count for t in median_seconds(context, jobs, 1 if context.quick else REPEATS, "times").values()
        ]
        costs.append(sum(times))
        rows.append([f"P{degree} in {dimension}D", contrast, count, error, effectivities[-1], *times])
    growth = costs[-1] / min(costs[-len(SIZES) :])
    table = Table(
        name="bench-majorant",
        kind="benchmark",
        columns=["element", "contrast", "cells", "error", "effectivity", "set-up (µs a cell)", "one load (µs a cell)"],
        rows=rows,
        claims=[
            at_least("the least effectivity", min(effectivities), 1),
            at_most("the greatest effectivity", max(effectivities), 1.2),
            at_most("the greatest with reaction and Robin coefficients from 0 to 1e6", _with_lower_order(context), 3),
            at_most(
                "the cost of a cell on the largest mesh, over the least as the mesh grows 64-fold",
                growth,
                1.5,
                why="a third of the set-up on that mesh is system time, probably page faults",
            ),
        ],
        from_paper={},
        chosen={
            "problem": "two materials that meet at x = 1/2, with the solution sin(2 pi x) sin(pi y) sin(pi z) / k",
            "one load": "the enclosure of its data, the solve, the flux, and the bounds on what those leave",
            "reaction and Robin": "P1 and P2 on 8 cells a side, for a smooth solution and for one with boundary layers",
            "times": f"medians of {REPEATS}",
        },
    )
    return Outcome([table])


def _with_lower_order(context: Context) -> float:
    """The greatest effectivity. The problem with layers has no Dirichlet side, and so needs a reaction."""
    weights, degrees = (WEIGHTS[-1:], [1]) if context.quick else (WEIGHTS, [1, 2])
    grid = product(("strips", "layer"), degrees, weights, weights)
    cases = [Case(kind, degree=k, reaction=c, robin=alpha) for kind, k, c, alpha in grid if c or kind == "strips"]
    trials = [case.trials(context.comm)[0] for case in context.track(cases, "weight")]
    require(not any(trial.is_false or trial.is_refusal for trial in trials), "the majorant is above the error")
    return max(trial.effectivity or 1.0 for trial in trials)


def _layers(
    context: Context, dimension: int, degree: int, cells: int, contrast: float
) -> tuple[sr.Problem, Any, float]:
    """The problem, its load, and the true energy error of its full discrete solution."""
    mesh = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*[cells] * dimension, comm=context.comm)
    space, (x, *others) = fd.FunctionSpace(mesh, "CG", degree), fd.SpatialCoordinate(mesh)
    k = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, fd.Constant(contrast)))
    potential = fd.sin(2 * np.pi * x)
    for other in others:
        potential *= fd.sin(np.pi * other)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    problem = sr.Problem(fd.inner(k * fd.grad(u), fd.grad(v)) * fd.dx, bcs=fd.DirichletBC(space, 0, "on_boundary"))
    load = fd.inner((3 + dimension) * np.pi**2 * potential, v) * fd.dx(degree=12)
    slope = fd.grad(potential) / k - fd.grad(problem.solve(load))
    return problem, load, float(np.sqrt(fd.assemble(k * fd.inner(slope, slope) * fd.dx(degree=12))))
