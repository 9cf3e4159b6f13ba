"""What a reduced system finds for a batch of queries, and the batched algebra that both kinds of system use."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

CHUNK_ENTRIES = 2**18  # of a chunk's largest array
_EXTREME = 1e75  # with weights past this or its reciprocal, a bound's products of them could underflow or overflow


class Solved(NamedTuple):
    """A row for each query. Norms are absolute, and the energy's at that query unless the problem has its own.

    `coefficients` are indexed [query, side, function], the lifts first. `parts` has the load's solution in nested
    orthonormal coordinates, so the squares of its last entries are the gains of the last functions. A side's solution
    has the norm `sizes`, and is off by at most `errors`, of which `rounding` is the part that no larger space removes.
    `residuals` are the sides' sketches, scaled so that their lengths are the rest. `whole` is the norm of u_M itself,
    and `blur` that of the rounding in adding the Dirichlet data's level to it. A load's solution is at most `reach`
    times its norm in the dual of X, and a function's norm in X is at most `spread` times its own.
    """

    coefficients: NDArray
    parts: NDArray
    residuals: NDArray
    sizes: NDArray
    errors: NDArray
    rounding: NDArray
    whole: NDArray
    blur: NDArray
    outputs: NDArray
    output_bounds: NDArray
    reach: NDArray
    spread: NDArray


def weights_of(found: NDArray, terms: int, sides: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The formulas' results as the thetas, the phis indexed [query, side, term], and the gammas."""
    end = terms + sides.shape[1]
    return found[:, :terms], np.where(sides, found[:, None, terms:end], 0), found[:, end:]


def lengths(vectors: NDArray) -> NDArray:
    """Euclidean norms along the last axis, even where their squares would underflow or overflow."""
    found = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
    if (extreme := (found < 1e-140) | (found > 1e140)).any():
        found[extreme] = np.hypot.reduce(vectors[extreme], axis=-1, initial=0.0)
    return found


def are_extreme(thetas: NDArray, phis: NDArray, gammas: NDArray) -> NDArray:
    """For each query, whether the largest weight of the form, of a side or of the Dirichlet data is."""
    sizes = np.abs(np.hstack([thetas, phis.reshape(len(phis), -1), gammas]))
    if sizes.max(initial=0) < _EXTREME and sizes.min(where=sizes > 0, initial=1) > 1 / _EXTREME:
        return np.zeros(len(thetas), bool)
    largest = np.column_stack([np.abs(weights).max(axis=-1, initial=0) for weights in (thetas, phis, gammas)])
    return np.logical_or.reduce((largest > _EXTREME) | ((largest > 0) & (largest < 1 / _EXTREME)), axis=1)


def or_infinite(bounds: NDArray) -> NDArray:
    return np.where(np.isnan(bounds), np.inf, bounds)


def times(vectors: NDArray, matrix: NDArray) -> NDArray:
    """vectors @ matrix in one product, where NumPy would make one for each query."""
    count, sides, width = vectors.shape
    return (vectors.reshape(count * sides, width) @ matrix).reshape(count, sides, matrix.shape[1])


def side_by_side(matrices: NDArray) -> NDArray:
    terms, rows, columns = matrices.shape
    return matrices.transpose(1, 0, 2).reshape(rows, terms * columns)


def summed(thetas: NDArray, vectors: NDArray, matrices: NDArray) -> NDArray:
    """For each query, its vectors times the sum of theta_q matrices_q. The matrices stand side by side."""
    products = times(vectors, matrices)
    products = products.reshape(*products.shape[:2], thetas.shape[1], products.shape[2] // thetas.shape[1])
    return np.einsum("bq,bsqk->bsk", thetas, products)
