"""pyMOR's optimization demo: minimize an output by the model's gradients, and again by full solves."""

import numpy as np
import scipy.optimize
from numpy.typing import NDArray

import srfire as sr

from ..harness.context import Claim, Context, require
from ..harness.timing import timed
from ..models.affine import two_windows

START, TOLERANCE, NEAR = (0.25, 0.5), 1e-4, 1e-3
METHOD = f"L-BFGS-B from {START}: on the model with its gradients, and on full solves with SciPy's differences"


def claims(context: Context) -> list[Claim]:
    forms = two_windows(12 if context.quick else 72, context.comm)
    model = sr.reduce(forms.problem(), TOLERANCE, seed=context.seed).model

    def reduced_cost(mu: NDArray) -> tuple[float, NDArray]:
        answer = model.solve({"mu": mu})
        return answer.outputs["cost"], answer.gradients["cost"]["mu"]

    def full_cost(mu: NDArray) -> float:
        return forms.full({"mu": mu}).outputs["cost"]

    options = {"x0": START, "method": "L-BFGS-B", "bounds": [(0, np.pi)] * 2}
    reduced, reduced_seconds = timed(context, lambda: scipy.optimize.minimize(reduced_cost, jac=True, **options))
    full, full_seconds = timed(context, lambda: scipy.optimize.minimize(full_cost, **options))
    bound = model.solve({"mu": reduced.x}).output_bounds["cost"]
    require(abs(full_cost(reduced.x) - reduced.fun) <= bound, "the cost at the model's minimizer is within its bound")

    def account(found: scipy.optimize.OptimizeResult, seconds: float) -> str:
        return f"{found.fun:.7f} at ({found.x[0]:.4f}, {found.x[1]:.4f}), by {found.nfev} solves in {seconds:.2g} s"

    return [
        Claim(
            "the optimization demo's minimizer is that of the full solves",
            f"within {NEAR:g}",
            f"{account(reduced, reduced_seconds)}; in full, {account(full, full_seconds)}",
            bool(reduced.success and full.success and np.abs(reduced.x - full.x).max() <= NEAR),
            "the two searches ended apart, or one failed",
        )
    ]
