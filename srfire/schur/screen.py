"""Approximate gains of a whole pool, kept current without storing any candidate's image."""

from collections.abc import Callable, MutableMapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import CHUNK, Block, GrowingBlock, Matrix, chunks
from ..linalg.dense import TIE, adjoint, compress_columns, range_basis, ratio, squares
from .protocols import Pool
from .residuals import Residuals
from .sharing import Spread

RESOLVED = 1e-13  # a downdated Schur diagonal of a unit candidate means nothing below this

KnownNorms = MutableMapping[Pool, NDArray]  # they cost an image for each candidate, so screens share them


class Downdates:
    """Schur diagonals and residual products of some unit candidates, downdated as the space grows.

    Downdating loses half the digits, so these gains only shortlist.
    """

    def __init__(self, multiply: Callable[[Block], Matrix], norms: NDArray, residuals: Residuals) -> None:
        """`multiply` gives C* duals for the candidates C, which have these `norms`."""
        self._multiply, self.norms, self._residuals = multiply, norms, residuals
        self._diagonal = np.ones(len(norms))
        self._seen = 0

        products = np.hstack([multiply(residuals.loads[:, part]) for part in chunks(residuals.count)])
        self._products = ratio(products * residuals.scales, self.norms[:, None])
        self._load_basis = None
        if residuals.count > CHUNK:
            # Gains see the loads only through these rows and the accepted ones, so their numerical rank is enough.
            rows = compress_columns(adjoint(self._products))
            self._load_basis = range_basis(rows, RESOLVED * float(np.linalg.norm(rows)))
            self._products = self._compress(self._products)
        self._update()

    def join(self, other: "Downdates", multiply: Callable[[Block], Matrix]) -> None:
        """Take in more candidates. `multiply` serves these and then those."""
        self._update()
        other._update()
        products = other._products
        if other._load_basis is not None:
            self._widen(adjoint(other._load_basis))
            products = products @ self._compress(adjoint(other._load_basis))
        self._multiply, self.norms = multiply, np.concatenate([self.norms, other.norms])
        self._products = np.vstack([self._products, products])
        self._diagonal = np.concatenate([self._diagonal, other._diagonal])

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
        return ratio(self._multiply(self._residuals.incumbent.duals[:, first:]), self.norms[:, None])

    def gains(self) -> NDArray:
        self._update()
        return squares(self._products, axis=1) / np.maximum(self._diagonal, RESOLVED)


class Screen(Downdates):
    """The *flat* screen: every rank has the gain of every candidate."""

    def __init__(self, pool: Pool, residuals: Residuals, norms: NDArray) -> None:
        super().__init__(pool.products, norms, residuals)
        self._is_retired = np.zeros(pool.size, bool)

    @property
    def retired(self) -> int:
        return int(self._is_retired.sum())

    def retire(self, indices: NDArray) -> None:
        """These are known to add nothing to the space."""
        self._is_retired[indices] = True

    def contenders(
        self, count: int, offered: NDArray | Spread | None, costs: NDArray | Spread
    ) -> tuple[NDArray, NDArray]:
        """The offered indices and their gains per cost. Unlike a tree's, they serve for any `count`."""
        indices = np.arange(len(self.norms)) if offered is None else np.flatnonzero(np.asarray(offered))
        return indices, np.where(self._is_retired, 0, self.gains())[indices] / costs[indices]


class SwapScreen(Screen):
    """It also keeps each candidate's overlap with every direction of the space."""

    @cached_property
    def _overlaps(self) -> GrowingBlock:
        return GrowingBlock(len(self.norms), self._residuals.incumbent.geometry.dtype)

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
