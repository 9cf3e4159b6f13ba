"""The base class of candidate families, and what they hand to the engine."""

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
from ...problem import Problem
from ...schur.pools import DensePool
from ...schur.protocols import Pool
from .stage import RunMesh, Stage

MAX_CANDIDATES = 2_000_000
Cost: TypeAlias = float | Sequence[float] | Callable[[int], float] | Callable[[tuple], float]  # of a label


@dataclass(frozen=True)
class Discovery:
    """The best block found. `gain` is the fall in the weighted mean of the loads' squared relative errors.

    `gradient` is the gain's, `riesz_lower` is A_C, and `functions` are the block's leading combinations.
    """

    parameters: dict[fd.Constant, float]
    depth: int
    gain: float
    gradient: dict[fd.Constant, float]
    riesz_lower: float
    functions: list[Field] = field(repr=False)


@dataclass(frozen=True)
class Proposal:
    """Candidates on offer in one cycle. Offering the same `pool` again lets the engine reuse its work.

    `offered` flags those in play (None for all). With `together` they are one block that stands or
    falls whole. A `prospect` must pass the prospective gate before any of them is admitted.
    `products` is C* R for this cycle's residuals, if the family has it: that saves a pass over the loads.
    A block may complete the finite elements of a `mesh`. It is not audited with less than `least_room` dimensions left.
    Or else `refines` makes the next mesh, from the last one and the indices that were accepted.
    """

    family: str
    pool: Pool
    costs: NDArray
    offered: NDArray | None = None
    together: bool = False
    prospect: Prospect | None = None
    products: Matrix | None = None
    mesh: RunMesh | None = None
    least_room: float = 0
    refines: Callable[[RunMesh, NDArray], RunMesh] | None = None
    discovery: Discovery | None = None

    @property
    def indices(self) -> NDArray:
        return np.arange(self.pool.size) if self.offered is None else np.flatnonzero(self.offered)

    def within(self, room: int, funds: float) -> "Proposal":
        """Without the candidates that need more dimensions or cost more. It is this one, if there are none."""
        if self.least_room <= room and funds == np.inf:
            return self
        indices = self.indices
        costs = self.costs[indices]
        fits = (np.full(len(costs), costs.sum()) if self.together else costs) <= funds
        if self.least_room <= room and fits.all():
            return self
        return replace(self, offered=np.isin(np.arange(self.pool.size), indices[fits & (self.least_room <= room)]))


Source = Callable[[Stage], list[Proposal]]


class Family:
    """Subclass this and define `functions`, or `bind` for candidates that depend on the cycle.

    `name` labels the family in a run's history. `cost` is the price of a candidate: a number, one
    number each, or a function of the candidate's label, which is its index unless the family says otherwise.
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
        """UFL expressions or Functions, or arrays for a problem given as a matrix."""
        raise TypeError(f"{type(self).__name__} must define functions(problem) or bind(problem)")

    def starting_proposal(self, problem: Problem) -> Proposal | None:
        """Functions that a run's space holds from the outset, if the family builds on some."""
        return None

    def bind(self, problem: Problem) -> Source:
        """Prepare for one run, and return what to call in each cycle."""
        proposal = self.propose(problem, self.functions(problem))
        return lambda stage: [proposal]

    def propose(self, problem: Problem, functions: Iterable[Field]) -> Proposal:
        """A proposal of explicit functions, which it stores."""
        block = problem.unknowns.functions(functions)
        problem.geometry.admit(block)
        block /= column_scales(problem.comm, block)
        return self.offer(DensePool(problem.comm, block), range(block.shape[1]))

    def offer(self, pool: Pool, labels: Iterable[int] | Iterable[tuple]) -> Proposal:
        """A proposal of a whole pool, priced by its candidates' labels."""
        prices = list(map(self.cost, labels)) if callable(self.cost) else self.cost  # type: ignore[arg-type]
        costs, name = np.asarray(prices, dtype=float), self.name or type(self).__name__
        if costs.shape not in ((), (pool.size,)):
            raise ValueError(f"the family {name!r} has {pool.size} candidates, but costs of shape {costs.shape}")
        if not np.all(np.isfinite(costs) & (costs > 0)):
            raise ValueError(f"the costs of the family {name!r} must be positive and finite")
        return Proposal(name, pool, np.broadcast_to(costs, pool.size))


class Pooled(Family, ABC):
    """A family that offers one pool in every cycle."""

    is_stateless = True

    @abstractmethod
    def proposal(self, problem: Problem) -> Proposal: ...

    def functions(self, problem: Problem) -> Block:
        """All of them, as a dense block."""
        proposal = self.proposal(problem)
        return proposal.pool.columns(proposal.indices)

    def bind(self, problem: Problem) -> Source:
        proposal = self.proposal(problem)
        return lambda stage: [proposal]


def require_pool_size(family: Family, count: int) -> None:
    if count > MAX_CANDIDATES:
        raise ValueError(f"the family {family.name!r} would be past the limit of {MAX_CANDIDATES:,} candidates")
