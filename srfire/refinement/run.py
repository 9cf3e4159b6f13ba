"""The state of one refinement, and the steps that change it."""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..candidates import Stage
from ..candidates.shared.stage import RunMesh
from ..certify.error import probe_factor
from ..certify.ranking import RankedGain, rounded_gain
from ..linalg.blocks import Matrix, inner
from ..linalg.dense import adjoint, ratio, squares
from ..reduced.online import ReducedModel
from ..schur.selection import Selection
from ..support.guarantee import Guarantee
from .adapt import Adaptation
from .audit import Audit, Auditor, Candidate
from .task import Task

# A probe estimate exceeds the truth by more than this for 3 loads in 1000, so aiming this far
# below the tolerance lets nearly every run certify at its first attempt.
_HEADROOM = 1.35


@dataclass(frozen=True)
class Step:
    """One accepted batch. `ranks` counts the directions that each candidate added, and `mesh` is the one after it.

    `riesz_level` has the candidates' coordinates in the directions that the run had accepted before, and in the new
    ones. The successive Riesz bound is made of those.
    """

    candidates: list[Candidate]
    ranks: list[int]
    pool_gain: float
    predicted_gain: RankedGain
    realised_gain: float
    riesz_level: tuple[Matrix, Matrix]
    mesh: RunMesh | None


@dataclass(frozen=True)
class Certified:
    """The online model, and the bounds that it gives the declared loads."""

    model: ReducedModel
    absolute: NDArray
    relative: NDArray
    physical: NDArray | None


