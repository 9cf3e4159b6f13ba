"""Compare a symmetric operator with the reference X: estimate by a Krylov space, and prove by a factorization."""

from collections.abc import Callable
from itertools import islice

import numpy as np
from petsc4py import PETSc

from ...linalg.blocks import Block, inner
from ...linalg.definite import random_vectors
from ...linalg.operators import Operator
from ...linalg.solvers import pinned
from ...problem import Problem
from ...schur.incumbent import Incumbent
from ...spectrum.definite import is_definite


def ritz_values(reference: Problem, apply: Callable[[Block], Block], steps: int) -> tuple[float, float]:
    """The operator's least eigenvalue against X, from above, and the largest magnitude, from below."""
    geometry = reference.geometry
    space, start = Incumbent(geometry), random_vectors(reference.operator, 1)
    for _ in islice(space.arnoldi(start, lambda block: geometry.respond(apply(block))), steps):
        pass
    values = np.linalg.eigvalsh(inner(reference.comm, space.basis, apply(space.basis)))
    if not len(values):  # no unknown is free, so any multiple will do
        return 1.0, 1.0
    return float(values[0]), float(np.abs(values).max())


def is_definite_where_free(reference: Problem, matrix: PETSc.Mat) -> bool:
    """On the free unknowns, and modulo the nullspace. The matrix is overwritten."""
    fixed = reference.constraints.rows + reference.operator.rows.start
    matrix.zeroRowsColumns(fixed.astype(PETSc.IntType), 1.0)
    return is_definite(pinned(matrix, reference.constraints.nullspace))


def multiple_above(reference: Problem, operator: Operator, guess: float) -> float:
    """A t from `guess` on, for which a factorization proves that t X exceeds the operator. Or else infinity."""
    norm, other = reference.operator.assembled(), operator.assembled()
    for trial in guess * 2.0 ** np.array([0, 1, 2, 4, 8, 16]):
        difference = norm.copy()
        difference.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        difference.axpy(-1 / trial, other, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        if is_definite_where_free(reference, difference):
            return float(trial)
    return np.inf
