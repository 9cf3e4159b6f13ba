"""The energy geometry of a symmetric coercive form: <Tu, Tv> = a(u, v)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..constraints import Constraints
from ..elements import ElementRoots
from ..linalg.blocks import Block, chunks, column_dots, column_scales, copy_into
from ..linalg.definite import random_vectors
from ..linalg.dense import EPSILON
from ..linalg.operators import Operator
from ..linalg.parallel import anywhere
from ..linalg.solvers import INDEFINITE, SINGULAR, SOLVE_WIDTH, Solver, SolverError

_SINGULAR_QUOTIENT = 8 * EPSILON  # of the operator scaled to a unit diagonal
_WORST_SOLVE = 0.05


class Energy:
    """Products and solves with the form's matrix on the unknowns that the constraints leave free.

    `rounding` estimates the relative energy of the rounding in one product, and `solve_error` that
    of one solve. Both are measured on construction. `applications` and `solves` count columns.
    """

    def __init__(
        self,
        operator: Operator,
        diagonal: NDArray,
        constraints: Constraints,
        solver: Solver,
        *,
        direct: bool,
        find_roots: Callable[[], ElementRoots | None],
    ) -> None:
        self.comm, self.local_size, self.dtype = operator.comm, operator.local_size, PETSc.ScalarType
        self.diagonal = diagonal.real
        self.applications = self.solves = 0
        self._operator, self._constraints, self._solver = operator, constraints, solver
        self._direct, self._find_roots = direct, find_roots
        self._roots: ElementRoots | None = None
        self._has_roots: bool | None = None
        self.rounding, self.solve_error = self._calibrate()

    def admit(self, functions: Block) -> None:
        self._constraints.impose(functions)

    def dual(self, functions: Block) -> Block:
        self.applications += functions.shape[1]
        return self._operator.apply(functions)

    def respond(self, loads: Block, *, accuracy: float = 1.0, overwrite: bool = False) -> Block:
        error, accuracy = self.solve_error, max(accuracy, self.rounding)
        responses = self._solve(loads, overwrite=overwrite and error <= accuracy)
        while error > accuracy:
            responses += self._solve(loads - self.dual(responses))
            error *= self.solve_error
        return responses

    @PETSc.Log.EventDecorator("srfire.solve")
    def _solve(self, loads: Block, *, overwrite: bool = False) -> Block:
        self.solves += loads.shape[1]
        in_place = overwrite and loads.flags.f_contiguous
        responses = loads if in_place else np.empty(loads.shape, self.dtype, order="F")
        scratch = np.empty_like(responses[:, :SOLVE_WIDTH], order="F")
        for part in chunks(loads.shape[1], SOLVE_WIDTH):
            block, solved = scratch[:, : part.stop - part.start], responses[:, part]
            copy_into(block, loads[:, part])
            self.admit(block)
            # PETSc's absolute tolerances assume loads of order one.
            scales = column_scales(self.comm, block)
            block /= scales
            solved[:] = 0  # in case the solver was told to start from it
            self._solver.solve(block, out=solved)
            solved *= scales
            if anywhere(self.comm, not np.isfinite(solved.sum())):
                raise SolverError("the solver diverged: its solution is not finite")
            self.admit(solved)
        return responses

    def norms(self, functions: Block) -> NDArray:
        """The energy norms of admissible functions, whatever their magnitude."""
        scales = column_scales(self.comm, functions)
        scaled = functions / scales
        return scales * np.sqrt(np.maximum(column_dots(self.comm, scaled, self.dual(scaled)), 0))

    @property
    def has_roots(self) -> bool:
        """Whether `random_loads` is available."""
        if self._has_roots is None:
            self._roots = self._find_roots()
            self._has_roots = self._roots is not None
        return self._has_roots

    def random_loads(self, count: int, seed: np.random.SeedSequence) -> Block:
        """Gaussian loads whose covariance is the form's matrix."""
        roots = self._roots or self._find_roots()
        if roots is None:
            raise ValueError("this form has no element square roots")
        # They take as much memory as the matrix, which an iterative solver is chosen to avoid.
        self._roots = roots if self._direct else None
        return roots.random_loads(count, seed)

    def _calibrate(self) -> tuple[float, float]:
        """One step of inverse iteration gives a smooth function, the worst for rounding and for a solver."""
        roots = np.sqrt(self.diagonal)[:, None]
        smooth = self._solve(roots * random_vectors(self._operator, 1))
        smooth /= column_scales(self.comm, roots * smooth)
        load = self.dual(smooth)
        energy, mass = (column_dots(self.comm, *pair)[0] for pair in [(smooth, load), (roots * smooth,) * 2])
        if mass == 0:  # every unknown is constrained
            return EPSILON, 0.0
        if energy <= _SINGULAR_QUOTIENT * mass:
            raise ValueError(INDEFINITE if energy < -_SINGULAR_QUOTIENT * mass else SINGULAR)
        error = float(self.norms(self._solve(load) - smooth)[0] / np.sqrt(energy))
        if error > _WORST_SOLVE:
            raise SolverError(
                f"the solver did not converge: a test solve has relative energy error {error:.2g}. "
                "Tighten solver_parameters, and check that the form is not singular"
            )
        rounding = float(4 * EPSILON * max(np.sqrt(mass / energy), 1))
        return (max(rounding, error) if self._direct else rounding), error
