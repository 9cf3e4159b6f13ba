"""Exponential layers at the outflow, and at the inflow where there is none, against plain modes."""

import firedrake as fd
import numpy as np

import srfire as sr
from srfire.candidates import Family, Modes, OutflowLayers

from ..harness.claims import count_claim
from ..harness.context import Cell, Context, Outcome, Table
from ..models.reference import Reference, values_of
from ..models.runs import greedy

DIFFUSIONS, DIRECTIONS, CELLS, MODES, WIDTHS = (0.02, 0.01, 0.005), 20, (256, 8), (24, 4), (0.5, 1, 2, 4)


def run(context: Context) -> Outcome:
    mesh = fd.UnitSquareMesh(*((32, 4) if context.quick else CELLS), quadrilateral=True, comm=context.comm)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v, bc = fd.TrialFunction(space), fd.TestFunction(space), fd.DirichletBC(space, 0, (1, 2))
    mass, load = u * v * fd.dx, values_of(fd.assemble(v * fd.dx))[:, None]  # what the lifting 1 - x leaves
    rows: list[list[Cell]] = []
    errors = {}
    for diffusion in DIFFUSIONS[: 1 if context.quick else None]:
        form = (fd.Constant(diffusion) * fd.inner(fd.grad(u), fd.grad(v)) + u.dx(0) * v) * fd.dx
        problem, reference = (
            sr.Problem(form, bc, geometry=sr.geometry.TestNorm(mass), mat_type="aij"),
            Reference(form, bc, mass),
        )
        layers, misplaced = (OutflowLayers((sign, 0), diffusion, MODES[1], WIDTHS) for sign in (1, -1))
        policies: list[list[Family]] = [[Modes(MODES)], [Modes(MODES), layers], [misplaced]]
        results = [greedy(problem, load, families, DIRECTIONS, guarantee="exact") for families in policies]
        found = reference.errors(
            reference.solve_many(load), np.hstack([r.space.solve_many(load).array for r in results])
        )
        rows.append([diffusion, *found, *(result.error for result in results)])
        errors[f"diffusion {diffusion}"] = found
    table = Table(
        name="convection-layer",
        kind="replication",
        columns=["epsilon", "p", "pc", "misplaced c", "p residual", "pc residual", "misplaced c residual"],
        rows=rows,
        claims=[
            count_claim(
                "outflow layers cut the error at least a hundredfold",
                "3/3",
                {c: 100 * e[1] <= e[0] for c, e in errors.items()},
            ),
            count_claim("modes alone leave more than half", "3/3", {case: e[0] > 0.5 for case, e in errors.items()}),
            count_claim("misplaced layers leave more still", "3/3", {case: e[2] > e[0] for case, e in errors.items()}),
        ],
        from_paper={"diffusions": DIFFUSIONS, "directions": DIRECTIONS, "lifting": "1 - x"},
        chosen={
            "discretization": f"Q1 on {CELLS[0]} x {CELLS[1]} cells; least squares in L2",
            "error": "of the correction to the lifting, in L2",
            "candidates": f"{MODES[0]} x {MODES[1]} modes, and layers of {WIDTHS} times the diffusion",
        },
    )
    return Outcome([table])
