"""The definite Maxwell problem in two independent codes."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np

from ..harness.claims import count_claim
from ..harness.context import Claim, Context, Outcome, Table
from ..harness.timing import median_seconds
from ..models.curl_curl import OnFiredrake, OnMfem

MESHES, ORDERS = (32, 64, 8, 16), (1, 2)


def run(context: Context) -> Outcome:
    meshes, rows, errors, converged = (4, 8) if context.quick else MESHES, list[list](), {}, {}
    for cells in context.track(meshes, "mesh"):
        for order in ORDERS:
            theirs, ours = OnMfem(cells, order), OnFiredrake(cells, order, "right")
            jobs: dict[str, Callable] = {"MFEM": theirs.pcg, "paper stack": partial(_direct, ours)}
            found = theirs.error(theirs.pcg()), ours.error(_direct(ours))
            seconds, errors[cells, order] = median_seconds(context, jobs, 1 if context.quick else 3, "timing"), found
            converged[cells, order] = theirs.error(theirs.pcg(1e-10)), found[1]
            for code, dofs, error, limit in zip(
                jobs, (theirs.dofs, ours.dofs), found, converged[cells, order], strict=True
            ):
                rows.append([f"{cells}^2", order, code, dofs, error, seconds[code], f"{error:.10f}", f"{limit:.10f}"])
    fine, coarse = sorted(meshes)[:-3:-1]
    rates = {order: np.log2(np.divide(errors[coarse, order], errors[fine, order])) for order in ORDERS}
    table = Table(
        name="mfem-external-control",
        kind="exact",
        columns=["mesh", "order", "code", "DOFs", "L^2 error", "solve (s)", "to ten decimals", "with PCG converged"],
        rows=rows,
        claims=[
            _agreement("the codes agree to five digits on the two largest meshes", errors),
            _agreement("they do once PCG has converged", converged),
            count_claim(
                "both converge at their order",
                "2/2",
                {f"order {order}": bool(np.all(abs(rate - order) < 0.05)) for order, rate in rates.items()},
            ),
        ],
        from_paper={
            "solution": "(sin pi y, sin pi x)",
            "MFEM": "PCG with Gauss-Seidel",
            "paper stack": "a direct solve",
        },
        chosen={
            "paper stack": "Firedrake through srfire, with quadrature of degree 10; timed with assembly and checks",
            "MFEM": "its default quadrature, and the relative tolerance of its own example, 1e-6",
        },
    )
    return Outcome([table])


def _direct(model: OnFiredrake) -> np.ndarray:
    solution: fd.Function = model.problem().solve(model.load)
    return solution.dat.data_ro


def _agreement(claim: str, errors: dict[tuple[int, int], tuple[float, float]]) -> Claim:
    gaps = {f"{cells}^2, order {order}": abs(a / b - 1) for (cells, order), (a, b) in list(errors.items())[:4]}
    return count_claim(
        claim,
        "4/4",
        {case: gap < 5e-5 for case, gap in gaps.items()},
        why="MFEM's usual PCG tolerance leaves an error in those digits",
    )
