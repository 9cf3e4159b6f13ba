"""Block solves with a definite operator, direct or iterative, each with its outcome checked."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from petsctools import OptionsManager

from .blocks import Block
from .operators import local_rows, through_petsc
from .pairs import NATIVE_COMPLEX
from .parallel import anywhere

Options: TypeAlias = Mapping[str, Any]  # for PETSc or the form compiler, whose values are of any type

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}
_SINGULAR_SHIFT = 1e-10
_CHOLMOD: dict[str, Any] = {
    "pc_factor_mat_solver_type": "cholmod",
    "mat_cholmod_factor": "supernodal",  # the simplicial LDL' would accept an indefinite matrix
    "mat_cholmod_nrelax": "16,32,64",  # wider supernodes suit blocks of right-hand sides
    "mat_cholmod_zrelax": "0.9,0.5,0.2",
    "mat_cholmod_print": 0,
}
MUMPS_INERTIA: dict[str, Any] = {
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": 1,  # without ScaLAPACK at the root, every negative pivot is counted
    "mat_mumps_icntl_14": 100,
}
SOLVE_WIDTH = 32  # right-hand sides a solve; wider blocks fall out of the cache
_WORST_SOLVE = 0.05

OTHER_GEOMETRY = "give the problem a geometry from srfire.geometry"
INDEFINITE = f"the form is indefinite, and the energy geometry needs it positive definite: {OTHER_GEOMETRY}"
NOT_FINITE = "the form is not finite: a coefficient holds a NaN or an infinity"
RESONANT = (
    "the operator is singular to working precision, as at a resonance: "
    "move the frequency, add damping or boundary conditions, or declare its nullspace"
)
SINGULAR = "the form is singular to working precision: give it boundary conditions, or declare its nullspace"


class SolverError(ValueError):
    """A linear solve did not converge, or gave no usable answer."""


class NotDefinite(ValueError):
    """Of a form that should be an inner product. `cause` is the message in a word or two, without its advice."""

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause or {INDEFINITE: "indefinite", SINGULAR: "singular", NOT_FINITE: "not finite"}.get(message)

    def renamed(self, name: str) -> ValueError:
        return ValueError(f"{name} is not symmetric positive definite: it is {self.cause}")


class Solver(Protocol):
    def solve(self, loads: Block, out: Block | None = None, *, adjoint: bool = False) -> Block:
        """The solution for each column, written to `out` if that is given. Its columns must be contiguous."""


def require_accurate(error: float) -> None:
    if error > _WORST_SOLVE:
        raise SolverError(
            f"the solver did not converge: a test solve has relative error {error:.2g}. "
            "Tighten solver_parameters, and check that the form is not singular"
        )


def check_convergence(ksp: PETSc.KSP) -> None:
    if (reason := ksp.getConvergedReason()) < 0:
        raise divergence(reason, ksp.getIterationNumber())


def divergence(reason: int, iterations: int) -> SolverError:
    """For one of PETSc's reasons."""
    if reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT:
        return SolverError(
            "the solver diverged on a direction without positive energy: the form is indefinite or singular"
        )
    return SolverError(
        f"the solver diverged, with {_REASONS.get(reason, reason)} after {iterations} iterations: "
        "check solver_parameters, and that the form is not singular or indefinite"
    )


