"""The discontinuous Petrov-Galerkin geometry: the dual of a test norm that is a sum over cells."""

from dataclasses import dataclass

import numpy as np
import ufl
from numpy.typing import NDArray

from ..linalg.blocks import Block
from ..linalg.definite import random_vectors
from ..linalg.dense import ratio, squares
from ..linalg.solvers import NotDefinite, SolverError, require_accurate
from ..systems.checked_solves import Solved
from ..systems.least_squares import LeastSquaresSystem
from ..systems.system import System
from .base import Geometry, Measure
from .energy import Energy

UNDETERMINED = (
    "the test functions do not determine the solution: the test degree is too low for the trial space, "
    "boundary conditions are missing, or the equation has many solutions, as on closed streamlines"
)


@dataclass(frozen=True)
class BrokenTest(Geometry):
    """The DPG geometry, for a form whose test space is broken and richer than its trial space.

    M = G^-1 for the Gram matrix G of the test norm. That is block diagonal, so it is inverted cell by cell.

    Args:
        inner_product: the test norm, as a bilinear form on the test space that couples no two cells.

    Raises:
        TypeError: if it is None.
    """

    inner_product: ufl.Form

    def __post_init__(self) -> None:
        if self.inner_product is None:
            raise TypeError("BrokenTest needs an inner product, as a form on the test space")

    def bind(self, system: System) -> "BrokenNorm":
        if not isinstance(system, LeastSquaresSystem):
            raise ValueError("the BrokenTest geometry needs a form on a broken test space, and a matrix has no cells")
        return BrokenNorm(system)


class BrokenNorm(Measure):
    """The dual of a broken test norm. `normal` is the energy of the normal equations B* M B.

    The full solution leaves a residual too. `residual_norms` counts only the part that a trial function can remove,
    so that errors are against that solution.
    """

    name = "broken dual residual"
    system: LeastSquaresSystem

    def __init__(self, system: LeastSquaresSystem) -> None:
        super().__init__(system)
        try:
            self.normal = Energy(system.normal)
        except SolverError as error:
            raise SolverError(f"{error}. It may be that {UNDETERMINED}") from error
        except NotDefinite as error:
            raise ValueError(UNDETERMINED) from error
        self.rounding, self.solve_error = map(float, system.remember(self._calibrate, "broken"))
        self.rounding = max(self.rounding, self.normal.rounding)

    def dual(self, functions: Block) -> Block:
        self.system.applications += functions.shape[1]
        return self.system.operator.apply(functions)

    def pull_back(self, loads: Block) -> Block:
        return self.system.trial_to_test.apply_adjoint(loads)

    def tests(self, functions: Block) -> Block:
        return self.system.trial_to_test.apply(functions)

    def indicators(self, residuals: Block) -> NDArray:
        return squares(self.pull_back(residuals), axis=1) / self.normal.diagonal

    @property
    def has_probes(self) -> bool:
        return self.system.has_roots

    @property
    def load_weights(self) -> NDArray:
        """The dual test norms of the unit loads."""
        whitener = self.system.whitener
        return np.sqrt(whitener.trials.scatter(squares(whitener.matrices, axis=1)[:, :, None])[:, 0].real)

    def solve_checked(self, loads: Block, accuracy: float, *, adjoint: bool = False, overwrite: bool = False) -> Solved:
        """In this norm, and an adjoint in the test norm."""
        if adjoint:
            return self._as_tests(self.normal.solve_checked(loads, accuracy))
        normal_loads = self.pull_back(loads)
        return self.normal.solve_checked(normal_loads, accuracy, overwrite=True, first=self.system.solve(loads))

    def _draw(self, count: int, seed: np.random.SeedSequence) -> Solved:
        return self._as_tests(self.normal.respond_to_noise(self.system.random_loads(count, seed)))

    def _as_tests(self, solved: Solved) -> Solved:
        """The map to the optimal test functions keeps norms, and so the errors."""
        self.system.solves += len(solved.errors)
        return Solved(self.tests(solved.responses), solved.errors)

    def _calibrate(self) -> NDArray:
        """Recover a smooth function from its image, which passes through the cells' factors as well."""
        system = self.system
        if (solver := system.normal.block_solver) and solver.is_tight:
            return np.array([self.normal.rounding, self.normal.solve_error])
        smooth = system.normal.solve(np.sqrt(self.normal.diagonal)[:, None] * random_vectors(system.operator, 1))
        error = ratio(self.norms(system.solve(system.apply(smooth)) - smooth), self.norms(smooth))[0]
        error = max(error, self.normal.solve_error)
        require_accurate(error)
        return np.array([max(self.normal.rounding, error * system.is_exact), error])
