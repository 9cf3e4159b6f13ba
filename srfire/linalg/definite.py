"""Checks that an operator is Hermitian and positive definite, as far as products with it can tell."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .blocks import Block, column_scales, inner
from .dense import adjoint
from .noise import check_normals
from .operators import Operator
from .parallel import anywhere
from .solvers import INDEFINITE, NOT_FINITE, OTHER_GEOMETRY, SINGULAR, KrylovSolver, NotDefinite, SolverError

_ASYMMETRY = 1e-11  # relative to the off-diagonal entries, and well above the rounding in an assembly
_NULL = 1e-9


def random_vectors(operator: Operator, count: int) -> Block:
    return np.asfortranarray(check_normals(operator.rows, count), operator.dtype)


def require_hermitian(operator: Operator, diagonal: NDArray) -> None:
    """Refuse an operator that is not finite, not Hermitian, or has a diagonal entry that is not positive."""
    magnitudes = np.abs(diagonal)
    with np.errstate(all="ignore"):
        vectors = random_vectors(operator, 2) / np.sqrt(np.where(magnitudes > 0, magnitudes, 1))[:, None]
        gram = inner(operator.comm, vectors, operator.apply(vectors))
    if not np.isfinite(gram).all():
        raise NotDefinite(NOT_FINITE)
    if np.abs(gram - adjoint(gram)).max() > _ASYMMETRY * np.sqrt(operator.size):
        message = f"the form is not symmetric, and the energy geometry needs it so: {OTHER_GEOMETRY}"
        raise NotDefinite(message, "not symmetric")
    if anywhere(operator.comm, np.any(diagonal.real < 0)):
        raise NotDefinite(INDEFINITE)
    if anywhere(operator.comm, np.any(diagonal.real == 0)):
        message = "the form is singular or indefinite: an unknown has no energy, as in a saddle-point problem"
        raise NotDefinite(message, "singular or indefinite")


def require_null(operator: Operator, row_sizes: NDArray, nullspace: Block, *, adjoint_too: bool = False) -> None:
    roots = np.sqrt(row_sizes)[:, None]
    limits = _NULL * column_scales(operator.comm, nullspace * roots)
    if anywhere(operator.comm, np.any(np.abs(operator.apply(nullspace) / roots) > limits)):
        raise ValueError("the declared nullspace is not in the kernel of the form with its boundary conditions")
    if adjoint_too and anywhere(operator.comm, np.any(np.abs(operator.apply_adjoint(nullspace) / roots) > limits)):
        raise ValueError("the declared nullspace is not the adjoint form's too, and only a shared one is supported")


def require_positive_curvature(operator: Operator, nullspace: Block) -> None:
    """Run CG from a random load. It cannot converge on an indefinite operator without meeting negative energy."""
    load = random_vectors(operator, 1) * np.sqrt(operator.diagonal().real)[:, None]
    load -= nullspace @ inner(operator.comm, nullspace, load)
    solver = KrylovSolver(operator.mat, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-6, "ksp_atol": 0})
    try:
        solver.solve(load)
    except SolverError as error:
        if solver.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT:
            raise NotDefinite(f"{INDEFINITE}, or else {SINGULAR}", "singular or indefinite") from error
