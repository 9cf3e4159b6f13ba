"""What `refine` is asked for, checked before any work: a goal, a budget, and where to search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..candidates.functions import Candidates, as_families
from ..candidates.responses import Responses
from ..candidates.shared.family import Family
from ..certify.inf_sup import InfSupGate
from ..problem import Problem
from ..reduced.solution import Tolerances
from ..support.arguments import real_in, whole_at_least
from ..support.guarantee import Guarantee
from .adapt import MAX_CELLS
from .policies import Bulk, Policy


@dataclass(frozen=True)
class Goal:
    """How small the errors must be, and against which solution. Against the PDE's, the mesh may grow to `max_cells`."""

    tolerances: Tolerances
    guarantee: str | None
    max_cells: int = MAX_CELLS

    @classmethod
    def read(
        cls, problem: Problem, tol: float, physical_tol: float | None, guarantee: str | None, max_cells: int | None
    ) -> "Goal":
        goal = cls(Tolerances.read(tol, physical_tol), guarantee)
        if physical_tol is not None:
            problem.require_physical()
        if max_cells is None:
            return goal
        if not goal.is_against_pde:
            raise ValueError("max_cells limits the refinement of the mesh, which needs guarantee='majorant'")
        return replace(goal, max_cells=whole_at_least("max_cells", max_cells, 0))

    @property
    def is_against_pde(self) -> bool:
        return self.guarantee == Guarantee.MAJORANT


@dataclass(frozen=True)
class Budget:
    """The most that a run may use. Without `max_dim` the problem's own size is the limit."""

    max_dim: int | None
    max_cycles: float = math.inf
    max_cost: float = math.inf

    @classmethod
    def read(cls, problem: Problem, max_dim: int | None, max_cycles: int | None, max_cost: float | None) -> "Budget":
        if max_dim is not None:
            problem.geometry.require_room(max_dim := whole_at_least("max_dim", max_dim, 0))
        return cls(
            max_dim,
            math.inf if max_cycles is None else whole_at_least("max_cycles", max_cycles, 0),
            math.inf if max_cost is None else real_in("max_cost", max_cost, 0),
        )


@dataclass(frozen=True)
class Search:
    """Which candidates are offered, and which of those are accepted. The fields are `refine`'s arguments."""

    families: list[Family]
    selection: Policy | None = None
    marking: float = 0.5
    gate: InfSupGate | None = None

    def __post_init__(self) -> None:
        real_in("marking", self.marking, 0, 1, open_below=True)
        if not isinstance(self.selection, Policy | None):
            raise TypeError(f"selection must be Bulk(...) or Greedy(...), got {self.selection!r}")
        if not isinstance(self.gate, InfSupGate | None):
            raise TypeError(f"gate must be an InfSupGate, got {self.gate!r}")

    def policy_for(self, families: list[Family]) -> Policy:
        # Responses come ranked and orthogonal, so a smaller batch would only repeat their audit.
        only_responses = all(isinstance(family, Responses) for family in families)
        return self.selection or (Bulk(theta=1.0, screen=None) if only_responses else Bulk())


@dataclass(frozen=True)
class Request:
    goal: Goal
    budget: Budget
    search: Search
    seed: int
    progress: Callable[[int], None] | None = None


def families_of(candidates: Candidates | None) -> list[Family]:
    """Operator responses, unless the user has candidates."""
    return as_families(Responses() if candidates is None else candidates)
