"""Minimum residual: the geometry of any invertible operator, given the action of M."""

from abc import abstractmethod
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..fem.form_operator import WIDTH
from ..linalg.blocks import Block, chunks, column_scales, largest_entries, lengths
from ..linalg.definite import random_vectors, require_null
from ..linalg.dense import EPSILON, column_norms, ratio
from ..linalg.operators import MatrixOperator
from ..linalg.parallel import anywhere
from ..linalg.solvers import NOT_FINITE, RESONANT, require_accurate
from ..systems.building import Bilinear, norm_system
from ..systems.checked_solves import Amplification, Solved, solve_until, trial_solve
from ..systems.system import System
from .base import Measure, Meter, without_error
from .energy import Energy

_RESONANT_NOISE = 1e-3  # of a product; this much rounding means a condition number of about 1e13


class Invertible(Measure):
    """Construction refuses an operator that is singular to working precision, and tries its solver.

    The `trial` has three columns: a function that B shrinks much, the error of solving for it, and the rounding in
    its product with B. A measure that is made `like` another of the same system shares that one's trial.
    """

    def __init__(self, system: System, norm: System | None = None, like: "Invertible | None" = None) -> None:
        super().__init__(system, norm)
        self.trial: Block = like.trial if like else system.remember(lambda: _try_solver(system), "trial")
        self.solve_error = float(largest_entries(self.comm, self.trial)[1])
        require_accurate(self.solve_error)
        self.rounding, self._is_calibrated, self._like = 4 * EPSILON, False, like

    @property
    def has_probes(self) -> bool:
        """Probes start from noise whose covariance is the norm, or the identity if there is none."""
        return self.norm is None or self.norm.has_roots

    def calibrated(self, floor: float = 0.0) -> Self:
        """Measure the rounding, once the norm is set up."""

        def measure() -> NDArray:
            smooth, _, noise = np.hsplit(self.trial, 3)
            return ratio(4 * self.residual_norms(noise), self.norms(smooth))

        self.rounding = max(self.rounding, floor)
        self.rounding = max(self.rounding, float(self.system.remember(measure, "rounding", *self._key)[0]))
        self._is_calibrated = True
        if self.system.is_exact:  # it is cheap then, and no run should be charged for it
            _ = self._worst_rounding
        return self

    @cached_property
    def _worst_rounding(self) -> float:
        def at_worst() -> NDArray:
            # An inexact solver's trial may have missed the very mode that B shrinks most.
            worst = self.trial[:, :1] if self.system.is_exact else self.amplification.samples
            return ratio(self.residual_norms(self.system.rounding_of(worst)), self.norms(worst))

        return float(self.system.remember(at_worst, "worst rounding", *self._key).max())

    @property
    def floor(self) -> float:
        return max(super().floor, self._worst_rounding if self._is_calibrated else 0.0)

    @cached_property
    def amplification(self) -> Amplification:
        return self._like.amplification if self._like else Amplification(self.system, self._row_sizes)

    @property
    def load_weights(self) -> NDArray:
        return 1 / self._row_sizes

    def solve_checked(self, loads: Block, accuracy: float, *, adjoint: bool = False, overwrite: bool = False) -> Solved:
        """In the Euclidean norm. An adjoint is first multiplied by the rows' sizes, and then has the same bound."""
        weights = self._row_sizes[:, None] if adjoint else 1.0

        def error(residuals: Block) -> NDArray:
            sizes = lengths(self.comm, residuals) if adjoint else self.amplification.sizes(residuals)
            return self._inverse_norm * sizes

        def allowed(loads: Block, responses: Block) -> NDArray:
            return accuracy * lengths(self.comm, weights * responses)

        return solve_until(self.system, loads, error, allowed, adjoint=adjoint, overwrite=overwrite)

    @cached_property
    def _row_sizes(self) -> NDArray:
        return _row_sizes(self.system)

    @cached_property
    def _inverse_norm(self) -> float:
        return self.amplification.bound(np.asarray)


