"""The perturbation margin: when a computed gain proves an improvement, or an ordering."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import Matrix
from ..linalg.dense import adjoint, squares
from ..schur.incumbent import REDUNDANT


@dataclass(frozen=True)
class RankedGain:
    """A computed gain, with a bound on its error. Made by `ranked_gain`.

    Attributes:
        gain: the fall in the squared error that a block brings, as computed.
        margin: the paper's Xi, with |true gain - gain| <= margin. It may be infinite.
    """

    gain: float
    margin: float

    @property
    def lower(self) -> float:
        """A lower bound on the true gain. If it is positive, the block is certain to help."""
        return self.gain - self.margin

    def beats(self, other: "RankedGain") -> bool:
        """Whether this true gain is provably the greater.

        Args:
            other: another block's gain, for the same space and loads.

        Returns:
            True if this gain leads by more than the two margins together.
        """
        return self.lower > other.gain + other.margin


def ranked_gain(gram: Matrix, products: NDArray, *, gram_error: float, product_error: float) -> RankedGain:
    """The gain <b, D^-1 b> of a block from a computed D and b, with the most that their errors can move it.

    With A = lambda_min(D) - eps_D, the margin is (2 |b| eps_b + eps_b^2) / A + |b|^2 eps_D / (A (A - eps_D)).

    Args:
        gram: D, the Gram matrix of the candidates' parts orthogonal to the space, without any redundant candidate.
        products: b, those parts' products with the residual. With a column for each load, the gains add up.
        gram_error: eps_D, a bound on the error of D in the spectral norm.
        product_error: eps_b, a bound on the error of b in the Euclidean norm, over all its columns.

    Returns:
        The gain and its margin, which is infinite if eps_D >= A.

    Raises:
        ValueError: if an error bound is negative, or D is not positive definite.
    """
    if not (gram_error >= 0 and product_error >= 0):
        raise ValueError(f"error radii must not be negative, got {gram_error} and {product_error}")
    values, vectors = np.linalg.eigh(gram)
    if values[0] <= 0:
        raise ValueError("the Gram matrix is not positive definite: remove the redundant candidates first")
    rotated = adjoint(vectors) @ np.reshape(products, (len(gram), -1))
    gain = float(np.sum(squares(rotated, axis=1) / values))
    return RankedGain(gain, _margin(float(np.linalg.norm(rotated)), values[0], gram_error, product_error))


def _margin(product_norm: float, least_eigenvalue: float, gram_error: float, product_error: float) -> float:
    """Xi for |b| and the least eigenvalue of D as computed. Infinite when the error may hide a singular D."""
    riesz_lower = least_eigenvalue - gram_error  # Weyl: a lower bound for the true D
    if gram_error >= riesz_lower:
        return np.inf
    from_products = (2 * product_norm * product_error + product_error**2) / riesz_lower
    return float(from_products + product_norm**2 * gram_error / (riesz_lower * (riesz_lower - gram_error)))


def rounded_gain(innovations: Matrix, residual: Matrix, rounding: float) -> RankedGain:
    """The gain of unit candidates whose innovations, like the unit loads, are each off by `rounding`.

    Xi is taken in the coordinates where the computed D is the identity, which makes it smallest.
    """
    basis, widths, _ = np.linalg.svd(innovations, full_matrices=False)
    rank = np.count_nonzero(widths > REDUNDANT)
    if rank == 0:
        return RankedGain(0.0, 0.0)
    gain = float(squares(adjoint(basis[:, :rank]) @ residual))
    tilt = rounding * np.sqrt(innovations.shape[1]) / widths[rank - 1]
    product_error = rounding + tilt * np.linalg.norm(residual)
    return RankedGain(gain, _margin(np.sqrt(gain), 1.0, 2 * tilt + tilt**2, product_error))


def resolved_gain(gram: Matrix, products: Matrix, rounding: float) -> tuple[Matrix, Matrix, float]:
    """Coordinates of unit candidates and of the residuals from D and b alone, and a lower bound on the joint gain.

    They keep as many leading eigenvectors of D as give the best bound, since Xi grows as the eigenvalues fall.
    """
    values, vectors = np.linalg.eigh(gram)
    error = rounding * np.sqrt(len(gram))  # of Q, in norm
    gram_error = 2 * error * np.sqrt(values.max(initial=0))
    is_resolved = values > 3 * gram_error
    values, vectors = values[is_resolved][::-1], vectors[:, is_resolved][:, ::-1]
    residual = adjoint(vectors) @ products / np.sqrt(values)[:, None]
    lower = [0.0] + [
        gain - _margin(np.sqrt(gain), 1.0, gram_error / least, error / np.sqrt(least))
        for gain, least in zip(np.cumsum(squares(residual, axis=1)), values, strict=True)
    ]
    rank = int(np.argmax(lower))
    return adjoint(vectors * np.sqrt(values))[:rank], residual[:rank], float(lower[rank])
