"""A request, set up for its loads: all that the runs which answer it share."""

from collections.abc import MutableMapping
from itertools import count
from typing import NamedTuple
from weakref import WeakKeyDictionary

from numpy.typing import NDArray

from ..candidates.shared.family import Family
from ..candidates.shared.stage import RunMesh
from ..certify.error import choose_guarantee
from ..certify.independence import Fingerprints
from ..fem.unknowns import Fields
from ..linalg.dense import squares
from ..problem import LoadFamily, Problem
from ..reduced.space import Space, span_of
from ..schur.incumbent import Incumbent
from ..schur.protocols import Pool
from ..schur.residuals import Residuals
from .adapt import Adaptation
from .request import Request
from .steering import Steering


class Effort(NamedTuple):
    """How many columns an operator has solved for and has been applied to."""

    solves: int = 0
    applications: int = 0

    @classmethod
    def of(cls, problem: Problem) -> "Effort":
        return cls(problem.system.solves, problem.system.applications)


class Task:
    """A plain refinement makes one run for its task. Exchange and a shadow make several, from the same `incumbent`.

    `adaptation` is given if errors are measured against the PDE. `spent_before` is not this task's to report.
    """

    def __init__(
        self,
        request: Request,
        problem: Problem,
        loads: LoadFamily,
        start: Space | Fields | None,
        spent_before: Effort,
        adaptation: Adaptation | None = None,
    ) -> None:
        self.request, self.problem, self.loads = request, problem, loads.block
        self.spent_before, self.adaptation = spent_before, adaptation
        self.tolerances = request.goal.tolerances
        self.guarantee = choose_guarantee(problem.geometry, request.goal.guarantee)

        self.incumbent, known_loads = span_of(problem, start)
        self.first_mesh = absorb_starting_proposals(self.incumbent, problem, request.search.families)
        self.max_dim = largest_dim(problem) if request.budget.max_dim is None else request.budget.max_dim
        if self.incumbent.dim > self.max_dim:
            raise ValueError(f"max_dim is {self.max_dim}, but the incumbent already has dimension {self.incumbent.dim}")

        self.steering = Steering(
            problem, loads, self.guarantee, tol=self.tolerances.tightest, seed=request.seed, dim=self.incumbent.dim
        )
        self._normal_loads = problem.geometry.pull_back(loads.block)
        self.fingerprints = (known_loads or Fingerprints.empty(problem.system)).including(loads.block)
        self.attempts = count()  # at a certificate; they share one failure probability
        self.pool_norms: MutableMapping[Pool, NDArray] = WeakKeyDictionary()  # each costs an image of every candidate

    @property
    def allowed(self) -> NDArray | float:
        """The relative errors against the discrete solutions at which a run may stop."""
        tol = self.tolerances.tightest if self.problem.physical_is_own else self.tolerances.tol
        return self.adaptation.resolution.allowed(tol) if self.adaptation else tol

    def residuals(self, incumbent: Incumbent) -> Residuals:
        return Residuals(incumbent, self._normal_loads, self.steering.scales, self.loads)

    def score(self, residuals: Residuals) -> float:
        """The squared residual; or, where that is only estimated, its exact value less a constant."""
        exact = self.steering.exact
        return float(squares(self.steering.errors(residuals)) if exact else -squares(residuals.coefficients))


def largest_dim(problem: Problem) -> int:
    return problem.geometry.capacity or problem.operator.size


def absorb_starting_proposals(incumbent: Incumbent, problem: Problem, families: list[Family]) -> RunMesh | None:
    """Add the functions that some families build on, and return the adaptive mesh that comes with those."""
    starts = [start for family in families if (start := family.starting_proposal(problem))]
    meshes = [start.mesh for start in starts if start.mesh is not None]
    if len(meshes) > 1:
        raise ValueError("a run refines one mesh, but the candidates hold more than one AdaptiveMesh or Quadtree")
    for start in starts:
        incumbent.absorb(start.pool.columns(start.indices))
    return meshes[0] if meshes else None
