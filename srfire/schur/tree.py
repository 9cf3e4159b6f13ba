"""A tree over one rank's local candidates, and a bound on the quotient gain of all that lies below a node.

A unit candidate c has the gain |c* R|^2 / (1 - |c* N W|^2), for the residuals R and the space's orthonormal basis W.
Let S be some rows outside which c is zero, and w any positive weights on the rows. For X = R and for X = N W, the
triangle inequality over the rows X_i and then Hoelder's give

    |c* X| <= sum_i |c_i| |X_i| <= |c / w|_p |(w_i |X_i|) for i in S|_q,     with (p, q) = (1, inf) or (2, 2).

A node keeps an S for all its candidates, and their largest |c / w|_p, its *reach*. With the resulting bounds a on
|c* R| and b on |c* N W|, no gain below it exceeds a^2 / (1 - b^2). This holds for any N, so in any geometry.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..linalg.blocks import chunks
from ..linalg.dense import ratio
from .residuals import Residuals
from .screen import RESOLVED

LEAF, _CHILDREN = 16, 8  # candidates in a leaf, and children of any other node
_TILE = 4  # consecutive rows that a leaf's S takes or leaves together; each tier's tiles join `_CHILDREN` of the last's
_ROUNDING = 1e-8  # of a sum, relative to its terms' magnitudes: the worst case for 45 million terms
_ENTRIES_AT_ONCE = 2**20


class Tree:
    """Leaves are runs of the columns in the given `order`. `supports[tier]` flags each node's tiles, leaves first."""

    def __init__(self, matrix: scipy.sparse.csc_array, order: NDArray) -> None:
        self._order = order
        self.supports = [_merged(matrix.T, order, LEAF, _TILE)]
        while (count := self.supports[-1].shape[0]) > _CHILDREN:
            self.supports.append(_merged(self.supports[-1], np.arange(count), _CHILDREN, _CHILDREN))

    def by_node(self, values: NDArray) -> list[NDArray]:
        """For each tier, the largest of the columns' values below each node."""
        return self._pyramid(np.maximum, values[self._order], LEAF)

    def by_tile(self, operation: np.ufunc, values: NDArray) -> list[NDArray]:
        """For each tier, the rows' values combined over each tile."""
        return self._pyramid(operation, values, _TILE)

    def over_support(self, operation: np.ufunc, by_tile: list[NDArray], tier: int, nodes: NDArray) -> NDArray:
        """The tiles' values, combined over each node's S."""
        support = self.supports[tier][nodes]
        return operation.reduceat(by_tile[tier][support.indices], support.indptr[:-1])

    def descend(self, passes: Callable[[int, NDArray], NDArray]) -> NDArray:
        """The leaves that pass, with all their ancestors. `passes` is given a tier, and some of its nodes."""
        nodes = np.arange(self.supports[-1].shape[0])
        for tier in reversed(range(len(self.supports))):
            nodes = nodes[passes(tier, nodes)] if nodes.size else nodes
            if tier:
                nodes = _runs(nodes, _CHILDREN, self.supports[tier - 1].shape[0])
        return nodes

    def columns_below(self, tier: int, nodes: NDArray) -> NDArray:
        return self._order[_runs(nodes, LEAF * _CHILDREN**tier, len(self._order))]

    def near(self, rows: NDArray) -> NDArray:
        """Columns that include all those with an entry in the flagged rows."""
        tiles = self.by_tile(np.logical_or, rows)
        leaves = self.descend(lambda tier, nodes: self.over_support(np.logical_or, tiles, tier, nodes))
        return self.columns_below(0, leaves)

    def _pyramid(self, operation: np.ufunc, values: NDArray, first: int) -> list[NDArray]:
        tiers = []
        for width in [first] + [_CHILDREN] * (len(self.supports) - 1):
            tiers.append(values := operation.reduceat(values, np.arange(0, len(values), width)))
        return tiers


class Reach:
    """What the bounds need of the unit candidates. The weights follow their size, and so a rough coefficient."""

    def __init__(self, tree: Tree, matrix: scipy.sparse.csc_array, norms: NDArray) -> None:
        """A column whose norm is given as zero is left out."""
        scales, weights = ratio(np.ones(len(norms)), norms), np.zeros(matrix.shape[0])
        columns = np.flatnonzero(norms)
        for part, piece in pieces(matrix, columns):
            piece.data = np.abs(piece.data * np.repeat(scales[columns[part]], np.diff(piece.indptr))) ** 2
            weights += piece @ np.ones(piece.shape[1])
        self.tree, self.weights = tree, np.sqrt(np.maximum(weights, np.finfo(float).tiny))
        sums, lengths = np.zeros((2, len(norms)))
        for part, piece in pieces(matrix, columns):
            own, starts = columns[part], piece.indptr[:-1]
            entries = np.abs(piece.data) * np.repeat(scales[own], np.diff(piece.indptr)) / self.weights[piece.indices]
            sums[own], lengths[own] = np.add.reduceat(entries, starts), np.sqrt(np.add.reduceat(entries**2, starts))
        self.sums, self.lengths = tree.by_node(sums), tree.by_node(lengths)


