"""The energy geometry of a symmetric coercive form: M = B^-1, so <Tu, Tv> = a(u, v)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import Block, column_dots, column_scales, lengths, root_dots
from ..linalg.definite import random_vectors, require_hermitian, require_null
from ..linalg.dense import EPSILON, ratio
from ..linalg.rounding import PRODUCT_ROUNDING
from ..linalg.solvers import INDEFINITE, SINGULAR, NotDefinite, require_accurate
from ..systems.building import Bilinear, norm_system
from ..systems.checked_solves import Amplification, Solved, solve_until, trial_solve
from ..systems.system import System
from .base import PROBE_ACCURACY, ROUNDING_SAFETY, Measure, without_error

_SINGULAR_QUOTIENT = 8 * EPSILON  # of the operator scaled to a unit diagonal


class Energy(Measure):
    """Construction refuses an operator that is not Hermitian and positive definite."""

    name, is_physical = "energy", True

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.diagonal = system.operator.diagonal().real
        self._trial_rounding, self.solve_error = map(float, system.remember(self._calibrate, "energy"))

    @classmethod
    def of_norm(cls, system: System, norm: Bilinear | None, name: str) -> "Energy":
        """Of an inner product on the system's unknowns, which an error calls `name`."""
        inner_product = norm_system(system, norm)
        try:
            return cls(inner_product)
        except NotDefinite as error:
            raise error.renamed(name) from error

    def dual(self, functions: Block) -> Block:
        return self.system.apply(functions)

    def pull_back(self, loads: Block) -> Block:
        return loads

    def tests(self, functions: Block) -> Block:
        return functions

    def images(self, basis: Block, duals: Block) -> Block:
        return duals

    @property
    def marking_weights(self) -> NDArray:
        return 1 / self.diagonal

    @property
    def has_probes(self) -> bool:
        return self.system.forms is not None and self.system.has_roots  # a diagonal matrix needs no estimate

    @cached_property
    def rounding(self) -> float:  # type: ignore[override]  # a cached property can be set, too
        """An inexact trial solve may have missed the very modes that set it. Their solves wait until it is needed."""
        if self.system.is_exact:
            return self._trial_rounding
        return max(self._trial_rounding, PRODUCT_ROUNDING * self.condition / ROUNDING_SAFETY)

    @property
    def floor(self) -> float:
        return max(super().floor, PRODUCT_ROUNDING * self.condition)

    def floor_on(self, functions: Block, norms: Callable[[Block], NDArray]) -> float:
        """No function rounds worse in energy than the lowest mode, which gives the `condition`."""
        return self.floor

    @cached_property
    def condition(self) -> float:
        """The largest x* D x / x* A x for the operator's diagonal D, as two steps of inverse iteration estimate it."""
        roots = np.sqrt(self.diagonal)[:, None]

        def quotients(functions: Block) -> NDArray:
            return ratio(lengths(self.comm, roots * functions), self.norms(functions)) ** 2

        def iterate() -> NDArray:
            if self.system.is_exact:
                first = self.system.solve(roots * np.insert(random_vectors(self.system.operator, 1), 0, 1, axis=1))
            else:
                first = self._amplification.samples
            smoothest = first[:, [np.argmax(quotients(first))]]
            load = roots**2 * smoothest
            return quotients(self.system.solve(load) if self.system.is_exact else self.solve_checked(load, 0.1)[0])

        return float(self.system.remember(iterate, "condition")[0])

    def dual_bounds(self, residuals: Block) -> NDArray:
        """Crude upper bounds on (r* A^-1 r)^1/2, at no solve."""
        return self._root_amplification * self._amplification.sizes(residuals)

    def solve_checked(
        self,
        loads: Block,
        accuracy: float,
        *,
        adjoint: bool = False,
        overwrite: bool = False,
        first: Block | None = None,
    ) -> Solved:
        def allowed(loads: Block, responses: Block) -> NDArray:
            return accuracy * root_dots(self.comm, loads, responses)

        sizes = self._amplification.row_sizes
        return solve_until(
            self.system, loads, self.dual_bounds, allowed, overwrite=overwrite, first=first, row_sizes=sizes
        )

    def respond_to_noise(self, noise: Block) -> Solved:
        """Probes, from loads whose covariance is the operator. The loads may be overwritten."""
        if self.system.is_exact:
            return without_error(self.system.solve(noise, overwrite=True))
        sizes = self._amplification.row_sizes
        return solve_until(self.system, noise, self.dual_bounds, PROBE_ACCURACY, overwrite=True, row_sizes=sizes)

    def _draw(self, count: int, seed: np.random.SeedSequence) -> Solved:
        return self.respond_to_noise(self.system.random_loads(count, seed))

    @cached_property
    def _amplification(self) -> Amplification:
        return Amplification(self.system, np.sqrt(self.diagonal))

    @cached_property
    def _root_amplification(self) -> float:
        """With the operator scaled to a unit diagonal, r* A^-1 r <= |A^-1| |r|^2."""
        return float(np.sqrt(self._amplification.bound(lambda block: self.diagonal[:, None] * block)))

    def _calibrate(self) -> NDArray:
        """One step of inverse iteration gives a smooth function, the worst for rounding and for a solver."""
        system, roots = self.system, np.sqrt(np.abs(self.diagonal))[:, None]
        require_hermitian(system.operator, self.diagonal)
        require_null(system.operator, self.diagonal, system.constraints.nullspace)
        smooth = trial_solve(system, roots * random_vectors(system.operator, 1), roots[:, 0])
        smooth /= column_scales(self.comm, roots * smooth)
        load = self.dual(smooth)
        energy, mass = (column_dots(self.comm, *pair)[0] for pair in [(smooth, load), (roots * smooth,) * 2])
        if mass == 0:  # every unknown is constrained
            return np.array([EPSILON, 0.0])
        if energy <= _SINGULAR_QUOTIENT * mass:
            raise NotDefinite(INDEFINITE if energy < -_SINGULAR_QUOTIENT * mass else SINGULAR)
        rounding = 4 * EPSILON * max(np.sqrt(mass / energy), 1)
        if (solver := system.block_solver) and solver.is_tight:
            return np.array([rounding, solver.stopping.rtol])
        error = self.norms(system.solve(load) - smooth)[0] / np.sqrt(energy)
        require_accurate(error)
        return np.array([max(rounding, error) if system.is_exact else rounding, error])
