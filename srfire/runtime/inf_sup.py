"""A lower bound on the inf-sup constant of A = sum of theta_q A_q in a norm X, by successive constraints.

For a fixed *test map* T and an inner product N, the least value alpha of (T u)' A u / u' N u is concave and homogeneous
in theta. So if theta is a combination of others with weights that are not negative, alpha is at least the same
combination of theirs. Where alpha is positive, a fixed multiple of it bounds the inf-sup constant. One T serves only a
part of the box, so there may be several *charts*. The bound holds for any theta, inside the box or not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

from .packing import storable

Stable: TypeAlias = Callable[[NDArray], NDArray]  # a lower bound on the stability constant for each row of theta

SHARP_ENOUGH = 0.1  # of the most that a chart could give
_PROGRAMMED = 40  # terms whose thetas the linear program matches. Smaller ones are only bounded.
_PULL = 1e-5  # the weight of the objective beside the constraints, which are then met to about its square


@storable("chart", lower="Q", upper="Q", anchors="AQ", constants="A", witnesses="WQ")
@dataclass(frozen=True)
class Chart:
    """The inf-sup constant is at least `scale` times alpha.

    Each term's quotient lies between `lower` and `upper`. An *anchor* is a theta whose alpha is at least its entry of
    `constants`. A *witness* is the terms' quotients for one function, so its product with a theta is at least alpha.
    """

    scale: float
    lower: NDArray
    upper: NDArray
    anchors: NDArray
    constants: NDArray
    witnesses: NDArray

    def least(self, theta: NDArray) -> float:
        """A lower bound on alpha. Any weights give a true one, and the linear program only looks for the best."""
        terms, sizes, matrix, lengths = self._program
        if not 0 < (size := np.abs(theta) @ self._sizes) < np.inf:
            return 0.0
        try:
            # Alpha is at most the size, so a least-squares pull towards twice that raises the objective.
            weights = scipy.optimize.nnls(
                matrix, np.append(theta[terms] * sizes / size, 2 * _PULL), maxiter=20 * matrix.shape[1]
            )[0]
        except RuntimeError:  # it cycled
            weights = np.zeros(matrix.shape[1])
        weights = size * weights[: len(lengths)] / lengths
        rest = theta - weights @ self.anchors
        return float(weights @ self.constants + np.minimum(rest * self.lower, rest * self.upper).sum())

    @cached_property
    def _sizes(self) -> NDArray:
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    @cached_property
    def _program(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Its terms and their sizes, its matrix, and the lengths by which the anchors' columns were divided."""
        lengths = np.abs(self.anchors) @ self._sizes
        shares = (np.abs(self.anchors) * self._sizes / lengths[:, None]).max(axis=0, initial=0)
        terms = np.argsort(-shares, kind="stable")[:_PROGRAMMED]
        terms = terms[self._sizes[terms] > 0]
        sizes, units = self._sizes[terms], np.eye(len(terms))
        constraints = np.hstack([self.anchors.T[terms] * sizes[:, None] / lengths, units, -units])
        gains = np.concatenate([self.constants / lengths, self.lower[terms] / sizes, -self.upper[terms] / sizes])
        return terms, sizes, np.vstack([constraints, _PULL * gains]), lengths


@storable("inf-sup", slack="Q")
@dataclass(frozen=True)
class InfSup:
    """The best of some charts. Rounding may change a term by its `slack` times X."""

    charts: list[Chart]
    slack: NDArray

    def __call__(self, thetas: NDArray) -> NDArray:
        """For each row of theta. A bound that is not positive proves nothing."""
        found = np.zeros(len(thetas))
        if self.charts:
            witnesses, starts = self._witnesses
            for row, hopes in enumerate(np.minimum.reduceat(thetas @ witnesses, starts, axis=1)):
                for number in np.argsort(-hopes, kind="stable"):
                    if not SHARP_ENOUGH * hopes[number] > found[row]:
                        break
                    found[row] = max(found[row], self.charts[number].scale * self.charts[number].least(thetas[row]))
        return found - np.abs(thetas) @ self.slack

    @cached_property
    def _witnesses(self) -> tuple[NDArray, NDArray]:
        """All the charts' as columns, each times its scale, and where each chart's start."""
        scaled = [chart.scale * chart.witnesses for chart in self.charts]
        return np.vstack(scaled).T, np.cumsum([0, *map(len, scaled[:-1])])