class GainBounds:
    """For the residuals as they are now. Making them takes one pass over this rank's rows, and no candidate."""

    def __init__(self, reach: Reach, residuals: Residuals) -> None:
        self._reach, tree = reach, reach.tree
        self._left, self._spanned = (
            (tree.by_tile(np.maximum, sizes), tree.by_tile(np.add, sizes**2))
            for sizes in _row_sizes(residuals, reach.weights)
        )

    def __call__(self, tier: int, nodes: NDArray) -> NDArray:
        """It is infinite where the space may hold a candidate almost whole."""
        product, overlap = (self._hoelder(*rows, tier, nodes) for rows in (self._left, self._spanned))
        diagonal = 1 - _ROUNDING - np.minimum(overlap, 1) ** 2
        bounds = np.where(diagonal > RESOLVED, product**2 / np.maximum(diagonal, RESOLVED), np.inf)
        return np.where(product > 0, bounds, 0)

    def _hoelder(self, largest: list[NDArray], squared: list[NDArray], tier: int, nodes: NDArray) -> NDArray:
        reach, over_support = self._reach, self._reach.tree.over_support
        return (1 + _ROUNDING) * np.minimum(
            reach.sums[tier][nodes] * over_support(np.maximum, largest, tier, nodes),
            reach.lengths[tier][nodes] * np.sqrt(over_support(np.add, squared, tier, nodes)),
        )


def pieces(matrix: scipy.sparse.csc_array, columns: NDArray) -> Iterator[tuple[slice, scipy.sparse.csc_array]]:
    """Copies of some columns, a few at a time, each with its slice of `columns`."""
    ends = np.cumsum(matrix.indptr[columns + 1] - matrix.indptr[columns], dtype=np.int64)
    start, most = 0, max(_ENTRIES_AT_ONCE, matrix.shape[0])
    while start < len(columns):
        stop = int(np.searchsorted(ends, most + (ends[start - 1] if start else 0), side="right"))
        yield slice(start, stop), matrix[:, columns[start:stop]]
        start = stop


def _row_sizes(residuals: Residuals, weights: NDArray) -> NDArray:
    """The weighted lengths of the rows of R, with the rounding that a screen may add to them, and of those of N W."""
    coefficients, all_duals = residuals.coefficients, residuals.incumbent.duals
    sizes, largest_mix = np.zeros((2, len(weights))), np.linalg.norm(coefficients)
    for strip in chunks(len(weights), max(2**16 // (residuals.count + len(coefficients)), 256)):
        loads = residuals.loads[strip].T * residuals.scales[:, None] * weights[strip]
        duals = all_duals[strip].T * weights[strip]
        left, given, spanned = map(_column_lengths, (loads - coefficients.T @ duals, loads, duals))
        sizes[:, strip] = left + _ROUNDING * (given + largest_mix * spanned), spanned
    return sizes


def _column_lengths(matrix: NDArray) -> NDArray:
    return np.sqrt(np.einsum("ij,ij->j", matrix.conj(), matrix).real)


def _merged(rows: scipy.sparse.csr_array, order: NDArray, count: int, width: int) -> scipy.sparse.csr_array:
    """The pattern of a matrix, with each `count` of its rows in this order made one, and each `width` columns."""
    kind = rows.indices.dtype
    starts = np.append(np.arange(0, len(order), count), len(order)).astype(kind)
    groups = (np.ones(len(order), bool), order.astype(kind), starts)
    tiles = (np.ones(rows.nnz, bool), rows.indices // width, rows.indptr)
    narrow = scipy.sparse.csr_array(tiles, shape=(rows.shape[0], -(-rows.shape[1] // width)))
    return scipy.sparse.csr_array(groups, shape=(len(starts) - 1, rows.shape[0])) @ narrow


def _runs(numbers: NDArray, length: int, end: int) -> NDArray:
    """The members of some of the consecutive runs of this length that cover `range(end)`."""
    members = (length * numbers[:, None] + np.arange(length)).ravel()
    return members[members < end]
