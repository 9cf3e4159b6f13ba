"""The state of one refinement, and the steps that change it."""

from collections import Counter
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..candidates import Stage
from ..certify.error import Guarantee, probe_factor
from ..certify.ranking import RankedGain, rounded_gain
from ..linalg.blocks import Matrix, inner
from ..linalg.dense import adjoint, ratio, squares
from ..reduced.online import ReducedModel
from ..reduced.space import Space
from ..schur.selection import Selection
from .adapt import Adaptation
from .audit import Audit, Auditor, Candidate
from .result import Cycle, Result, Status
from .task import Task

# A probe estimate exceeds the truth by more than this for 3 loads in 1000, so aiming this far
# below the tolerance lets nearly every run certify at its first attempt.
_HEADROOM = 1.35


@dataclass(frozen=True)
class _Batch:
    candidates: list[Candidate]
    ranks: list[int]
    pool_gain: float
    predicted: RankedGain
    realised: float
    level: tuple[Matrix, Matrix]
    mesh: Any


@dataclass(frozen=True)
class _Certified:
    """The online model, and the bounds that it gives the declared loads."""

    model: ReducedModel
    absolute: NDArray
    relative: NDArray
    physical: NDArray | None


class Run:
    def __init__(self, task: Task) -> None:
        self.task = task
        self.residuals = task.residuals(task.incumbent.copy())
        self.auditor = Auditor(self.residuals, task.gate.bind(task.problem.geometry) if task.gate else None, task.norms)
        self.errors = task.steering.errors(self.residuals)
        self.coverage = 0.0
        self._batches: list[_Batch] = []
        self._certificate: _Certified | None = None
        floors = task.problem.geometry.judge.floor + task.steering.lift_errors
        reachable = np.maximum(task.allowed - floors, 0)
        self._aim = reachable if task.guarantee == Guarantee.EXACT else reachable / (probe_factor() * _HEADROOM)

    @property
    def dim(self) -> int:
        return self.residuals.incumbent.dim

    @property
    def room(self) -> int:
        return self.task.max_dim - self.dim if len(self._batches) < self.task.max_cycles else 0

    @property
    def funds(self) -> float:
        """What is left of `max_cost`, and a little for the rounding in a sum of costs."""
        if self.task.max_cost == np.inf:
            return np.inf
        return self.task.max_cost * (1 + 1e-12) - sum(candidate.cost for candidate in self.accepted)

    @property
    def accepted(self) -> list[Candidate]:
        return [candidate for batch in self._batches for candidate in batch.candidates]

    @property
    def squared_residual(self) -> float:
        return float(squares(self.errors))

    def stage(self, *, last_resort: bool) -> Stage:
        task = self.task
        state = task.problem, self.residuals, self.room, self.errors, self._goals()
        density = partial(self._error_density, task.adaptation) if task.adaptation else None
        return Stage(*state, task.marking, task.seed, last_resort, self._mesh, density, task.steering.exact)

    @property
    def _mesh(self) -> Any:
        return self._batches[-1].mesh if self._batches else self.task.first_mesh

    def _error_density(self, adaptation: Adaptation, mix: Matrix) -> NDArray:
        errors = adaptation.resolution.responses @ (self.residuals.scales[:, None] * mix)
        errors -= self.residuals.incumbent.basis @ (self.residuals.coefficients @ mix)
        return adaptation.majorant.nodal_energies(errors.T)

    def looks_converged(self) -> bool:
        """By the estimates that steer the run. Only `certify` can confirm it."""
        return bool(np.all(self.errors <= self._goals()))

    def _goals(self) -> NDArray:
        return self._aim * self.task.steering.solution_norms(self.residuals, self.errors)

    @PETSc.Log.EventDecorator("srfire.accept")
    def accept(self, audit: Audit, selection: Selection) -> None:
        """Enlarge the space by the selection, or by as much of it as meets the tolerance."""
        geometry, innovation, start = self.task.problem.geometry, audit.innovation, self.dim
        assert innovation is not None, "Auditor.choose gives an explicit audit"
        directions = np.hstack(selection.directions)
        coefficients = adjoint(directions) @ audit.residual
        self.residuals.accept(*innovation.take_directions(directions), coefficients)
        self.errors = self.task.steering.errors(self.residuals)
        ranks = [block.shape[1] for block in selection.directions]
        goals = self._goals()
        while len(ranks) > 1:
            without_last = np.sqrt(self.errors**2 + squares(coefficients[-ranks[-1] :], axis=0))
            if np.any(without_last > goals):
                break
            self.errors, coefficients = without_last, coefficients[: -ranks.pop()]
        self.residuals.truncate(start + len(coefficients))
        if audit.borrowed and self.room > 0 and not self.looks_converged():
            # Borrowed products may lack a few digits, and later cycles work in just those digits.
            self.residuals.recompute(start)
            self.errors, coefficients = self.task.steering.errors(self.residuals), self.residuals.coefficients[start:]

        kept = selection.blocks[: len(ranks)]
        columns = np.concatenate([audit.blocks[i] for i in kept])
        own = innovation.coordinates[:, columns]
        incumbent = self.residuals.incumbent
        gram = inner(geometry.comm, incumbent.basis[:, start:], incumbent.duals[:, start:])
        candidates = [audit.candidates[i] for i in kept]
        batch = _Batch(
            candidates=candidates,
            ranks=ranks,
            pool_gain=audit.pool_gain,
            predicted=rounded_gain(own, audit.residual, geometry.rounding),
            realised=float(np.vdot(coefficients, 2 * coefficients - gram @ coefficients).real),
            level=(
                innovation.represented[self.task.incumbent.dim :, columns],
                adjoint(directions[:, : len(coefficients)]) @ own,
            ),
            mesh=reduce(_next_mesh, candidates, self._mesh),
        )
        self._batches.append(batch)
        self._certificate = None
        for candidate in batch.candidates:
            self.auditor.retire(candidate)

    def certify(self) -> bool:
        """Bound every load's error with probes that the run has not seen. If one is too large, aim lower."""
        found, physical_tol = self._certified(), self.task.tolerances.physical_tol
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
    def _certified(self) -> _Certified:
        if self._certificate is None:
            task, attempt = self.task, next(self.task.attempts)
            incumbent = self.residuals.incumbent
            model = ReducedModel.of(task.problem, incumbent, task.guarantee, task.fingerprints, task.seed, attempt)
            if model.tests is model.basis:
                coefficients = ratio(self.residuals.coefficients, task.steering.scales)
            else:
                coefficients = inner(task.problem.comm, model.tests, task.loads)
            if task.tolerances.physical_tol is not None:
                model = model.with_physical(task.problem, attempt)
            errors = model.certificate.bound(task.loads, coefficients)
            own, physical = model.bounds(task.loads, coefficients, errors)
            self._certificate = _Certified(model, errors.absolute, own.errors, physical.errors if physical else None)
        return self._certificate

    def result(self, status: Status) -> Result:
        task, system, found = self.task, self.task.problem.system, self._certified()
        relative, physical = found.relative, found.physical
        final = self.squared_residual if task.steering.exact else squares(found.absolute * task.steering.scales)
        # Earlier residuals are the last one plus the gains since, which is sharper than their own bounds.
        before = final + np.cumsum([0.0] + [batch.realised for batch in reversed(self._batches)])[::-1]
        history, dim = [], task.incumbent.dim
        for batch, old, new in zip(self._batches, before[:-1], before[1:], strict=True):
            dim += sum(batch.ranks)
            history.append(_cycle(batch, dim, float(old), float(new)))
        if task.adaptation:
            relative = physical = task.adaptation.resolution.total(relative)
            status = Status.MESH_LIMIT if status == Status.CONVERGED else status
        majorant = task.adaptation.majorant if task.adaptation else None
        return Result(
            status=Status.CONVERGED if task.tolerances.met_by(relative, physical).all() else status,
            space=Space._of(found.model, task.problem, task.tolerances, majorant),
            error=float(relative.max()),
            errors=relative,
            history=history,
            initial_residual=float(np.sqrt(before[0])),
            coverage=self.coverage,
            solves=system.solves - task.counts_before[0],
            applications=system.applications - task.counts_before[1],
            _levels=[batch.level for batch in self._batches],
            meshes=task.adaptation.levels if task.adaptation else [],
            physical_error=None if physical is None else float(physical.max()),
        )


def _next_mesh(mesh: Any, candidate: Candidate) -> Any:
    proposal = candidate.proposal
    if proposal.refines:
        return proposal.refines(mesh, candidate.indices)
    return mesh if proposal.mesh is None else proposal.mesh


def _cycle(batch: _Batch, dim: int, squared_before: float, squared_after: float) -> Cycle:
    families: Counter[str] = Counter()
    for candidate, rank in zip(batch.candidates, batch.ranks, strict=True):
        families[candidate.proposal.family] += rank
    selected = max(min(batch.predicted.lower, batch.realised), 0.0)
    covered = max(min(batch.pool_gain, squared_before), selected)
    return Cycle(
        dimension=dim,
        residual=float(np.sqrt(squared_after)),
        alpha=covered / squared_before,
        theta=selected / covered,
        predicted_gain=batch.predicted.gain,
        realised_gain=batch.realised,
        margin=batch.predicted.margin,
        families=dict(families),
        work=sum(candidate.cost for candidate in batch.candidates),
        mesh=batch.mesh,
        discoveries=tuple(c.proposal.discovery for c in batch.candidates if c.proposal.discovery),
    )
