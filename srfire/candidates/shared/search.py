"""Climb the gain of a block over a box of parameters, with SciPy's optimizers.

The problem is to maximize (gain - its rounding) / |R|^2 - penalty, subject to A_C >= riesz_floor. A_C is the least
squared *width*, or singular value, among the directions of the innovation that are kept.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import NDArray

from ...certify.ranking import rounded_gain
from ...linalg.blocks import Block, column_dots
from ...linalg.dense import squares
from ...linalg.solvers import Options
from ...schur.incumbent import REDUNDANT
from ...schur.quotient import Quotient
from .expressions import ParametricBlock
from .stage import Stage

_WITH_CONSTRAINTS = ("slsqp", "trust-constr", "cobyla", "cobyqa")
_WITHOUT_GRADIENTS = ("nelder-mead", "powell", "cobyla", "cobyqa")
METHODS = tuple(dict.fromkeys((*_WITH_CONSTRAINTS, "l-bfgs-b", "tnc", *_WITHOUT_GRADIENTS)))
_SLACK = 1e-3  # in the logarithm of A_C: an optimizer meets a constraint only to its tolerance


class DiscoveryError(ValueError):
    """No start led to a stable block that gains anything."""


class OptimizerFailed(DiscoveryError):
    """The search itself did not converge."""


class SearchPoint:
    """A family at some parameters, judged on its `rank` leading directions against a frozen space."""

    def __init__(self, stage: Stage, family: ParametricBlock, parameters: NDArray, rank: int) -> None:
        self._stage, self._family, self.parameters = stage, family, parameters
        self._block = family.values(parameters)
        self.quotient = quotient = Quotient(stage.residuals, self._block)
        self.rank, self._scale = min(rank, len(quotient.widths)), 1 / (float(squares(stage.errors)) or 1)
        self.riesz_lower = float(quotient.widths[rank - 1] ** 2) if 0 < rank == self.rank else 0.0
        kept = np.diag(quotient.widths[: self.rank]), quotient.products[: self.rank]
        self.gain = rounded_gain(*kept, stage.problem.geometry.rounding)
        self._penalty, self._penalty_gradient = family.penalty(parameters)

    @property
    def objective(self) -> float:
        """The share of the squared residual that is surely gained, less the penalty."""
        return max(self.gain.lower, 0) * self._scale - self._penalty

    @property
    def objective_gradient(self) -> NDArray:
        """The margin is at the level of rounding, and has no part in it."""
        return self.gain_gradient * self._scale - self._penalty_gradient

    @cached_property
    def gain_gradient(self) -> NDArray:
        return self._along(self.quotient.gain_slope(self.rank))

    @property
    def stability(self) -> float:
        """log A_C."""
        return float(np.log(max(self.riesz_lower, REDUNDANT**2)))

    @property
    def stability_gradient(self) -> NDArray:
        if not self.riesz_lower:
            return np.zeros(len(self.parameters))
        return 2 * self._along(self.quotient.width_slope(self.rank - 1)) / np.sqrt(self.riesz_lower)

    def functions(self) -> Block:
        return self._block @ self.quotient.coordinates(self.rank)

    @cached_property
    def _derivatives(self) -> list[Block]:
        return self._family.derivatives(self.parameters) if len(self.parameters) else []

    def _along(self, slope: Block) -> NDArray:
        return np.array([column_dots(self._stage.problem.comm, slope, block).sum() for block in self._derivatives])


@dataclass(frozen=True)
class Search:
    """The box from `low` to `high`, and how to climb in it. Every rank takes the same steps."""

    low: NDArray
    high: NDArray
    riesz_floor: float
    method: str
    options: Options

    def climb(self, stage: Stage, family: ParametricBlock, start: NDArray, rank: int) -> SearchPoint | DiscoveryError:
        """A local maximum, or the reason that there is none."""
        free = self.high > self.low
        sides, last = (self.high - self.low)[free], SearchPoint(stage, family, start, rank)

        def at(unit: NDArray) -> SearchPoint:
            nonlocal last
            parameters = self.low.copy()
            parameters[free] += np.clip(unit, 0, 1) * sides
            if not np.array_equal(parameters, last.parameters):
                last = SearchPoint(stage, family, parameters, rank)
            return last

        if free.any():
            floor = np.log(self.riesz_floor) + _SLACK
            stable = {"type": "ineq", "fun": lambda unit: at(unit).stability - floor}
            settings: dict[str, object] = {"method": self.method, "options": dict(self.options), "tol": 1e-9}
            if self.method not in _WITHOUT_GRADIENTS:
                settings["jac"] = lambda unit: -at(unit).objective_gradient[free] * sides
                stable["jac"] = lambda unit: at(unit).stability_gradient[free] * sides
            if self.method in _WITH_CONSTRAINTS:
                settings["constraints"] = stable
            first = (start - self.low)[free] / sides
            found = scipy.optimize.minimize(lambda u: -at(u).objective, first, bounds=[(0, 1)] * len(sides), **settings)
            if not found.success:
                return OptimizerFailed(f"the optimizer failed ({found.message})")
            at(found.x)
        if last.riesz_lower < self.riesz_floor:
            return DiscoveryError(f"no {rank} directions are as stable as riesz_floor asks")
        return last
