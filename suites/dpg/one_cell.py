"""The graph-residual majorant on one cell, against a dual norm that Legendre polynomials resolve."""

import math
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
from numpy.polynomial import legendre

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Table, require

DEGREES, RESOLVED = (1, 2, 4, 8), {1: 120, 2: 18}
VELOCITY, REACTION, VALUE = (1.0, 0.6), 0.5, 0.4


def source(x: list) -> Any:
    return 1 + x[0] - 2 * x[0] ** 2 * x[-1]


def trace(x: list) -> Any:
    """It vanishes on the inflow."""
    return 0.3 * math.prod(x)


def run(context: Context) -> Outcome:
    rows: list[list[Cell]] = []
    effectivities, spreads = {}, {}
    for dimension in (1,) if context.quick else (1, 2):
        mesh = fd.UnitIntervalMesh(1) if dimension == 1 else fd.UnitSquareMesh(1, 1, quadrilateral=True)
        x, resolved, uppers = list(fd.SpatialCoordinate(mesh)), _dual_norm(dimension), []
        for degree in DEGREES[1:2] if context.quick else DEGREES:
            settings: dict[str, Any] = {"degree": 0, "test_degree": degree, "traces": "conforming"}
            transport = sr.dpg.Transport(mesh, VELOCITY[:dimension], REACTION, **settings)
            u = fd.Function(transport.problem.function_space)
            u.sub(0).assign(VALUE)
            u.sub(1).interpolate(trace(x))
            found = sr.dpg.graph_majorant(transport, u, source(x)).residual
            require(found.lower <= resolved <= found.upper, "the enclosure holds the dual norm")
            rows.append(
                [degree, found.lower, found.upper, found.upper / resolved, dimension, 1 - found.lower / resolved]
            )
            uppers.append(found.upper)
        effectivities[dimension], spreads[f"dimension {dimension}"] = uppers[-1] / resolved, np.ptp(uppers) < 1e-12
    table = Table(
        name="graph-majorant-validation",
        kind="replication",
        columns=[
            "test degree",
            "Galerkin lower bound",
            "graph majorant",
            "effectivity",
            "dimension",
            "lower bound's gap",
        ],
        rows=rows,
        claims=[
            count_claim("the majorant does not depend on the test degree", "1/1", spreads),
            *(
                Claim(
                    f"the effectivity is below 1.05 in dimension {dimension}",
                    {1: "1.0112", 2: "1.0125"}[dimension],
                    f"{effectivity:.4f}",
                    effectivity < 1.05,
                    "it depends on the residual, which the paper does not state",
                )
                for dimension, effectivity in effectivities.items()
            ),
        ],
        from_paper={"cells": 1, "reference degrees": list(RESOLVED.values()), "lifting": "affine along each axis"},
        chosen={
            "velocity, reaction": [VELOCITY, REACTION],
            "source": "1 + x - 2 x^2 y, with y = x on the line",
            "approximation": f"{VALUE}, with the trace 0.3 x, or 0.3 x y",
        },
    )
    return Outcome([table])


def _dual_norm(dimension: int) -> float:
    """By NumPy alone: R(v) = (f, v) - (u, A* v) - <beta . n trace, v> on tensor Legendre polynomials."""
    degree = RESOLVED[dimension]
    nodes, weights = legendre.leggauss(degree + 4)
    line, weights, units = (nodes + 1) / 2, weights / 2, np.eye(degree + 1)
    values, slopes = legendre.legval(nodes, units), 2 * legendre.legval(nodes, legendre.legder(units))

    def product(usual: np.ndarray, axis: int = -1, special: Any = None) -> np.ndarray:
        return reduce(np.kron, [special if i == axis else usual for i in range(dimension)])

    def points(axis: int = -1) -> list:
        return [
            x.ravel() for x in np.meshgrid(*([1.0] if i == axis else line for i in range(dimension)), indexing="ij")
        ]

    tests, volume = product(values), product(weights)
    adjoint = REACTION * tests - sum(VELOCITY[i] * product(values, i, slopes) for i in range(dimension))
    residual = tests @ (volume * source(points())) - VALUE * adjoint @ volume
    for i in range(dimension):
        outflow = product(values, i, np.ones((degree + 1, 1))) * product(weights, i, np.ones(1))
        residual -= VELOCITY[i] * outflow @ trace(points(i))
    gram = (tests * volume) @ tests.T + (adjoint * volume) @ adjoint.T
    return float(np.sqrt(residual @ np.linalg.solve(gram, residual)))
