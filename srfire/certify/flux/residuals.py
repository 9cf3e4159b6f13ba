"""Bound a functional's dual norm by a flux, and account for whatever that flux leaves unbalanced."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...linalg.dense import ratio
from ...linalg.parallel import all_reduce, anywhere, global_max
from ...problem import Problem
from .diffusion import Diffusion, Functional, Sizes
from .inequalities import Defect, Inequalities
from .patches import PINCHED, Patches
from .sealed import SealedParts

_CORRECTIONS = 3


@dataclass(frozen=True)
class ResidualBound:
    """R(v) <= the sum over cells of indicators |v|, plus what is `unbalanced`. `discrete` bounds R on the elements."""

    indicators: NDArray
    unbalanced: Defect
    discrete: Defect


class DualNorms:
    """No bound here assumes that a solve was accurate: each measures the flux and the residual that it was given."""

    def __init__(self, problem: Problem, diffusion: Diffusion, *, local: bool) -> None:
        self._problem, self._diffusion, self.inequalities = problem, diffusion, Inequalities(diffusion)
        self._patches = Patches(diffusion, self.inequalities, local=local)
        self.sealed = SealedParts(problem, diffusion, self.inequalities.poincare)
        # Each side of a facet answers for a jump in proportion to its weight, or equally if neither has any.
        leaking = self.inequalities.leaking
        self._is_leaking = diffusion.sum_across_facets(leaking) > 0
        weights = np.where(self._is_leaking, leaking, 1)
        self._shares = ratio(weights, diffusion.sum_across_facets(weights)) * ~diffusion.dirichlet

    def measure(self, residual: Functional, oscillation: Sizes | None = None) -> ResidualBound:
        """For any flux t, R(v) = (field - t, grad v) + (source - div t, v) + (flux + t.n, v) on the facets."""
        diffusion, inequalities, tables = self._diffusion, self.inequalities, self._diffusion.reference
        flux = self._patches.equilibrate(residual)
        field = np.sqrt(diffusion.squared_norms(residual.field - flux.reshape(residual.field.shape)))
        source = np.linalg.norm(residual.source - flux @ tables.divergences, axis=1)
        outflows = residual.flux + (flux @ tables.whole.fluxes).reshape(residual.flux.shape)
        jumps = self._shares * np.linalg.norm(diffusion.sum_across_facets(outflows), axis=2)
        absorbs, nothing = inequalities.absorbing > 0, Sizes(0 * source, 0 * field, 0 * jumps)
        weighed = Sizes(source=source * absorbs, field=field, flux=jumps * self._is_leaking)
        indicators = inequalities.bound(weighed, oscillation or nothing)
        unbalanced = replace(nothing, source=source * ~absorbs, flux=jumps * ~self._is_leaking)
        discrete = diffusion.as_sources(self._assemble(residual))
        sizes = replace(nothing, source=np.linalg.norm(discrete, axis=1))
        means = replace(nothing, source=abs(discrete[:, 0]))
        return ResidualBound(indicators, inequalities.defect(unbalanced), inequalities.defect(sizes, means))

    def corrected(
        self, residual: Functional, oscillation: Sizes, share: float, floor: float
    ) -> tuple[NDArray, ResidualBound]:
        """A function z, and R - a(z, .) measured. Its defects aim at a share of its flux bound, or at a floor.

        R is never formed from the sum of z and the function before it, whose rounding would undo the correction.
        """
        correction, before = np.zeros_like(self._problem.lift), np.inf
        for attempt in range(_CORRECTIONS + 1):
            measured = self.measure(residual, oscillation)
            defect = self.of_defect(measured.unbalanced + measured.discrete)
            if defect <= max(share * self.norm(measured.indicators), floor) or defect > before / 4:
                break
            if attempt < _CORRECTIONS:
                step, before = self._solve(residual), defect
                correction, residual = correction + step, residual - self._diffusion.action(step)
        return correction, measured

    def of_defect(self, defect: Defect, enough: float = np.inf) -> float:
        """A bound on its dual norm. It costs a solve and a flux, unless a cruder bound is within `enough`."""
        masses = self._crudely(defect.masses)
        if masses > enough:
            main, rest = self._of_masses(defect.masses)
            masses = min(masses, main + self._crudely(rest))
        return self.norm(defect.local) + masses

    def norm(self, by_cell: NDArray) -> float:
        return float(np.sqrt(all_reduce(self._diffusion.comm, by_cell @ by_cell)))

    def energy_norm(self, values: NDArray) -> float:
        return self.norm(np.sqrt(self._diffusion.energies(values)))

    def _crudely(self, masses: NDArray) -> float:
        if not anywhere(self._diffusion.comm, masses.any()):
            return 0.0
        yardstick, norm = self._yardstick
        return self._multiple(masses, yardstick) * norm

    def _multiple(self, masses: NDArray, yardstick: NDArray) -> float:
        """The least multiple of the yardstick that covers the masses in every cell."""
        return global_max(self._diffusion.comm, masses / yardstick)

    @cached_property
    def _yardstick(self) -> tuple[NDArray, float]:
        """Positive masses, and a bound on their dual norm N. If theta times them is left over, N <= main + theta N."""
        masses = self._diffusion.diagonal
        for _ in range(2):
            main, rest = self._of_masses(masses)
            if (theta := self._multiple(rest, masses)) < 0.5:
                return masses, main / (1 - theta)
            masses = masses + 100 * rest
        raise ValueError(f"{PINCHED}, or the problem may be too ill-conditioned for its solver")

    def _of_masses(self, masses: NDArray) -> tuple[float, NDArray]:
        """A bound on their dual norm, short of that of some much smaller masses, which it also returns.

        The sum of masses |v_K| is at most a positive source applied to |v|, and |v| has no more energy than v.
        """
        diffusion, load = self._diffusion, self._diffusion.zero()
        drained, at_anchors = self.sealed.drain(masses)
        load.source[:, 0] = masses - drained
        energy, residual = at_anchors, load
        for _ in range(_CORRECTIONS):
            step = self._solve(residual)
            energy, residual = energy + self.energy_norm(step), residual - diffusion.action(step)
            measured = self.measure(residual)
            left, given = (self._multiple(part, diffusion.diagonal) for part in (measured.unbalanced.masses, masses))
            if left <= 1e-3 * given:
                break
        return energy + self.norm(measured.indicators + measured.unbalanced.local), measured.unbalanced.masses

    def _assemble(self, functional: Functional) -> NDArray:
        vector = self._diffusion.assemble(functional)
        vector[self._problem.constraints.rows] = 0
        return vector

    def _solve(self, functional: Functional) -> NDArray:
        loads = self._assemble(functional)[:, None]
        self._problem.constraints.impose(loads)
        solution = self._problem.geometry.respond(loads, accuracy=0)[:, 0]
        solution[self._problem.constraints.rows] = 0
        return solution
