"""Local Fortin constants: how much of a richer test space's view a test space can miss."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..linalg.dense import adjoint, ratio
from ..problem import Problem
from .residual import nested_systems

_NULL = 1e-9  # a cell has trial functions that solve its equation, and their images are rounding


class Fortin(NamedTuple):
    """The local Fortin maps P between two test spaces. Made by `local_fortin`.

    Attributes:
        constants: for each owned cell, the norm of P, or infinity if there is no such map.
        defects: for each owned cell, the relative defect in Z* P = Z_richer*, where Z is the whitened form.
    """

    constants: NDArray
    defects: NDArray


def local_fortin(problem: Problem, richer: Problem) -> Fortin:
    """Measure, cell by cell, how much of what a richer test space sees the problem's own can miss.

    P is the least map from the richer tests to the problem's with b(w, P y) = b(w, y) for every trial function w. Its
    norm C bounds |B w| in the richer dual norm by C |B w| in the problem's. It says nothing of tests beyond the richer
    space. Images below 1e-9 of a cell's largest count as zero, so C is an estimate that holds up to the `defects`.

    Args:
        problem: one with the geometry `BrokenTest`.
        richer: the same form and norm on a test space that contains the problem's.

    Returns:
        Each owned cell's C and defect.

    Raises:
        ValueError: if the two problems are not as above.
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
