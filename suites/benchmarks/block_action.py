"""The block product of a form, against a column loop over Firedrake's own matrix-free matrix."""

from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from srfire.fem.form_operator import FormOperator

from ..harness.claims import at_least
from ..harness.context import Context, Outcome, Purpose, Table, require
from ..harness.timing import median_seconds

COLUMNS = 32
# Dimension, degree, cells a side and the target ratio.
CASES = [(2, 1, 512, 3.0), (2, 3, 128, 1.5), (3, 1, 40, 3.0), (3, 3, 14, 1.5)]
REPEATS = 9


def run(context: Context) -> Outcome:
    rows, claims = [], []
    for dimension, degree, cells, target in [(2, 1, 8, 3.0)] if context.quick else CASES:
        mesh = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*[cells] * dimension, comm=context.comm)
        space = fd.FunctionSpace(mesh, "CG", degree)
        name = f"P{degree} in {dimension}D"
        seconds = _time_products(context, space, name)
        ratio = seconds["loop"] / seconds["block"]
        rows.append([name, space.dim(), *(1e3 * seconds[job] / COLUMNS for job in ("loop", "block")), ratio])
        claims.append(at_least(f"throughput over the column loop, {name}", ratio, target))
    table = Table(
        name="bench-block-action",
        kind="benchmark",
        columns=["element", "unknowns", "column loop (ms a column)", "block product (ms a column)", "throughput ratio"],
        rows=rows,
        claims=claims,
        from_paper={},
        chosen={
            "form": "diffusion with a cellwise coefficient and Dirichlet conditions, on simplices",
            "block": f"{COLUMNS} contiguous columns in and out, so the block product pays for both transpositions",
            "column loop": "Mat.mult on vectors that share the block's memory, with no copy",
            "times": f"medians of {REPEATS}",
        },
    )
    return Outcome([table])


def _time_products(context: Context, space: Any, name: str) -> dict[str, float]:
    x = fd.SpatialCoordinate(space.mesh())
    coefficient = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0)).interpolate(fd.exp(fd.sin(9 * x[0] * x[1])))
    form = coefficient * fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))) * fd.dx
    bc = fd.DirichletBC(space, 0, "on_boundary")
    operator, matrix = FormOperator(form, [bc]), fd.assemble(form, bcs=bc, mat_type="matfree").petscmat
    block = context.random(Purpose.TRAINING, context.comm.rank).standard_normal((COLUMNS, operator.local_size)).T
    source, target = matrix.createVecs()

    def column_loop() -> NDArray:
        result = np.empty_like(block)
        for column in range(COLUMNS):
            source.placeArray(block[:, column])
            target.placeArray(result[:, column])
            matrix.mult(source, target)
            source.resetArray()
            target.resetArray()
        return result

    require(np.allclose(operator.apply(block), column_loop(), rtol=1e-10, atol=1e-10), "both products agree")
    jobs = {"loop": column_loop, "block": lambda: operator.apply(block)}
    return median_seconds(context, jobs, 1 if context.quick else REPEATS, name)
