"""The screen of a distributed pool. It computes a gain only where the tree cannot prove that it is too small."""

from functools import cached_property, partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..linalg.dense import TIE
from ..linalg.parallel import anywhere
from .protocols import Pool
from .residuals import Residuals
from .screen import Downdates, KnownNorms, Screen
from .sharing import Spread
from .sparse_pool import SparsePool
from .tree import LEAF, GainBounds, Reach


class TreeScreen:
    """A candidate is *closed* until it is *visited*. From then on its gain is kept current, as the flat screen does.

    A bound sees only this rank's rows, so the shared candidates are visited at once.
    """

    def __init__(self, pool: SparsePool, residuals: Residuals, norms: NDArray) -> None:
        """`norms` are those of the held candidates."""
        self._pool, self._residuals, self._norms = pool, residuals, norms
        shared = pool.sharing.shared
        self._is_live, self._retired = pool.sharing.is_owned & (norms > 0), set[int]()
        self._is_closed = norms > 0
        self._visited = shared[:0]
        self._private = self._downdates(self._visited)
        self._shared = Downdates(pool.shared_products, norms[shared], residuals)
        self._note_visit(shared)

    @property
    def retired(self) -> int:
        return len(self._retired)

    def retire(self, indices: NDArray) -> None:
        self._retired.update(indices.tolist())
        self._is_live[self._pool.sharing.find(indices)[1]] = False

    def contenders(
        self, count: int, offered: NDArray | Spread | None, costs: NDArray | Spread
    ) -> tuple[NDArray, NDArray]:
        """Rising indices and their gains per cost, among which `largest` picks up to `count` as it would among all."""
        sharing = self._pool.sharing
        in_play = self._is_live if offered is None else self._is_live & sharing.held_part(offered).astype(bool)
        prices, bounds = sharing.held_part(costs), None
        while True:
            places = np.concatenate([sharing.shared, self._visited])
            scores = np.concatenate([self._shared.gains(), self._private.gains()]) / prices[places]
            indices, scores = _leaders_of_all(sharing.comm, sharing.held[places], scores * in_play[places], count)
            found = places[:0]
            if (waiting := in_play & self._is_closed).any():
                bounds = bounds or GainBounds(self._reach, self._residuals)
                # At most as many again, since the best of them may raise the bar for the others.
                most = max(2 * count, len(self._visited))
                found = self._best_closed(bounds, waiting / prices, _bar(scores, count), most)
            if not anywhere(sharing.comm, found.size > 0):
                return indices, scores
            if found.size:
                self._visit(found)

    @cached_property
    def _reach(self) -> Reach:
        return Reach(self._pool.tree, self._pool.matrix, self._norms * self._is_closed)

    def _best_closed(self, bounds: GainBounds, worth: NDArray, bar: float, most: int) -> NDArray:
        """About `most` of the candidates whose gain times their `worth` may reach the bar, the highest bounds first."""
        tree = self._pool.tree
        by_node = tree.by_node(worth)

        def score_bounds(tier: int, nodes: NDArray) -> NDArray:
            best = by_node[tier][nodes]
            return np.where(best > 0, bounds(tier, nodes), 0) * best

        leaves = tree.descend(lambda tier, nodes: score_bounds(tier, nodes) > bar)
        if len(leaves) > (room := -(-most // LEAF)):
            leaves = leaves[np.argsort(-score_bounds(0, leaves), kind="stable")]
        places = tree.columns_below(0, leaves)
        return np.sort(places[worth[places] > 0][: room * LEAF])

    def _visit(self, places: NDArray) -> None:
        self._visited = np.concatenate([self._visited, places])
        self._private.join(self._downdates(places), partial(self._pool.local_products, self._visited))
        self._note_visit(places)

    def _downdates(self, places: NDArray) -> Downdates:
        return Downdates(partial(self._pool.local_products, places), self._norms[places], self._residuals)

    def _note_visit(self, places: NDArray) -> None:
        """The event's flops count the visited candidates, each on its owner."""
        self._is_closed[places] = False
        with PETSc.Log.Event("srfire.visit"):
            PETSc.Log.logFlops(np.count_nonzero(self._pool.sharing.is_owned[places]))


def screen_of(pool: Pool, residuals: Residuals, known: KnownNorms) -> Screen | TreeScreen:
    """The tree's for local candidates, and the flat one for any others."""
    if isinstance(pool, SparsePool):
        return TreeScreen(pool, residuals, _kept_norms(pool, residuals, known))
    return Screen(pool, residuals, all_norms(pool, residuals, known))


def all_norms(pool: Pool, residuals: Residuals, known: KnownNorms) -> NDArray:
    """Of every candidate, on every rank, as a flat screen needs them."""
    norms = _kept_norms(pool, residuals, known)
    return np.asarray(Spread(pool.sharing, norms)) if isinstance(pool, SparsePool) else norms


def _kept_norms(pool: Pool, residuals: Residuals, known: KnownNorms) -> NDArray:
    if pool not in known:
        measure = pool.held_squared_norms if isinstance(pool, SparsePool) else pool.squared_norms
        with PETSc.Log.Event("srfire.norms"):
            known[pool] = np.sqrt(np.maximum(measure(residuals.incumbent.geometry), 0))
    return known[pool]


def _bar(scores: NDArray, count: int) -> float:
    """No score up to this is among the `count` best, or ties with the last of them."""
    return float(np.partition(scores, -count)[-count]) * (1 - 2 * TIE) if len(scores) >= count else 0.0


def _leaders_of_all(comm: MPI.Intracomm, indices: NDArray, scores: NDArray, count: int) -> tuple[NDArray, NDArray]:
    def merge(first: tuple[NDArray, NDArray], second: tuple[NDArray, NDArray]) -> tuple[NDArray, NDArray]:
        return _leaders(np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]]), count)

    own = _leaders(indices, scores, count)
    if comm.size == 1:
        return own
    with PETSc.Log.Event("srfire.reduce"):
        PETSc.Log.logFlops(2 * count)
        return comm.allreduce(own, op=merge)


def _leaders(indices: NDArray, scores: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Those above the bar, by rising index, less some that `count` lower indices match or beat.

    A tie goes to the lower index, so those are never chosen. A symmetric problem may have as many ties as candidates.
    """
    above = np.flatnonzero(scores > _bar(scores, count))
    above = above[np.argsort(indices[above])]
    indices, scores = indices[above], scores[above]
    is_kept, start = np.ones(len(scores), bool), count
    while start < len(scores):
        is_kept[start : 2 * start] = scores[start : 2 * start] > np.partition(scores[:start], -count)[-count]
        start *= 2
    return indices[is_kept], scores[is_kept]
