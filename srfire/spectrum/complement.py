"""The compression C of a pencil to the complement of a vector y, and the Schur correction s = r* (C - rho)^-1 r."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from ..linalg.block_cg import block_cg
from ..linalg.blocks import Block, inner
from ..linalg.iteration import Equations, Progress, Stopping, as_product
from ..linalg.operators import shell_of
from ..linalg.parallel import all_reduce, anywhere
from ..linalg.solvers import KrylovSolver, Options, SolverError
from ..systems.options import SolverOptions
from .pencil import Pencil

_TAIL = 1e-7  # CG stops when its residual adds this share to the correction
_CG = {"ksp_type": "cg", "ksp_rtol": 1e-14, "ksp_max_it": 50}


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
        solution = np.zeros(self.residual.shape, order="F")
        enough = np.sqrt(_TAIL * gap * abs(self.dot(self.residual, precondition(self.residual))))
        parameters = _CG | {"ksp_atol": enough} | options.part(krylov=True)
        iterations = self._iterate(precondition, parameters, options.prefix, solution)
        solution = self.project(0 * self.residual if anywhere(self.comm, not np.isfinite(solution).all()) else solution)
        left = self.residual - self.apply(solution)
        return Correction(
            value=self.dot(self.residual, solution) + self.dot(solution, left),
            residual=np.sqrt(self.dot(left, left)),
            length=np.sqrt(self.dot(solution, self.pencil.mass.apply(solution))),
            iterations=iterations,
            solution=solution,
        )

    def _iterate(self, precondition: Callable[[Block], Block], parameters: Options, prefix: str, out: Block) -> int:
        """The bound holds for any iterate, so a failure is no error. Returns the number of iterations."""
        size, stopping = len(self.residual), Stopping.read(parameters)
        if stopping and parameters["ksp_type"] == "cg":
            progress = Progress(replace(stopping, row_sizes=np.ones(size)))
            equations = Equations(self.comm, as_product(self.apply), lambda _: as_product(precondition))
            with suppress(SolverError):
                block_cg(equations, self.residual, out, progress)
            return progress.iterations
        parameters = {"ksp_norm_type": "unpreconditioned", **parameters, "pc_type": "mat"}
        shells = shell_of(self.comm, size, self.apply), shell_of(self.comm, size, precondition)
        solver = KrylovSolver(shells[0], parameters, prefix, shells[1])
        with suppress(SolverError):
            solver.solve(self.residual, out=out)
        return solver.ksp.getIterationNumber()

    def _restrict(self, block: Block) -> Block:
        return block - self.duals @ inner(self.comm, self.vectors, block)
