"""Dual norms of the residuals of time steps, with all that rounding or an inexact solve may hide.

A residual r is split as N z + d, where N is a metric and z a computed N^-1 r. Then |z|_N is the dual norm of the first
part exactly. The second part is tiny, so the diagonal of M bounds its M^-1 norm well enough.

`systems.checked_solves` bounds a solve's error by random sampling, which may fail with a tiny probability. Here a
factorization proves M >= c diag(M), so a trajectory's bound is certain, and it covers the rounding in r too.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..geometry.base import Measure
from ..linalg.blocks import Block, Matrix, combine, inner, lengths
from ..linalg.dense import column_norms
from ..linalg.operators import is_diagonal, magnitudes, multiply
from ..schur.incumbent import Incumbent
from ..spectrum.definite import is_definite, product_rounding


class Norms(NamedTuple):
    """Each residual is a part of dual norm `value` in some metric, plus a part of M^-1 norm at most `slack`."""

    value: NDArray
    slack: NDArray


class Terms(NamedTuple):
    """Loads, and a bound on the M^-1 norm of the rounding in each."""

    columns: Block
    rounding: NDArray

    def combined(self, weights: Matrix) -> "Terms":
        return Terms(combine(self.columns, weights), self.rounding @ np.abs(weights))


class Operators:
    """M and J, with a proven M >= `least_mass` diag(M). That is zero if there is no proof."""

    def __init__(self, energy: Measure, mass: PETSc.Mat, generator: PETSc.Mat) -> None:
        self.energy, self.mass, self.generator = energy, mass, generator
        self.roots = np.sqrt(mass.getDiagonal().array_r.real)[:, None]
        self.rounding = product_rounding(mass, generator)
        shares = (float(share) for share in 16.0 ** -np.arange(1, 13) if is_definite(mass, share))
        self.least_mass = 1.0 if is_diagonal(mass) else next(shares, 0.0)
        self._magnitudes = magnitudes(generator), magnitudes(mass)

    def terms(self, states: Block, velocities: Block, loads: Block) -> Terms:
        """J states, -M velocities and the loads, side by side."""
        columns = np.hstack([multiply(self.generator, states), -multiply(self.mass, velocities), loads])
        sizes = map(multiply, self._magnitudes, (np.abs(states), np.abs(velocities)))
        return Terms(columns, self.rounding * self.rough_norms(np.hstack([*sizes, loads])))

    def rough_norms(self, loads: Block) -> NDArray:
        """Upper bounds on the M^-1 norms, which take no solve."""
        return lengths(self.energy.comm, loads / self.roots) / np.sqrt(self.least_mass)

    def norms(self, metric: Measure, residuals: Terms) -> Norms:
        """By one solve for each."""
        responses = metric.system.solve(residuals.columns)
        left = residuals.columns - metric.dual(responses)
        return Norms(metric.norms(responses), residuals.rounding + self.rough_norms(left))


@dataclass(frozen=True)
class Factor:
    """Terms as N Q R + D, where Q spans their responses, R is the `triangle`, and |Q* N Q - I| is at most `defect`.

    A combination w of the terms then has the dual norm |R w|, up to D w, and that costs nothing of the mesh's size.
    The Gram matrix R* R would lose half the digits, since the terms of a small residual cancel.
    """

    operators: Operators
    metric: Measure
    span: Incumbent
    triangle: Matrix
    slack: NDArray
    defect: float

    @classmethod
    def of(cls, operators: Operators, metric: Measure, terms: Terms) -> "Factor":
        empty = cls(operators, metric, Incumbent(metric), triangle=np.zeros((0, 0)), slack=np.zeros(0), defect=0.0)
        return empty.extended(terms)

    def extended(self, terms: Terms) -> "Factor":
        if not terms.columns.shape[1]:
            return self
        span, responses, old = self.span.copy(), self.metric.system.solve(terms.columns), self.span.dim
        try:
            span.absorb(responses)
        except np.linalg.LinAlgError:  # a very stiff N rounds a Gram matrix too much
            for response in responses.T:
                span.absorb(response[:, None])
        columns = span.project_out(responses)
        slack = terms.rounding + self.operators.rough_norms(terms.columns - combine(span.duals, columns))
        gram = inner(self.metric.comm, span.basis, span.duals[:, old:])
        triangle = np.hstack([np.pad(self.triangle, ((0, span.dim - old), (0, 0))), columns])
        defect = self.defect + 2 * float(np.linalg.norm(gram - np.eye(span.dim)[:, old:]))
        return replace(self, span=span, triangle=triangle, slack=np.append(self.slack, slack), defect=defect)

    def norms(self, weights: Matrix) -> Norms:
        return Norms(np.sqrt(1 + self.defect) * column_norms(self.triangle @ weights), self.slack @ np.abs(weights))

    def lower_norms(self, weights: Matrix) -> NDArray:
        """Lower bounds, if the metric is M."""
        value, slack = self.norms(weights)
        return np.maximum((1 - 2 * self.defect) * value - slack, 0)
