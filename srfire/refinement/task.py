"""What `refine` was asked to do."""

from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass, field
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

from numpy.typing import NDArray

from ..certify.error import Guarantee
from ..certify.independence import Fingerprints
from ..certify.inf_sup import InfSupGate
from ..linalg.blocks import Block
from ..linalg.dense import squares
from ..problem import Problem
from ..reduced.solution import Tolerances
from ..schur.incumbent import Incumbent
from ..schur.protocols import Pool
from ..schur.residuals import Residuals
from .adapt import Adaptation
from .steering import Steering


@dataclass(frozen=True)
class Task:
    """The checked arguments of `refine` that every run for it shares."""

    problem: Problem
    loads: Block
    normal_loads: Block
    incumbent: Incumbent
    steering: Steering
    tolerances: Tolerances
    max_dim: int
    marking: float
    guarantee: Guarantee
    seed: int
    counts_before: tuple[int, int]
    fingerprints: Fingerprints
    gate: InfSupGate | None
    max_cycles: float
    max_cost: float
    adaptation: Adaptation | None = None  # if errors are measured against the PDE
    first_mesh: Any = None  # of an adaptive family
    attempts: Iterator[int] = field(default_factory=count)  # at a certificate; they share one failure probability
    norms: MutableMapping[Pool, NDArray] = field(default_factory=WeakKeyDictionary)  # of the pools that were screened

    @property
    def allowed(self) -> NDArray | float:
        """The relative errors against the discrete solutions at which the run may stop."""
        tol = self.tolerances.tightest if self.problem.physical_is_own else self.tolerances.tol
        return self.adaptation.resolution.allowed(tol) if self.adaptation else tol

    def residuals(self, incumbent: Incumbent) -> Residuals:
        return Residuals(incumbent, self.normal_loads, self.steering.scales, self.loads)

    def score(self, residuals: Residuals) -> float:
        """The squared residual; or, where that is only estimated, its exact value less a constant."""
        exact = self.steering.exact
        return float(squares(self.steering.errors(residuals)) if exact else -squares(residuals.coefficients))
