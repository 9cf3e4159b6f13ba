"""Local Fortin constants: how much of a richer test space's view a test space can miss."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..linalg.dense import adjoint, ratio
from ..problem import Problem
from .residual import nested_systems

_NULL = 1e-9  # a cell has trial functions that solve its equation, and their images are rounding


class Fortin(NamedTuple):
    """For each cell that this rank owns, the norm of P and its relative defect in Z* P = Z_richer*."""

    constants: NDArray
    defects: NDArray


def local_fortin(problem: Problem, richer: Problem) -> Fortin:
    """The least map P from the richer tests to the problem's that no trial function can tell from the identity.

    Its norm C bounds |B w| in the richer dual norm by C |B w| in the problem's, and is infinite if there is no such
    map. It says nothing of tests beyond the richer space. Images below 1e-9 of a cell's largest count as zero, so C is
    an estimate that holds up to the `defects`.
    """
    coarse, fine = (system.whitened.matrices for system in nested_systems(problem, richer))
    scales = np.linalg.norm(fine, axis=1, keepdims=True)
    coarse, fine = ratio(coarse, scales), ratio(fine, scales)
    _, values, right = np.linalg.svd(fine, full_matrices=False)
    seen = values > _NULL * values[:, :1]
    # In these coordinates the richer images are orthonormal, and P is a pseudoinverse.
    images = coarse @ adjoint(right) * ratio(seen, values)[:, None, :]
    fortin = np.linalg.pinv(adjoint(images), rcond=_NULL)
    missed = adjoint(coarse) @ fortin - adjoint(right) * values[:, None, :]
    defects = ratio(np.linalg.norm(missed, 2, axis=(1, 2)), values[:, 0])
    exists = np.linalg.matrix_rank(images, rtol=_NULL) == seen.sum(axis=1)
    return Fortin(np.where(exists, np.linalg.norm(fortin, 2, axis=(1, 2)), np.inf), defects)
