"""The base class of candidate families, and what they hand to the engine.

A *pool* is a numbered set of candidates C that gives C[:, indices] and C* duals on demand, and need not store C.
A *label* names a candidate within its family, for pricing. A *source* is a family that is bound to one problem:
a function from each cycle's `Stage` to that cycle's proposals.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ...certify.prospective import Prospect
from ...fem.unknowns import Field
from ...linalg.blocks import Block, Matrix, column_scales
from ...linalg.parallel import anywhere
from ...problem import Problem
from ...schur.pools import DensePool
from ...schur.protocols import Pool
from ...schur.sharing import Spread
from .stage import RunMesh, Stage

MAX_CANDIDATES = 2_000_000
Cost: TypeAlias = float | Sequence[float] | Callable[[int], float] | Callable[[tuple], float]  # of a label


@dataclass(frozen=True)
class Discovery:
    """The best block that the search of a `Discovered` family found.

    Attributes:
        parameters: the value of each Constant in the family's bounds.
        depth: how many of the family's maps the coordinate went through. It is 0 if there are none.
        gain: the fall in the weighted mean of the loads' squared relative errors.
        gradient: the gain's derivative by each Constant.
        riesz_lower: A_C, the least squared singular value that is kept of the innovation, for functions of unit norm.
        functions: the combinations of the expressions that give those leading directions.
    """

    parameters: dict[fd.Constant, float]
    depth: int
    gain: float
    gradient: dict[fd.Constant, float]
    riesz_lower: float
    functions: list[Field] = field(repr=False)


@dataclass(frozen=True)
class Proposal:
    """Candidates on offer in one cycle. `Family.offer` makes one, and `dataclasses.replace` sets the rest.

    For `Hats` or `Bubbles` of more than 2,000,000 candidates, `costs` and `offered` may be spread over the ranks.
    Indexing them by an array, `numpy.asarray` of them, and `indices` are then collective.

    Attributes:
        family: the name under which a run's history counts them.
        pool: the candidates C. Offering the same object again lets the engine reuse its work.
        costs: the price of each of the pool's candidates.
        offered: flags on those that are in play, or None for all.
        together: whether they are one block, which is accepted whole or not at all.
        prospect: certified data of the block. It is then admitted only if their contraction is below one.
        products: C* R for this cycle's residuals R, if the family has it. That saves a pass over the loads.
        mesh: the run's mesh once the block is accepted, if the block completes that mesh's finite elements.
        least_room: the block is not judged with fewer dimensions left than this.
        refines: in place of `mesh`, what makes the next mesh from the last one and the accepted indices.
        discovery: the search's result, if the block came from one.
    """

    family: str
    pool: Pool
    costs: NDArray | Spread
    offered: NDArray | Spread | None = None
    together: bool = False
    prospect: Prospect | None = None
    products: Matrix | None = None
    mesh: RunMesh | None = None
    least_room: float = 0
    refines: Callable[[RunMesh, NDArray], RunMesh] | None = None
    discovery: Discovery | None = None

    @property
    def indices(self) -> NDArray:
        """The places in the pool of the candidates that are in play."""
        if isinstance(self.offered, Spread):
            return self.offered.flatnonzero()
        return np.arange(self.pool.size) if self.offered is None else np.flatnonzero(self.offered)

    def within(self, room: int, funds: float) -> "Proposal":
        """Withdraw the candidates that a run can no longer afford.

        Args:
            room: the number of dimensions left, which must reach `least_room`.
            funds: the cost that may still be spent, or infinity. A block that goes `together` must fit whole.

        Returns:
            A proposal with fewer on offer, or this very one if all fit.
        """
        if self.least_room <= room and funds == np.inf:
            return self
        if isinstance(self.offered, Spread) and not self.together:
            sharing, flags = self.offered.sharing, self.offered.local
            kept = flags & (sharing.held_part(self.costs) <= funds) & (self.least_room <= room)
            return (
                replace(self, offered=Spread(sharing, kept)) if anywhere(sharing.comm, (kept != flags).any()) else self
            )
        indices = self.indices
        costs = self.costs[indices]
        fits = (np.full(len(costs), costs.sum()) if self.together else costs) <= funds
        if self.least_room <= room and fits.all():
            return self
        return replace(self, offered=np.isin(np.arange(self.pool.size), indices[fits & (self.least_room <= room)]))


def offered_count(proposal: Proposal) -> int:
    """The length of its `indices`, without gathering them."""
    if isinstance(proposal.offered, Spread):
        return proposal.offered.count_nonzero()
    return proposal.pool.size if proposal.offered is None else int(np.count_nonzero(proposal.offered))


Source = Callable[[Stage], list[Proposal]]


class Family:
    """A recipe for candidates. Subclass it and define `functions`, or `bind` for candidates that depend on the cycle.

    A built-in family checks its own arguments when it is made. When a run binds it, it raises `ValueError` if it does
    not suit the problem, if its costs are not positive, or if its grid of modes or waves would pass 2,000,000.

    Args:
        name: what a run's history calls the family. The default is the class's own.
        cost: the price of a candidate, by which its gain is divided: a positive number (1 by default), one number
            each, or a function of the candidate's label. That is its index, unless the family says otherwise.
    """

    name = ""
    cost: Cost = 1.0
    is_stateless = False  # whether what `bind` returns keeps nothing between cycles, so that runs may share it

    def __init__(self, *, name: str | None = None, cost: Cost | None = None) -> None:
        if name is not None:
            self.name = name
        if cost is not None:
            self.cost = cost

    def functions(self, problem: Problem) -> Iterable[Field]:
        """The candidates that do not depend on the cycle.

        Args:
            problem: the one in whose space they lie.

        Returns:
            UFL expressions or Functions, or arrays of this rank's unknowns. A 2-D array has a column for each.

        Raises:
            TypeError: if the family has no such list, and makes its candidates in `bind`.
        """
        raise TypeError(f"{type(self).__name__} must define functions(problem) or bind(problem)")

    def starting_proposal(self, problem: Problem) -> Proposal | None:
        """The functions that a run's space holds from the outset, if the family builds on some.

        Args:
            problem: the one that the run refines.

        Returns:
            Those functions with their `mesh`, or None.
        """
        return None

    def bind(self, problem: Problem) -> Source:
        """Prepare for one run. By default every cycle is offered all of `functions`.

        Args:
            problem: the one that the run refines.

        Returns:
            The function that the run calls with each cycle's `Stage`, for a list of proposals.
        """
        proposal = self.propose(problem, self.functions(problem))
        return lambda stage: [proposal]

    def propose(self, problem: Problem, functions: Iterable[Field]) -> Proposal:
        """Store some explicit functions as a pool, and price them by their indices.

        Args:
            problem: the one in whose space they lie.
            functions: as `functions` returns them. Copies are scaled, and lose their Dirichlet values and their part
                in the nullspace.

        Returns:
            A proposal of them all.

        Raises:
            TypeError, ValueError: if one is not a finite function of that space, or as `offer` does.
        """
        block = problem.unknowns.functions(functions)
        problem.geometry.admit(block)
        block /= column_scales(problem.comm, block)
        return self.offer(DensePool(problem.comm, block), range(block.shape[1]))

    def offer(self, pool: Pool, labels: Iterable[int] | Iterable[tuple]) -> Proposal:
        """Price a whole pool.

        Args:
            pool: candidates that vanish on the Dirichlet unknowns.
            labels: one for each, in the pool's order. They are read only if `cost` is a function.

        Returns:
            A proposal of them all, under the family's name.

        Raises:
            ValueError: if the costs are not positive and finite, or their number is not the pool's.
        """
        return Proposal(name_of(self), pool, prices_of(self, labels, pool.size))


def name_of(family: Family) -> str:
    return family.name or type(family).__name__


def prices_of(family: Family, labels: Iterable[int] | Iterable[tuple], count: int) -> NDArray:
    """The checked costs of `count` candidates with these labels."""
    prices = list(map(family.cost, labels)) if callable(family.cost) else family.cost  # type: ignore[arg-type]
    costs, name = np.asarray(prices, dtype=float), name_of(family)
    if costs.shape not in ((), (count,)):
        raise ValueError(f"the family {name!r} has {count} candidates, but costs of shape {costs.shape}")
    if not np.all(np.isfinite(costs) & (costs > 0)):
        raise ValueError(f"the costs of the family {name!r} must be positive and finite")
    return np.broadcast_to(costs, count)


class Pooled(Family, ABC):
    """A family that offers one pool in every cycle."""

    is_stateless = True

    @abstractmethod
    def proposal(self, problem: Problem) -> Proposal:
        """Build the pool, and price it.

        Args:
            problem: the one in whose space the candidates lie.

        Returns:
            What the family offers in every cycle.
        """

    def functions(self, problem: Problem) -> Block:
        """All of them, as a dense block."""
        proposal = self.proposal(problem)
        return proposal.pool.columns(proposal.indices)

    def bind(self, problem: Problem) -> Source:
        proposal = self.proposal(problem)
        return lambda stage: [proposal]


def require_pool_size(family: Family, count: int, limit: int = MAX_CANDIDATES) -> None:
    if count > limit:
        raise ValueError(f"the family {family.name!r} would be past the limit of {limit:,} candidates")
