"""From a cycle's proposals to the candidates that are proven to help, and their joint gain.

To *screen* is to rank a whole pool by gains that are cheap and may be inexact. To *audit* is to compute the gains of a
shortlist in full, each with a margin for rounding. A shortlist too large to hold is *streamed*: it is audited from its
Gram matrix, a few columns at a time, and only the chosen batch is then formed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..candidates import Proposal
from ..candidates.shared.family import offered_count
from ..certify.inf_sup import Verdict
from ..certify.ranking import resolved_gain, rounded_gain
from ..linalg.blocks import TALL, Block, Matrix
from ..linalg.dense import adjoint, compress_columns, consecutive, largest, range_basis, squares
from ..schur.incumbent import REDUNDANT, Incumbent, Innovation
from ..schur.joint import JointGram
from ..schur.pools import STREAM_WIDTH, DensePool
from ..schur.protocols import Pool
from ..schur.residuals import Residuals
from ..schur.screen import KnownNorms, Screen
from ..schur.selection import Selection, reliable_shares, select
from ..schur.sparse_pool import products_of
from ..schur.tree_screen import TreeScreen, screen_of
from .policies import Greedy

LARGEST_AUDIT = 2048  # how far a screened subpool is widened before its coverage counts as the pool's
_LARGEST_HELD = 128  # wider shortlists of generated candidates are streamed, and only the chosen ones are held

Gate = Callable[[Incumbent, Innovation], Verdict]


@dataclass(frozen=True)
class Candidate:
    """One member of a proposal, or all its members if they go together."""

    proposal: Proposal
    indices: NDArray
    cost: float

    @classmethod
    def each(cls, proposal: Proposal, indices: NDArray) -> list["Candidate"]:
        """Some single members. Their costs are read at once, since those may be spread over the ranks."""
        return [cls(proposal, indices[[i]], float(cost)) for i, cost in enumerate(proposal.costs[indices])]

    @classmethod
    def whole(cls, proposal: Proposal) -> "Candidate":
        indices = proposal.indices
        return cls(proposal, indices, float(proposal.costs[indices].sum()))


@dataclass(frozen=True)
class Audit:
    """The admissible candidates, each with its columns of the joint innovation.

    `columns` and `residual` hold the candidates and the residuals in the innovation's coordinates, and
    `pool_gain` is a lower bound on the gain of all the candidates together. A streamed audit has no
    `innovation`. With `has_family_products`, `residual` came from products that the families supplied, and not from the
    loads. `passes` tells whether some directions pass the inf-sup gate, if there is one.
    """

    candidates: list[Candidate]
    blocks: list[NDArray]
    columns: Matrix
    residual: Matrix
    pool_gain: float
    innovation: Innovation | None = None
    has_family_products: bool = False
    passes: Verdict | None = None


class Auditor:
    """Screens large pools cheaply, then projects the shortlist explicitly and audits each gain."""

    def __init__(self, residuals: Residuals, gate: Gate | None = None, norms: KnownNorms | None = None) -> None:
        self._residuals, self._gate = residuals, gate
        self._norms: KnownNorms = WeakKeyDictionary() if norms is None else norms
        self._screens: dict[Pool, Screen | TreeScreen] = {}
        geometry = residuals.incumbent.geometry
        self._is_tall = geometry.comm.allreduce(geometry.local_size) >= TALL

    @PETSc.Log.EventDecorator("srfire.audit")
    def audit(self, proposals: list[Proposal], size: int | None, needed_gain: float) -> Audit | None:
        """Audit the best `size` candidates, and more until they gain `needed_gain`. None if none is admissible."""
        self._screens = {p.pool: self._screens[p.pool] for p in proposals if p.pool in self._screens}
        proposals = [p for p in proposals if offered_count(p) and (p.prospect is None or p.prospect.passes)]
        blocks = [Candidate.whole(p) for p in proposals if p.together]
        singles = [p for p in proposals if not p.together]
        while True:
            shortlist, whole_pool = self._shortlist(singles, size)
            spent = self._spent()
            streams = not blocks and self._streaming_saves_memory(shortlist)
            audit = self._stream(shortlist) if streams else None
            if streams and self._is_tall:  # the whole shortlist would not fit, so only its best get a closer look
                audit = audit or self._examine(self._shortlist(singles, STREAM_WIDTH)[0])
            elif audit is None or audit.pool_gain < needed_gain:
                audit = self._examine(shortlist + blocks)
            if whole_pool or size is None or (audit and audit.pool_gain >= needed_gain):
                return audit
            if size < LARGEST_AUDIT:
                size *= 4
            elif self._spent() == spent:
                return audit

    def choose(
        self, audit: Audit, theta: float, room: int, caution: float, cost_left: float = np.inf
    ) -> tuple[Audit, Selection]:
        """A cheap batch with the share `theta` of the pool's gain, and an explicit audit that holds it."""

        def pick(audit: Audit, target: float) -> Selection:
            costs = np.array([candidate.cost for candidate in audit.candidates])
            if caution:
                costs /= reliable_shares(audit.columns, audit.residual, audit.blocks, caution)
            return select(audit.columns, audit.residual, audit.blocks, costs, target=target, room=room)

        selection = pick(audit, theta * audit.pool_gain)
        if audit.innovation is None:
            explicit = self._examine([audit.candidates[i] for i in sorted(selection.blocks)])
            if explicit is None:
                return audit, Selection([], [])
            audit = replace(explicit, pool_gain=audit.pool_gain)
            selection = pick(audit, theta * audit.pool_gain)
        # Each block alone is affordable and passes the gate, so at least the first is kept.
        count = int(np.sum(np.cumsum([audit.candidates[i].cost for i in selection.blocks]) <= cost_left))
        while count > 1 and audit.passes and not audit.passes(np.hstack(selection.directions[:count])):
            count -= 1
        return audit, Selection(selection.blocks[:count], selection.directions[:count])

    def retire(self, candidate: Candidate) -> None:
        """Stop shortlisting a candidate that the space now holds."""
        if screen := self._screens.get(candidate.proposal.pool):
            screen.retire(candidate.indices)

    def _spent(self) -> int:
        return sum(screen.retired for screen in self._screens.values())

    @PETSc.Log.EventDecorator("srfire.screen")
    def _shortlist(self, proposals: list[Proposal], size: int | None) -> tuple[list[Candidate], bool]:
        """The most promising single candidates, and whether that is all of them."""
        if size is None or sum(map(offered_count, proposals)) <= size:
            return [candidate for p in proposals for candidate in Candidate.each(p, p.indices)], True
        for pool in (proposal.pool for proposal in proposals):
            self._screens[pool] = self._screens.get(pool) or screen_of(pool, self._residuals, self._norms)
        # One more than is needed tells whether any is left out.
        ranked = [self._screens[p.pool].contenders(size + 1, p.offered, p.costs) for p in proposals]
        scores = np.concatenate([scores for _, scores in ranked])
        is_best = np.zeros(len(scores), bool)
        is_best[largest(scores, size)] = True
        shortlist: list[Candidate] = []
        for proposal, (indices, _), own in zip(
            proposals, ranked, consecutive([len(i) for i, _ in ranked]), strict=True
        ):
            shortlist += Candidate.each(proposal, indices[is_best[own]])
        return shortlist, len(shortlist) == np.count_nonzero(scores)

    def _streaming_saves_memory(self, candidates: list[Candidate]) -> bool:
        stored = all(isinstance(candidate.proposal.pool, DensePool) for candidate in candidates)
        return len(candidates) > (STREAM_WIDTH if self._is_tall else _LARGEST_HELD) and not (stored or self._gate)

    def _stream(self, candidates: list[Candidate]) -> Audit | None:
        """An audit by the Gram matrix alone. None if it shows no gain."""
        geometry = self._residuals.incumbent.geometry
        rounding = geometry.rounding

        def against(part: slice, duals: Block) -> Matrix:
            return np.vstack([products_of(*run, duals, geometry.comm) for run in _runs(candidates[part])])

        joint = JointGram.of(self._residuals, lambda part: columns_of(candidates[part]), against, len(candidates))
        lengths, products = np.sqrt(np.maximum(joint.gram.diagonal().real, 0)), compress_columns(joint.products)
        kept = [
            i
            for i in np.flatnonzero(lengths > REDUNDANT)
            if rounded_gain(lengths[[i], None], products[[i]] / lengths[i], rounding).lower > 0
        ]
        columns, residual, gain = resolved_gain(joint.gram[np.ix_(kept, kept)], products[kept], rounding)
        blocks = list(np.arange(len(kept))[:, None])
        return Audit([candidates[i] for i in kept], blocks, columns, residual, gain) if gain > 0 else None

    def _examine(self, candidates: list[Candidate]) -> Audit | None:
        if not candidates:
            return None
        incumbent = self._residuals.incumbent
        innovation = incumbent.innovate(columns_of(candidates))
        given = [c.proposal.products[c.indices] for c in candidates if c.proposal.products is not None]
        has_family_products = len(given) == len(candidates) and innovation.rank == len(innovation.norms)
        if has_family_products:
            residual = np.linalg.solve(adjoint(innovation.coordinates * innovation.norms), np.vstack(given))
        else:
            residual = innovation.products(incumbent.geometry.comm, self._residuals.loads) * self._residuals.scales
        compressed, passes = compress_columns(residual), self._gate and self._gate(incumbent, innovation)
        admissible, blocks, best_alone = [], [], 0.0
        for candidate, block in zip(candidates, consecutive([len(c.indices) for c in candidates]), strict=True):
            columns = innovation.coordinates[:, block]
            # A larger space is never more stable, so a candidate that fails the gate would fail it for ever.
            if squares(columns) <= REDUNDANT**2 or (passes and not passes(range_basis(columns, REDUNDANT))):
                self.retire(candidate)
            elif (gain := rounded_gain(columns, compressed, incumbent.geometry.rounding).lower) > 0:
                admissible.append(candidate)
                blocks.append(block)
                best_alone = max(best_alone, gain)
        if not admissible:
            return None
        span = range_basis(innovation.coordinates[:, np.concatenate(blocks)], REDUNDANT)
        jointly = rounded_gain(span, compressed, incumbent.geometry.rounding).lower
        pool_gain = max(jointly, best_alone)
        return Audit(
            admissible, blocks, innovation.coordinates, residual, pool_gain, innovation, has_family_products, passes
        )


def best_first(residuals: Residuals, proposals: list[Proposal], max_dim: int) -> Iterator[Candidate]:
    """Each helpful candidate once, the best first. The caller may enlarge the space before it asks for the next."""
    auditor = Auditor(residuals)
    proposals = [replace(p, offered=np.isin(np.arange(p.pool.size), p.indices)) for p in proposals]
    while (room := max_dim - residuals.incumbent.dim) > 0 and (audit := auditor.audit(proposals, Greedy.screen, 0.0)):
        audit, selection = auditor.choose(audit, Greedy.theta, room, Greedy.caution)
        if not selection.blocks:
            return
        candidate = audit.candidates[selection.blocks[0]]
        assert isinstance(candidate.proposal.offered, np.ndarray)
        candidate.proposal.offered[candidate.indices] = False
        yield candidate


def columns_of(candidates: list[Candidate]) -> Block:
    parts = [pool.columns(indices) for pool, indices in _runs(candidates)]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _runs(candidates: list[Candidate]) -> Iterator[tuple[Pool, NDArray]]:
    """Neighbours from the same pool, which one call serves."""
    for pool, run in groupby(candidates, key=lambda candidate: candidate.proposal.pool):
        yield pool, np.concatenate([candidate.indices for candidate in run])
