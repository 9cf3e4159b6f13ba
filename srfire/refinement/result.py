"""What a refinement returns: the space, the reason it stopped, and the account of each cycle."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any

from numpy.typing import NDArray

from ..certify import coverage
from ..certify.riesz import RieszBounds, successive_riesz
from ..linalg.blocks import Matrix
from ..reduced.space import Space
from ..reduced.transfer import Decision


class Status(StrEnum):
    CONVERGED = "converged"  # every declared load is within the tolerance
    NO_GAIN = "no_gain"  # no candidate has a gain that exceeds its margin
    NO_COVERAGE = "no_coverage"  # the candidates together hold too little of the residual
    BUDGET = "budget"  # max_dim, max_cycles or max_cost leaves no room
    MESH_LIMIT = "mesh_limit"  # the finest mesh allowed is too coarse for the tolerance against the PDE


@dataclass(frozen=True)
class Cycle:
    """One accepted batch, with the `dimension` and `residual` after it.

    The residual bounds the weighted root mean square of the loads' relative errors, and gains are
    decreases in its square. `alpha` is the share of the squared residual that the pool covered, and
    `theta` the share of that which was accepted. `predicted_gain` is <b, D^+ b>, within `margin` of
    the truth; `realised_gain` is the fall in the energy functional. `families` counts the directions
    that each family gave, and `work` is their cost. `mesh` is that of an `AdaptiveMesh` or a `Quadtree` after
    the cycle, and `discoveries` are the accepted blocks of `Discovered` families.
    """

    dimension: int
    residual: float
    alpha: float
    theta: float
    predicted_gain: float
    realised_gain: float
    margin: float
    families: dict[str, int]
    work: float
    mesh: Any = field(default=None, repr=False, compare=False)
    discoveries: tuple[Any, ...] = field(default=(), repr=False, compare=False)


@dataclass(frozen=True)
class Level:
    """One of the problem's meshes, and the majorant's largest relative bound on a full discrete solution there."""

    cells: int
    unknowns: int
    error: float


@dataclass(frozen=True)
class Shadow:
    """Whether the shadow's path was `deployed`, and the result of the `other` path."""

    deployed: bool
    other: "Result"


@dataclass(frozen=True)
class Result:
    """`error` is the largest error bound among the declared loads, and `errors` has each one.

    `physical_error` is their largest too. Where `error` is a residual's, it is None unless `physical_tol` was given.
    `coverage` is the alpha of the last audit, the diagnostic of "no_coverage". `solves` and
    `applications` count the columns that the operator solved for and was applied to. `transfer` is the
    decision of the opening stage, if there was one. Under the majorant, `meshes` has the problem's meshes in turn.
    """

    status: Status
    space: Space
    error: float
    errors: NDArray = field(repr=False)
    history: list[Cycle] = field(repr=False)
    initial_residual: float
    coverage: float
    solves: int
    applications: int
    _levels: list[tuple[Matrix, Matrix]] = field(repr=False)
    transfer: Decision | None = None
    meshes: list[Level] = field(default_factory=list, repr=False)
    shadow: Shadow | None = field(default=None, repr=False)
    physical_error: float | None = None

    @property
    def residual(self) -> float:
        return self.history[-1].residual if self.history else self.initial_residual

    @property
    def work(self) -> float:
        """The total cost of the accepted candidates."""
        return sum(cycle.work for cycle in self.history)

    @property
    def envelope(self) -> NDArray:
        """The bound on the residual after each cycle that alpha and theta give."""
        return coverage.envelope(
            self.initial_residual, [c.alpha for c in self.history], [c.theta for c in self.history]
        )

    def cycles_needed(self, residual: float) -> float:
        """The most cycles from the start to `residual`, if alpha and theta stay above this run's least values."""
        alpha, theta = (min((getattr(c, name) for c in self.history), default=0.0) for name in ("alpha", "theta"))
        return coverage.cycles_needed(self.initial_residual, residual, alpha, theta)

    @cached_property
    def riesz(self) -> RieszBounds:
        """The successive Riesz bound of the accepted candidates at unit energy, a level for each cycle."""
        return successive_riesz(self._levels)