class MinimumResidual(Invertible):
    """N is applied as its three factors, so rounding grows with the condition of B and not with its square."""

    @abstractmethod
    def weigh(self, residuals: Block) -> Block:
        """M residuals to rounding, for residuals that vanish on constrained unknowns."""

    def dual(self, functions: Block) -> Block:
        # Each factor needs a block of its own, so they take a few columns at a time.
        duals: Block = np.empty(functions.shape, self.dtype, order="F")
        width = 8 if isinstance(self.system.stored, MatrixOperator) else WIDTH  # a narrower form product is padded
        for part in chunks(functions.shape[1], width):
            duals[:, part] = self.system.apply(self.tests(functions[:, part]), adjoint=True)
        return duals

    def tests(self, functions: Block) -> Block:
        return self.weigh(self.system.apply(functions))

    def pull_back(self, loads: Block) -> Block:
        return self.system.apply(self.weigh(self._free(loads)), adjoint=True)

    def norms(self, functions: Block) -> NDArray:
        return self.residual_norms(self.system.apply(functions))

    def residual_norms(self, residuals: Block) -> NDArray:
        return lengths(self.comm, self._free(residuals), self.weigh)

    def residual_range(self, residuals: Block) -> tuple[NDArray, NDArray]:
        norms = self.residual_norms(residuals)
        return norms, norms

    def meter(self, loads: Block, accuracy: float) -> Meter:
        def errors(part: slice, scales: NDArray, approximations: Block) -> NDArray:
            return self.residual_norms(loads[:, part] * scales - self.system.apply(approximations))

        return errors

    def _free(self, residuals: Block) -> Block:
        free = residuals.copy(order="K")
        free[self.system.constraints.rows] = 0
        return free


class Preconditioned(MinimumResidual):
    """An approximate inverse S in place of the ideal norm's: M = S* H S."""

    name = "preconditioned residual"
    norm: System

    @abstractmethod
    def precondition(self, block: Block, *, adjoint: bool = False) -> Block:
        """S block."""

    def weigh(self, residuals: Block) -> Block:
        return self.precondition(self.norm.apply(self.precondition(residuals)), adjoint=True)

    def indicators(self, residuals: Block) -> NDArray:
        """The parts of the norm itself. A raw residual is largest at kinks, which may be far from the error."""
        errors = self.precondition(self._free(residuals))
        return np.abs((errors.conj() * self.norm.apply(errors)).real).sum(axis=1)

    def _draw(self, count: int, seed: np.random.SeedSequence) -> Solved:
        return without_error(self.precondition(self.norm.random_loads(count, seed), adjoint=True))


def physical_norm(system: System, norm: Bilinear | None) -> System:
    """A user's norm of solutions, checked, or the default one. It need not see traces."""
    if norm is None or system.trace_fields:
        return norm_system(system, norm)
    return Energy.of_norm(system, norm, "the norm").system


def _row_sizes(system: System) -> NDArray:
    """About the length of each row of B."""
    with np.errstate(all="ignore"):
        return column_norms(system.operator.apply(random_vectors(system.operator, 4)).T)


def _try_solver(system: System) -> Block:
    """A unit function that B shrinks much, the error of solving for it, and the rounding in its product with B."""
    operator, comm = system.operator, system.comm
    row_sizes = _row_sizes(system)[:, None]
    if anywhere(comm, not np.isfinite(row_sizes).all()):
        raise ValueError(NOT_FINITE)
    if anywhere(comm, not row_sizes.all()):
        raise ValueError(RESONANT)
    require_null(operator, row_sizes[:, 0], system.constraints.nullspace, adjoint_too=True)
    smooth = random_vectors(operator, 4)[:, :1]
    for _ in range(2):
        smooth = trial_solve(system, row_sizes * smooth, row_sizes[:, 0])
        smooth /= column_scales(comm, smooth)
    load = system.apply(smooth)
    noise = system.apply(np.pi * smooth) / np.pi - load
    size, signal, rounding = largest_entries(comm, np.hstack([smooth, load / row_sizes, noise / row_sizes]))
    if size > 0 and max(rounding, EPSILON / 16) >= _RESONANT_NOISE * signal:
        raise ValueError(RESONANT)
    if (solver := system.block_solver) and solver.is_tight:
        return np.hstack([smooth, solver.stopping.rtol * smooth, noise])
    return np.hstack([smooth, system.solve(load) - smooth, noise])
