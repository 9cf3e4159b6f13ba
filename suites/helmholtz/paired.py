"""One plane wave under an impedance condition: polynomial trial and test spaces against the Trefftz pair."""

from itertools import count
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Claim, Context, Outcome, Table
from .pilot import LEAST, wave_coefficients

ANGLE, ERROR = 0.37 * np.pi, 0.01
TERMS = 80  # of a Legendre series, on each side


def run(context: Context) -> Outcome:
    # In orthonormal Legendre coordinates every L2 product is the identity.
    side, boundary = (sr.Problem.from_matrix(np.eye(size, dtype=complex)) for size in (TERMS, 4 * TERMS))
    direction = np.array([np.cos(ANGLE), np.sin(ANGLE)])
    rows: list[list[Any]] = []
    for wavenumber in context.track([4, 8] if context.quick else [4, 8, 16, 32, 64], "Wavenumber"):
        factors = [wave_coefficients(wavenumber * component, TERMS) for component in direction]
        degree = next(degree for degree in count() if _tensor_error(side, factors, degree) <= ERROR)
        traces = _impedance_traces(wavenumber, direction, factors)
        trace, degrees = sr.Space(boundary, traces.sum(axis=1)), np.arange(4 * TERMS) % TERMS
        test_degree = next(p for p in count() if trace.inf_sup(tests=np.eye(4 * TERMS)[:, degrees <= p]) >= LEAST)
        sizes = [degree, (degree + 1) ** 2, test_degree, 4 * (test_degree + 1)]
        rows.append([wavenumber, *sizes, f"{trace.dim}/{traces.shape[1]}", trace.inf_sup(tests=traces)])
    trial_growth, test_growth = (np.log2(rows[-1][column] / rows[-2][column]) for column in (2, 4))
    table = Table(
        name="helmholtz-paired",
        kind="exact",
        columns=[
            *("k", "polynomial degree", "trial DOFs", "test degree", "test DOFs"),
            *("paired trial/test DOFs", "paired visibility"),
        ],
        rows=rows,
        claims=[
            Claim("trial DOFs grow nearly as k^2", "k^1.70", f"k^{trial_growth:.2f}", trial_growth > 1.5, "k is low"),
            Claim(
                "test DOFs grow nearly as k", "k^0.95", f"k^{test_growth:.2f}", abs(test_growth - 1) < 0.2, "k is low"
            ),
            count_claim("four traces see the wave fully", "5/5", {f"k = {row[0]}": row[6] > 1 - 1e-9 for row in rows}),
        ],
        from_paper={"direction": "the angle 0.37 pi", "L2 error": ERROR, "visibility": LEAST},
        chosen={"visibility": "of the impedance trace over all four edges together", "Legendre terms": TERMS},
    )
    return Outcome([table])


def _tensor_error(side: sr.Problem, factors: list[NDArray], degree: int) -> float:
    """The wave is a product, so the share that tensor polynomials capture is the product of its factors' shares."""
    errors = sr.Space(side, np.eye(TERMS, degree + 1)).solve_many(factors).errors
    return float(np.sqrt(1 - np.prod(1 - errors**2)))


def _impedance_traces(wavenumber: float, direction: NDArray, factors: list[NDArray]) -> NDArray:
    """du/dn - i k u on each edge, as a column that is zero on the other three."""
    edges = [
        1j
        * wavenumber
        * (normal * direction[axis] - 1)
        * np.exp(1j * wavenumber * direction[axis] * place)
        * factors[1 - axis]
        for axis in range(2)
        for place, normal in ((0, -1), (1, 1))
    ]
    return scipy.linalg.block_diag(*edges).T
