"""Small dense algebra, repeated identically on every rank."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .blocks import Matrix

EPSILON = float(np.finfo(float).eps)
TIE = 1e-7  # scores this close, relatively, differ by rounding, which varies with the number of ranks


def adjoint(matrix: Matrix) -> Matrix:
    """Of a matrix, or of each in a stack."""
    return matrix.conj().swapaxes(-1, -2) if matrix.ndim > 2 else matrix.conj().T


def squares(matrix: Matrix, axis: int | None = None) -> NDArray:
    """The sum of squared magnitudes along an axis."""
    return (matrix.conj() * matrix).real.sum(axis=axis)


def column_norms(matrix: Matrix) -> NDArray:
    """Euclidean norms of the columns, even where their squares would underflow or overflow."""
    magnitudes = np.abs(matrix)
    largest = magnitudes.max(axis=0, initial=0.0)
    return largest * np.sqrt(squares(ratio(magnitudes, largest), axis=0))


def ratio(numerator: NDArray, denominator: NDArray) -> NDArray:
    """numerator / denominator, and 0 where the denominator is 0."""
    return numerator / np.where(denominator != 0, denominator, np.inf)


def largest(scores: NDArray, count: int = 1) -> NDArray:
    """Indices of the `count` largest positive scores, in index order. Ties go to the lower index."""
    positive = np.flatnonzero(scores > 0)
    if len(positive) <= count:
        return positive
    cut = np.partition(scores, -count)[-count]
    above = np.flatnonzero(scores > cut * (1 + TIE))
    tied = np.flatnonzero((scores <= cut * (1 + TIE)) & (scores >= cut * (1 - TIE)))
    return np.sort(np.concatenate([above, tied[: count - len(above)]]))


def consecutive(sizes: Sequence[int]) -> list[NDArray]:
    """The indices of blocks of these sizes that lie side by side."""
    ends = np.cumsum(sizes)
    return np.split(np.arange(ends[-1]), ends[:-1])


def compress_columns(matrix: Matrix) -> Matrix:
    """A matrix with the same M M*, and no more columns than rows."""
    if not matrix.shape[1] > len(matrix) > 0:
        return matrix
    return adjoint(np.asarray(np.linalg.qr(adjoint(matrix), mode="r")))


def range_basis(matrix: Matrix, cutoff: float) -> Matrix:
    """Orthonormal columns that span the singular directions above an absolute cutoff."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > cutoff]


def partial_cholesky(gram: Matrix, cutoffs: NDArray) -> tuple[NDArray, Matrix]:
    """Factorize a Gram matrix until each column's squared pivot is at most its cutoff.

    Returns the pivots and R with gram[pivots] = R[:, pivots]* R. Columns keep their order unless
    a later one is much more independent, whatever their scales.
    """
    size = len(gram)
    factor = np.zeros((size, size), gram.dtype)
    remaining = gram.diagonal().real.copy()
    pivots: list[int] = []
    while np.any(eligible := remaining > cutoffs):
        independence = ratio(remaining * eligible, gram.diagonal().real)
        pivot, rank = int(np.argmax(independence >= 0.3 * independence.max())), len(pivots)
        row = gram[pivot] - factor[:rank, pivot].conj() @ factor[:rank]
        factor[rank] = row / np.sqrt(remaining[pivot])
        factor[rank, pivots] = 0
        pivots.append(pivot)
        remaining -= np.abs(factor[rank]) ** 2
        remaining[pivot] = 0
    return np.array(pivots, dtype=int), factor[: len(pivots)]
