"""Residual discs for a nonnormal operator, in the Euclidean norm and in its symmetrizer's."""

import numpy as np

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Table, require
from ..models.convection import Convection

POINTS, SINES, PECLETS = 240, 16, (4, 8, 12, 16)


def run(context: Context) -> Outcome:
    rows: list[list[Cell]] = []
    identified, looser, effectivities = {}, {}, []
    for peclet in PECLETS:
        model = Convection(POINTS, peclet)
        lowest, second = map(float, model.eigenvalues)
        for family in "pc":
            basis = np.linalg.qr(model.sines(family, SINES))[0]
            values, vectors = np.linalg.eig(basis.T @ (model.matrix @ basis))
            first = np.argmin(values.real)
            radii = sr.certify.residual_radii(model.matrix, basis @ vectors[:, first].real, values[first].real)
            error, case = abs(radii.value - lowest), f"{family} at Pe = {peclet}"
            require(error <= radii.weighted <= radii.euclidean, "the weighted disc holds the eigenvalue, and is least")
            identified[case], looser[case] = (
                radii.weighted < (second - lowest) / 2,
                radii.euclidean > 5 * radii.weighted,
            )
            effectivities += [radii.weighted / error] * (family == "c")
            rows.append([peclet, family, error, radii.weighted, radii.euclidean, "yes" if identified[case] else "no"])
    median = float(np.median(effectivities))
    table = Table(
        name="nonnormal-spectrum",
        kind="exact",
        columns=["Pe", "family", "error", "weighted", "Euclidean", "identified"],
        rows=rows,
        claims=[
            count_claim("c identifies the eigenvalue", "4/4", {k: v for k, v in identified.items() if k[0] == "c"}),
            count_claim(
                "p does not from Pe = 8 on",
                "3/3",
                {f"Pe = {pe}": not identified[f"p at Pe = {pe}"] for pe in PECLETS[1:]},
            ),
            count_claim("the Euclidean radius is over 5 times the weighted one", "8/8", looser),
            Claim("the weighted radius is far from sharp for c", "median 1,160", f"median {median:,.0f}", median > 100),
        ],
        from_paper={"operator": "-u'' + Pe u' + 12 sin(2 pi x) u, by centred differences", "dimension": SINES},
        chosen={
            "points": POINTS,
            "c": "the sines times exp(Pe x / 2)",
            "approximation": "the lowest eigenpair of the Euclidean Galerkin projection",
            "median effectivity": "over these four rows; the paper's cases are not stated, and its own rows give 500",
        },
    )
    return Outcome([table])
