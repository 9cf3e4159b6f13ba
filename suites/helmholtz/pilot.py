"""Advection-reaction in 1D: how many tests it takes to see an oscillatory trial function."""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.special import spherical_jn

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Claim, Context, Outcome, Table, require

LEAST = 0.99
TERMS = 320  # of a Legendre series; the highest frequency needs 240 for full precision


def wave_coefficients(wavenumber: float, terms: int) -> NDArray:
    """exp(i wavenumber x) in the orthonormal Legendre polynomials on (0, 1)."""
    degrees = np.arange(terms)
    return np.exp(0.5j * wavenumber) * np.sqrt(2 * degrees + 1) * 1j**degrees * spherical_jn(degrees, wavenumber / 2)


def run(context: Context) -> Outcome:
    # A trial function is the integral from 0 of a Legendre series, so u' + 2 u is (I + 2 J) on its coefficients.
    identity, scales = np.eye(TERMS), np.sqrt(2 * np.arange(TERMS) + 1)
    operator = identity + 2 * legendre.legint(np.diag(scales), lbnd=-1, scl=0.5)[:TERMS] / scales[:, None]
    problem = sr.Problem.from_matrix(operator, geometry=sr.geometry.TestNorm(identity))
    graph_norm, constant, rows = operator.T @ operator, identity[:, 0], []
    for depth in context.track(range(1, 3 if context.quick else 8), "Depth"):
        cosine = wave_coefficients(2**depth * np.pi, TERMS).real
        base, enriched = (
            sr.Space(problem, [problem.solve(load) for load in loads], guarantee="exact")
            for loads in ([constant], [constant, cosine])
        )
        size = np.linalg.norm(constant + cosine)
        before, after = (size * space.solve(constant + cosine).error for space in (base, enriched))
        require(abs(before - 0.5**0.5) < 1e-10 and after < 1e-10, "the enrichment removes the residual 1 / sqrt(2)")
        low, high = 1, TERMS  # more tests never lower the constant, so bisect
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if enriched.inf_sup(graph_norm, identity[:, :middle]) >= LEAST else (middle, high)
        tests = [constant, *enriched.paired_tests(LEAST, graph_norm, [constant])]
        unchanged, paired = (enriched.inf_sup(graph_norm, chosen) for chosen in ([constant], tests))
        rows.append([depth, 2**depth, unchanged, high, paired, len(tests)])
    table = Table(
        name="paired-infsup-pilot",
        kind="exact",
        columns=["depth", "frequency", "unchanged beta", "polynomial dimension", "paired beta", "paired dimension"],
        rows=rows,
        claims=[
            count_claim("the unchanged test is blind", "7/7", {f"depth {row[0]}": row[2] < 1e-12 for row in rows}),
            count_claim(
                "two paired tests restore beta = 1",
                "7/7",
                {f"depth {row[0]}": row[5] == 2 and abs(row[4] - 1) < 1e-9 for row in rows},
            ),
            Claim(
                "polynomial tests nearly double with the last depth",
                "1.97",
                f"{rows[-1][3] / rows[-2][3]:.2f}",
                rows[-1][3] > 1.8 * rows[-2][3],
                "the frequency is too low for that",
            ),
        ],
        from_paper={"problem": "u' + 2 u = 1 + cos(2^depth pi x), u(0) = 0, in the graph norm", "least beta": LEAST},
        chosen={"discretization": f"{TERMS} Legendre terms", "unchanged beta": "zero exactly; the paper's is rounding"},
    )
    return Outcome([table])