class Run:
    """A growing space. `errors` are the estimates that steer it, and `coverage` is the alpha of its last audit."""

    def __init__(self, task: Task) -> None:
        self.task, gate = task, task.request.search.gate
        self.residuals = task.residuals(task.incumbent.copy())
        self.auditor = Auditor(self.residuals, gate.bind(task.problem.geometry) if gate else None, task.pool_norms)
        self.errors = task.steering.errors(self.residuals)
        self.coverage = 0.0
        self.steps: list[Step] = []
        self._certificate: Certified | None = None
        # The aim is the relative estimate at which a certificate is likely to pass.
        floors = task.problem.geometry.judge.floor + task.steering.lift_errors
        reachable = np.maximum(task.allowed - floors, 0)
        self._aim = reachable if task.guarantee == Guarantee.EXACT else reachable / (probe_factor() * _HEADROOM)

    @property
    def dim(self) -> int:
        return self.residuals.incumbent.dim

    @property
    def room(self) -> int:
        """The dimensions that may still be added."""
        return self.task.max_dim - self.dim if len(self.steps) < self.task.request.budget.max_cycles else 0

    @property
    def cost_left(self) -> float:
        """Of `max_cost`, with a little more for the rounding in a sum of costs."""
        if (max_cost := self.task.request.budget.max_cost) == np.inf:
            return np.inf
        return max_cost * (1 + 1e-12) - sum(candidate.cost for candidate in self.accepted)

    @property
    def accepted(self) -> list[Candidate]:
        return [candidate for step in self.steps for candidate in step.candidates]

    @property
    def squared_residual(self) -> float:
        return float(squares(self.errors))

    def stage(self, *, last_resort: bool) -> Stage:
        """What the families may know of this cycle."""
        task = self.task
        return Stage(
            task.problem,
            self.residuals,
            room=self.room,
            errors=self.errors,
            goals=self._goals(),
            marking=task.request.search.marking,
            seed=task.request.seed,
            last_resort=last_resort,
            mesh=self._mesh,
            error_density=partial(self._error_density, task.adaptation) if task.adaptation else None,
            errors_are_exact=task.steering.exact,
        )

    @property
    def _mesh(self) -> RunMesh | None:
        return self.steps[-1].mesh if self.steps else self.task.first_mesh

    def _error_density(self, adaptation: Adaptation, mix: Matrix) -> NDArray:
        errors = adaptation.resolution.responses @ (self.residuals.scales[:, None] * mix)
        errors -= self.residuals.incumbent.basis @ (self.residuals.coefficients @ mix)
        return adaptation.majorant.nodal_energies(errors.T)

    def looks_converged(self) -> bool:
        """By the estimates that steer the run. Only `certify` can confirm it."""
        return bool(np.all(self.errors <= self._goals()))

    def _goals(self) -> NDArray:
        """For each load, the estimate at which it may stop."""
        return self._aim * self.task.steering.solution_norms(self.residuals, self.errors)

    @PETSc.Log.EventDecorator("srfire.accept")
    def accept(self, audit: Audit, selection: Selection) -> None:
        """Enlarge the space by the selection, or by as much of it as meets the tolerance."""
        assert audit.innovation is not None, "Auditor.choose gives an explicit audit"
        start, directions = self.dim, np.hstack(selection.directions)
        self.residuals.accept(*audit.innovation.take_directions(directions), adjoint(directions) @ audit.residual)
        self.errors = self.task.steering.errors(self.residuals)
        ranks = self._drop_needless([block.shape[1] for block in selection.directions])
        if audit.has_family_products and self.room > 0 and not self.looks_converged():
            # A family's own products may lack a few digits, and later cycles work in just those digits.
            self.residuals.recompute(start)
            self.errors = self.task.steering.errors(self.residuals)

        kept = selection.blocks[: len(ranks)]
        columns = np.concatenate([audit.blocks[i] for i in kept])
        new_part = audit.innovation.coordinates[:, columns]
        earlier_part = audit.innovation.represented[self.task.incumbent.dim :, columns]
        candidates = [audit.candidates[i] for i in kept]
        self.steps.append(
            Step(
                candidates=candidates,
                ranks=ranks,
                pool_gain=audit.pool_gain,
                predicted_gain=rounded_gain(new_part, audit.residual, self.task.problem.geometry.rounding),
                realised_gain=self._gain_since(start),
                riesz_level=(earlier_part, adjoint(directions[:, : sum(ranks)]) @ new_part),
                mesh=reduce(next_mesh, candidates, self._mesh),
            )
        )
        self._certificate = None
        for candidate in candidates:
            self.auditor.retire(candidate)

    def _drop_needless(self, ranks: list[int]) -> list[int]:
        """Give back the last blocks while every load meets its goal without them. Returns the ranks of the others."""
        goals, dim = self._goals(), self.dim
        while len(ranks) > 1:
            last_gains = squares(self.residuals.coefficients[dim - ranks[-1] : dim], axis=0)
            without_last = np.sqrt(self.errors**2 + last_gains)
            if np.any(without_last > goals):
                break
            self.errors, dim = without_last, dim - ranks.pop()
        self.residuals.truncate(dim)
        return ranks

    def _gain_since(self, start: int) -> float:
        """The fall in the energy functional, from the new directions' own Gram matrix. It checks the prediction."""
        incumbent, coefficients = self.residuals.incumbent, self.residuals.coefficients[start:]
        gram = inner(self.task.problem.comm, incumbent.basis[:, start:], incumbent.duals[:, start:])
        return float(np.vdot(coefficients, 2 * coefficients - gram @ coefficients).real)

    def certify(self) -> bool:
        """Bound every load's error with probes that the run has not seen. If one is too large, aim lower."""
        found, physical_tol = self.certified(), self.task.tolerances.physical_tol
        limits = [(found.relative, self.task.allowed)]
        if physical_tol is not None and found.physical is not None and found.physical is not found.relative:
            # An infinite bound only says that the error may be as large as the solution.
            limits.append((np.where(np.isinf(found.physical), 10 * max(physical_tol, 1), found.physical), physical_tol))
        shares = [allowed / errors.max() for errors, allowed in limits if np.any(errors > allowed)]
        if shares:
            estimate = ratio(self.errors, self.task.steering.solution_norms(self.residuals, self.errors)).max()
            self._aim = 0.8 * estimate * reduce(np.minimum, shares)
        return not shares

    @PETSc.Log.EventDecorator("srfire.certify")
    def certified(self) -> Certified:
        """The certificate of the space as it is now. Each new one uses up an attempt."""
        if self._certificate is None:
            task, attempt = self.task, next(self.task.attempts)
            incumbent = self.residuals.incumbent
            model = ReducedModel.of(
                task.problem, incumbent, task.guarantee, task.fingerprints, task.request.seed, attempt
            )
            if model.tests is model.basis:
                coefficients = ratio(self.residuals.coefficients, task.steering.scales)
            else:
                coefficients = inner(task.problem.comm, model.tests, task.loads)
            if task.tolerances.physical_tol is not None:
                model = model.with_physical(task.problem, attempt)
            errors = model.certificate.bound(task.loads, coefficients)
            own, physical = model.bounds(task.loads, coefficients, errors)
            self._certificate = Certified(model, errors.absolute, own.errors, physical.errors if physical else None)
        return self._certificate


def next_mesh(mesh: RunMesh | None, candidate: Candidate) -> RunMesh | None:
    """The run's adaptive mesh, once the candidate is accepted."""
    proposal = candidate.proposal
    if proposal.refines:
        return proposal.refines(mesh, candidate.indices)
    return mesh if proposal.mesh is None else proposal.mesh
