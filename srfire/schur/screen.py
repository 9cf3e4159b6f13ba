"""Approximate gains of a whole pool, kept current without storing any candidate's image."""

from collections.abc import MutableMapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import CHUNK, GrowingBlock, Matrix, chunks
from ..linalg.dense import TIE, adjoint, compress_columns, range_basis, ratio, squares
from .protocols import Pool
from .residuals import Residuals

RESOLVED = 1e-13  # a downdated Schur diagonal of a unit candidate means nothing below this


class Screen:
    """Schur diagonals and residual products of M unit candidates, downdated as the space grows.

    Downdating loses half the digits, so these gains only shortlist.
    """

    def __init__(self, pool: Pool, residuals: Residuals, known: MutableMapping[Pool, NDArray] | None = None) -> None:
        """`known` keeps the pools' norms, which cost an image for each candidate, for other screens."""
        self._pool, self._residuals = pool, residuals
        geometry = residuals.incumbent.geometry
        known = {} if known is None else known
        if pool not in known:
            known[pool] = np.sqrt(np.maximum(pool.squared_norms(geometry), 0))
        self.norms = known[pool]
        self.spent = self.norms == 0  # known to add nothing to the space
        self._diagonal = np.ones(pool.size)
        self._seen = 0

        products = np.hstack([pool.products(residuals.loads[:, part]) for part in chunks(residuals.count)])
        self._products = ratio(products * residuals.scales, self.norms[:, None])
        self._load_basis = None
        if residuals.count > CHUNK:
            # Gains see the loads only through these rows and the accepted ones, so their numerical rank is enough.
            rows = compress_columns(adjoint(self._products))
            self._load_basis = range_basis(rows, RESOLVED * float(np.linalg.norm(rows)))
            self._products = self._compress(self._products)
        self._update()

    def _compress(self, by_load: Matrix) -> Matrix:
        """Rows with one entry per load, in the coordinates of the stored products."""
        return by_load if self._load_basis is None else by_load @ self._load_basis

    def _widen(self, rows: Matrix) -> None:
        """Make room for rows that the pool's own products need not span, as another pool may have given them."""
        if self._load_basis is None:
            return
        outside = adjoint(ratio(rows, np.linalg.norm(rows, axis=1, keepdims=True)))
        outside -= self._load_basis @ (adjoint(self._load_basis) @ outside)
        new = range_basis(outside, RESOLVED)
        new = range_basis(new - self._load_basis @ (adjoint(self._load_basis) @ new), 0.5)
        self._load_basis = np.hstack([self._load_basis, new])
        self._products = np.pad(self._products, ((0, 0), (0, new.shape[1])))

    def _update(self) -> None:
        """Account for the directions accepted since the last call: one product with the pool each."""
        seen, self._seen = self._seen, self._residuals.incumbent.dim
        if seen == self._seen:
            return
        overlaps = self._overlaps_from(seen)
        self._diagonal -= squares(overlaps, axis=1)
        self._widen(self._residuals.coefficients[seen:])
        self._products -= overlaps @ self._compress(self._residuals.coefficients[seen:])

    def _overlaps_from(self, first: int) -> Matrix:
        return ratio(self._pool.products(self._residuals.incumbent.duals[:, first:]), self.norms[:, None])

    def gains(self) -> NDArray:
        self._update()
        return np.where(self.spent, 0, squares(self._products, axis=1) / np.maximum(self._diagonal, RESOLVED))


class SwapScreen(Screen):
    """It also keeps each candidate's overlap with every direction of the space."""

    @cached_property
    def _overlaps(self) -> GrowingBlock:
        return GrowingBlock(self._pool.size, self._residuals.incumbent.geometry.dtype)

    def _overlaps_from(self, first: int) -> Matrix:
        self._overlaps.append(overlaps := super()._overlaps_from(first))
        return overlaps

    def swap_gains(self, lost: NDArray) -> NDArray:
        """Each candidate's net gain if the space gives up the unit direction W `lost` for it.

        That returns the direction's part to every diagonal and product, and touches no function.
        """
        self._update()
        overlaps, returned = self._overlaps.array @ lost, lost.conj()[None, :] @ self._residuals.coefficients
        products = self._products + overlaps[:, None] * self._compress(returned)
        diagonal = self._diagonal + np.abs(overlaps) ** 2
        gains = np.where(diagonal > np.sqrt(RESOLVED), ratio(squares(products, axis=1), diagonal), 0)
        return gains - (1 + TIE) * squares(returned)
