"""The compression C of a pencil to the complement of a vector y, and the Schur correction s = r* (C - rho)^-1 r."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..linalg.blocks import Block, inner
from ..linalg.operators import shell_of
from ..linalg.parallel import all_reduce, anywhere
from ..linalg.solvers import KrylovSolver, SolverError
from ..systems.solver_choice import SolverOptions
from .pencil import Pencil

_TAIL = 1e-7  # CG stops when its residual adds this share to the correction
_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_rtol": 1e-14, "ksp_max_it": 50}


@dataclass(frozen=True)
class Correction:
    """From an inexact x with residual d: `value` = r* x + x* d <= s <= value + |d|^2 / gap, with |d| Euclidean."""

    value: float
    residual: float
    length: float  # of x, in the mass's norm
    iterations: int
    solution: Block


class Complement:
    """`rayleigh` is rho, and `residual` is r = H y - rho M y, for y of unit mass."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.comm = pencil, pencil.operator.comm
        self.vectors = pencil.vectors / np.sqrt(self.dot(pencil.vectors, pencil.mass.apply(pencil.vectors)))
        self.duals = pencil.mass.apply(self.vectors)
        image = pencil.operator.apply(self.vectors[:, :1])
        self.rayleigh = self.dot(self.vectors, image) / self.dot(self.vectors, self.duals)
        self.residual = self._restrict(image - self.rayleigh * self.duals[:, :1])

    def dot(self, left: Block, right: Block) -> float:
        """Of the first columns. NumPy sums pairwise, so the error does not grow with the length as BLAS's does."""
        return float(all_reduce(self.comm, np.sum(left[:, 0] * right[:, 0])))

    def project(self, block: Block) -> Block:
        return block - self.vectors @ inner(self.comm, self.duals, block)

    def apply(self, block: Block) -> Block:
        """(C - rho) block."""
        block = self.project(block)
        return self._restrict(self.pencil.operator.apply(block) - self.rayleigh * self.pencil.mass.apply(block))

    def preconditioner(self, solve: Callable[[Block], Block]) -> Callable[[Block], Block]:
        """A symmetric preconditioner for C - rho, from one for the whole operator."""
        return lambda block: self.project(solve(self._restrict(block)))

    def quotient(self, vector: Block) -> float:
        """The Rayleigh quotient of C, which is at least its least eigenvalue."""
        vector = self.project(self.project(vector[:, :1]))
        return self.rayleigh + self.dot(vector, self.apply(vector)) / self.dot(vector, self.pencil.mass.apply(vector))

    @PETSc.Log.EventDecorator("srfire.complement")
    def correction(self, precondition: Callable[[Block], Block], gap: float, options: SolverOptions) -> Correction:
        """By CG on the shell. `gap` is an estimate, which only decides when to stop."""
        size, solution = len(self.residual), np.zeros(self.residual.shape, order="F")
        enough = np.sqrt(_TAIL * gap * abs(self.dot(self.residual, precondition(self.residual))))
        parameters = _CG | {"ksp_atol": enough} | options.part(krylov=True) | {"pc_type": "mat"}
        shells = shell_of(self.comm, size, self.apply), shell_of(self.comm, size, precondition)
        solver = KrylovSolver(shells[0], parameters, options.prefix, shells[1])
        with suppress(SolverError):  # the bound holds for any iterate
            solver.solve(self.residual, out=solution)
        solution = self.project(0 * self.residual if anywhere(self.comm, not np.isfinite(solution).all()) else solution)
        left = self.residual - self.apply(solution)
        return Correction(
            value=self.dot(self.residual, solution) + self.dot(solution, left),
            residual=np.sqrt(self.dot(left, left)),
            length=np.sqrt(self.dot(solution, self.pencil.mass.apply(solution))),
            iterations=solver.ksp.getIterationNumber(),
            solution=solution,
        )

    def _restrict(self, block: Block) -> Block:
        return block - self.duals @ inner(self.comm, self.vectors, block)
