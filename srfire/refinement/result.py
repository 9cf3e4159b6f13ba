"""What a refinement returns: the space, the reason it stopped, and the account of each cycle."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

from numpy.typing import NDArray

from ..candidates.shared.family import Discovery
from ..candidates.shared.stage import RunMesh
from ..certify import coverage
from ..certify.riesz import RieszBounds, successive_riesz
from ..linalg.blocks import Matrix
from ..reduced.space import Space
from ..reduced.transfer import Decision


class Status(StrEnum):
    """Why a refinement stopped.

    Attributes:
        CONVERGED: every declared load is within the tolerance.
        NO_GAIN: no candidate has a gain that exceeds its margin.
        NO_COVERAGE: the candidates together hold too little of the residual.
        BUDGET: `max_dim`, `max_cycles` or `max_cost` leaves no room.
        MESH_LIMIT: the finest mesh allowed is too coarse for the tolerance against the PDE.
        INCOMPRESSIBLE: a coefficient of a parametric problem has no interpolant that is both short and accurate.
    """

    CONVERGED = "converged"
    NO_GAIN = "no_gain"
    NO_COVERAGE = "no_coverage"
    BUDGET = "budget"
    MESH_LIMIT = "mesh_limit"
    INCOMPRESSIBLE = "incompressible"


@dataclass(frozen=True)
class Cycle:
    """One accepted batch. Gains are decreases in the square of the residual.

    Attributes:
        dimension: of the space after it.
        residual: after it, a bound on the weighted root mean square of the loads' relative errors.
        alpha: the share of the squared residual that the pool covered.
        theta: the share of that which was accepted.
        predicted_gain, margin: <b, D^+ b>, and how far rounding may have moved it.
        realised_gain: the fall in the energy functional.
        families: how many directions each family gave.
        work: their cost.
        mesh: that of an `AdaptiveMesh` or a `Quadtree` after the cycle.
        discoveries: the accepted blocks of `Discovered` families.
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
    mesh: RunMesh | None = field(default=None, repr=False, compare=False)
    discoveries: tuple[Discovery, ...] = field(default=(), repr=False, compare=False)


@dataclass(frozen=True)
class Level:
    """One of the meshes through which the majorant refined a problem.

    Attributes:
        cells, unknowns: their numbers, over all ranks.
        error: the largest relative bound on a load's full discrete solution there.
    """

    cells: int
    unknowns: int
    error: float


@dataclass(frozen=True)
class Shadow:
    """The choice between the two paths of a run with a `shadow`.

    Attributes:
        deployed: whether the result is the shadow's.
        other: the result of the path that lost.
    """

    deployed: bool
    other: "Result"


@dataclass(frozen=True)
class Result:
    """A refined space, and the account of its run.

    Attributes:
        status: why the run stopped.
        space: what solves new loads.
        error, errors: the largest error bound among the declared loads, and each one's. Loads of weight zero have none.
        physical_error: the largest bound on a solution's own error. Where `error` is a residual's, it is None unless
            `physical_tol` was given.
        history, initial_residual: the cycles, and the residual before the first.
        coverage: the alpha of the last audit, the diagnostic of "no_coverage".
        solves, applications: how many columns the operator solved for and was applied to.
        transfer: the decision of the opening stage, if there was one.
        meshes: under the majorant, the problem's meshes in turn.
        shadow: the other path, if there were two.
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
        """After the last cycle."""
        return self.history[-1].residual if self.history else self.initial_residual

    @property
    def work(self) -> float:
        """The total cost of the accepted candidates."""
        return sum(cycle.work for cycle in self.history)

    @property
    def envelope(self) -> NDArray:
        """The bound |r_N|^2 <= |r_0|^2 prod(1 - alpha theta) on the residual after each cycle."""
        return coverage.envelope(
            self.initial_residual, [c.alpha for c in self.history], [c.theta for c in self.history]
        )

    def cycles_needed(self, residual: float) -> float:
        """The finite-run certificate, 2 log(|r_0| / residual) / -log(1 - alpha theta).

        Args:
            residual: the one to reach.

        Returns:
            The most cycles from the start, if alpha and theta stay above this run's least values. It may be infinite.
        """
        alpha, theta = (min((getattr(c, name) for c in self.history), default=0.0) for name in ("alpha", "theta"))
        return coverage.cycles_needed(self.initial_residual, residual, alpha, theta)

    @cached_property
    def riesz(self) -> RieszBounds:
        """The successive Riesz bound of the accepted candidates at unit energy, a level for each cycle."""
        return successive_riesz(self._levels)
