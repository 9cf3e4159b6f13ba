"""One block's innovation in its singular directions: the gain of the leading ones, and its derivative."""

import numpy as np

from ..linalg.blocks import Block, Matrix, combine
from ..linalg.dense import adjoint, ratio, squares
from .residuals import Residuals


class Quotient:
    """Q = U diag(widths) V* for the block's functions at unit norm, and the residuals' `products` U* R.

    A slope is the block S of duals with which a change dC of the functions changes a number by Re tr(S* dC).
    """

    def __init__(self, residuals: Residuals, block: Block) -> None:
        self._residuals, self._innovation = residuals, residuals.incumbent.innovate(block)
        self._left, self.widths, self._right = np.linalg.svd(self._innovation.coordinates, full_matrices=False)
        seen = self._innovation.products(residuals.incumbent.geometry.comm, residuals.loads)
        self.products = adjoint(self._left) @ seen * residuals.scales

    def gain(self, rank: int) -> float:
        return float(squares(self.products[:rank]))

    def coordinates(self, rank: int) -> Matrix:
        """The combinations of the functions, as given, whose innovations are the leading directions times widths."""
        return adjoint(ratio(self._right[:rank], self._innovation.norms))

    def gain_slope(self, rank: int) -> Block:
        """The variable-projection formula 2 <e, dQ z>, and the turn of the kept directions towards the dropped ones."""
        residuals, (kept, dropped) = self._residuals, np.split(self.widths, [rank])
        best = adjoint(self.products[:rank] / kept[:, None]) @ self._right[:rank]  # z*
        turn = ratio(self.products[:rank] @ adjoint(self.products[rank:]), kept[:, None] ** 2 - dropped**2)
        rotation = np.zeros((len(self.widths),) * 2, turn.dtype)
        rotation[:rank, rank:], rotation[rank:, :rank] = turn * dropped, adjoint(turn) * kept
        missed = combine(residuals.loads, residuals.scales[:, None] * best)
        missed -= combine(residuals.incumbent.duals, residuals.coefficients @ best) + self._duals(self.products @ best)
        return 2 * (ratio(missed, self._innovation.norms) + self._slope(rotation @ self._right))

    def width_slope(self, index: int) -> Block:
        return self._slope(self._right * (np.arange(len(self.widths)) == index)[:, None])

    def _slope(self, weights: Matrix) -> Block:
        """Of Re tr(weights* U* Q) with U held fixed. The second term keeps each function at unit norm."""
        innovation, own = self._innovation, self.widths[:, None] * self._right
        stretch = (weights.conj() * own).real.sum(axis=0)
        represented = combine(self._residuals.incumbent.duals, innovation.represented * stretch)
        return ratio(self._duals(weights - own * stretch) - represented, innovation.norms)

    def _duals(self, coefficients: Matrix) -> Block:
        """N U coefficients."""
        return combine(self._innovation.duals, self._innovation.mix @ self._left @ coefficients)