class KrylovSolver:
    """A PETSc KSP on a shell or assembled matrix. A factorization takes its right-hand sides in blocks.

    `iterations` counts those of all solves so far.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        parameters: Options,
        options_prefix: str | None = None,
        preconditioning: PETSc.Mat | None = None,
        prepare: Callable[[PETSc.KSP], None] | None = None,
    ) -> None:
        self._comm, self.iterations = matrix.comm.tompi4py(), 0
        self._options = OptionsManager(dict(parameters), options_prefix)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix, preconditioning)
        try:
            self._options.set_from_options(self.ksp)
            with self._options.inserted_options():
                if prepare:
                    prepare(self.ksp)
                self.ksp.setUp()
        except PETSc.Error as error:
            raise SolverError(f"PETSc could not set up a solver from {dict(parameters)}:\n{error}") from error

    def refresh(self) -> None:
        """Follow new values in the matrix. A factorization keeps its symbolic analysis."""
        self.ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        with self._options.inserted_options():
            self.ksp.pc.setUp()

    @property
    def broke_down(self) -> bool:
        return anywhere(self._comm, self.ksp.pc.getFailedReason() != PETSc.PC.FailedReason.NOERROR)

    def require_workspace(self) -> None:
        if anywhere(self._comm, self.ksp.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY):
            raise SolverError("the factorization ran out of workspace: raise mat_mumps_icntl_14 in solver_parameters")

    def solve(self, loads: Block, out: Block | None = None, *, adjoint: bool = False) -> Block:
        out = np.zeros(loads.shape, PETSc.ScalarType, order="F") if out is None else out
        conjugate = adjoint and np.iscomplexobj(out)  # PETSc solves with the plain transpose
        with self._options.inserted_options():
            act = partial(self._solve_into, transpose=adjoint)
            through_petsc(self._comm, act, loads.conj() if conjugate else loads, out)
        return np.conjugate(out, out=out) if conjugate else out

    def repeated(self) -> Callable[[PETSc.Mat, PETSc.Mat], None]:
        """The solve for a loop that keeps its two dense matrices. A factorization is called directly."""
        if self.ksp.getType() == "preonly" and self.ksp.pc.getType() in ("lu", "cholesky"):
            return self.ksp.pc.getFactorMatrix().matSolve
        with self._options.inserted_options():
            self.ksp.pc.setUpOnBlocks()
        return partial(self._solve_into, transpose=False)

    def _solve_into(self, loads: PETSc.Mat, solutions: PETSc.Mat, *, transpose: bool) -> None:
        if self.ksp.getType() == "preonly":
            (self.ksp.matSolveTranspose if transpose else self.ksp.matSolve)(loads, solutions)
            check_convergence(self.ksp)
            return
        # KSP.matSolve would run the same loop, but keep only the last column's reason.
        for column in range(loads.getSize()[1]):
            load, solution = loads.getDenseColumnVec(column, "r"), solutions.getDenseColumnVec(column, "w")
            try:
                (self.ksp.solveTranspose if transpose else self.ksp.solve)(load, solution)
            finally:
                loads.restoreDenseColumnVec(column, "r")
                solutions.restoreDenseColumnVec(column, "w")
            self.iterations += self.ksp.getIterationNumber()
            check_convergence(self.ksp)


def cholesky(matrix: PETSc.Mat, parameters: Options | None = None, prefix: str | None = None) -> KrylovSolver:
    """Factorize by CHOLMOD on one rank and by MUMPS on more. Success shows that the matrix is definite.

    The exception is a matrix that `shows_definiteness` denies, which gets an LU factorization.
    """
    solver = _definite_factor(matrix, parameters or {}, prefix)
    if solver is None:
        shifted = matrix.copy()
        shifted.setDiagonal(matrix.getDiagonal() * (1 + _SINGULAR_SHIFT))
        raise NotDefinite(SINGULAR if _definite_factor(shifted, {}, None) else INDEFINITE)
    return solver


def _definite_factor(matrix: PETSc.Mat, parameters: Options, prefix: str | None) -> KrylovSolver | None:
    serial = _has_cholmod(matrix)
    options = {"ksp_type": "preonly", "pc_type": "cholesky"} | (_CHOLMOD if serial else MUMPS_INERTIA)
    if shows_definiteness(matrix):
        matrix.setOption(PETSc.Mat.Option.HERMITIAN, True)
    else:
        parameters = dict(parameters) | {"pc_type": "lu"}
    try:
        solver = KrylovSolver(matrix, options | dict(parameters), prefix)
    except SolverError as error:
        if "not positive definite" in str(error):
            return None
        raise
    if solver.broke_down:
        return None
    counts_negative_pivots = not serial and shows_definiteness(matrix)
    return None if counts_negative_pivots and solver.ksp.pc.getFactorMatrix().getMumpsInfog(12) > 0 else solver


def shows_definiteness(matrix: PETSc.Mat) -> bool:
    """MUMPS has no Cholesky factorization of a complex Hermitian matrix."""
    return _has_cholmod(matrix) or not NATIVE_COMPLEX


def _has_cholmod(matrix: PETSc.Mat) -> bool:
    return matrix.comm.size == 1 and PETSc.Sys.hasExternalPackage("cholmod")


def lu(matrix: PETSc.Mat, parameters: Options, prefix: str | None = None) -> KrylovSolver:
    """Factorize by MUMPS, unless the parameters name another package."""
    defaults = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    solver = KrylovSolver(matrix, defaults | dict(parameters), prefix)
    if solver.broke_down:
        solver.require_workspace()
        raise ValueError(RESONANT)
    return solver


def pinned(matrix: PETSc.Mat, nullspace: Block) -> PETSc.Mat:
    """An invertible matrix with the same solutions for compatible loads, up to the nullspace.

    It stiffens one unknown per null vector, chosen so that together they fix the nullspace well.
    """
    if nullspace.shape[1] == 0:
        return matrix
    comm = matrix.comm.tompi4py()
    diagonal = matrix.getDiagonal()
    # Pinning where the operator is stiff keeps the conditioning that the form has on its quotient.
    stiffness = abs(local_rows(matrix)).max(axis=1).toarray()
    rows = _independent_rows(comm, nullspace * np.sqrt(stiffness)[:, None])
    diagonal.array[rows] += stiffness[rows]
    stiffened = matrix.copy()
    stiffened.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    stiffened.setDiagonal(diagonal)
    return stiffened


def _independent_rows(comm: MPI.Intracomm, block: Block) -> NDArray:
    """This rank's share of as many independent rows as the block has columns, by a tournament of pivoted QRs."""

    def leading(rows: Block) -> NDArray:
        return scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1][: block.shape[1]] if len(rows) else np.zeros(0, int)

    local = leading(block)
    finalists = comm.allgather(block[local])
    winners = leading(np.vstack(finalists)) - sum(map(len, finalists[: comm.rank]))
    return local[winners[(winners >= 0) & (winners < len(local))]]
