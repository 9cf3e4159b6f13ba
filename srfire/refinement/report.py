"""The account of a finished run: its space, its certified errors, and what each cycle gained."""

from collections import Counter
from itertools import pairwise

import numpy as np

from ..linalg.dense import squares
from ..reduced.space import Space
from .result import Cycle, Result, Status
from .run import Run, Step
from .task import Effort


def report(run: Run, status: Status) -> Result:
    """`status` is why the loop stopped. The certificate has the last word on whether the run has converged."""
    task, certified, adaptation = run.task, run.certified(), run.task.adaptation
    errors, physical = certified.relative, certified.physical
    if adaptation:
        errors = physical = adaptation.resolution.total(errors)
        status = Status.MESH_LIMIT if status == Status.CONVERGED else status

    last = run.squared_residual if task.steering.exact else squares(certified.absolute * task.steering.scales)
    # Earlier residuals are the last one plus the gains since, which is sharper than their own bounds.
    squared = last + np.cumsum([0.0] + [step.realised_gain for step in reversed(run.steps)])[::-1]
    history, dim = [], task.incumbent.dim
    for step, (before, after) in zip(run.steps, pairwise(squared), strict=True):
        dim += sum(step.ranks)
        history.append(_cycle(step, dim, float(before), float(after)))

    spent = Effort.of(task.problem)
    return Result(
        status=Status.CONVERGED if task.tolerances.met_by(errors, physical).all() else status,
        space=Space._of(certified.model, task.problem, task.tolerances, adaptation.majorant if adaptation else None),
        error=float(errors.max()),
        errors=errors,
        history=history,
        initial_residual=float(np.sqrt(squared[0])),
        coverage=run.coverage,
        solves=spent.solves - task.spent_before.solves,
        applications=spent.applications - task.spent_before.applications,
        _levels=[step.riesz_level for step in run.steps],
        meshes=adaptation.levels if adaptation else [],
        physical_error=None if physical is None else float(physical.max()),
    )


def _cycle(step: Step, dim: int, squared_before: float, squared_after: float) -> Cycle:
    families: Counter[str] = Counter()
    for candidate, rank in zip(step.candidates, step.ranks, strict=True):
        families[candidate.proposal.family] += rank
    selected = max(min(step.predicted_gain.lower, step.realised_gain), 0.0)
    covered = max(min(step.pool_gain, squared_before), selected)
    return Cycle(
        dimension=dim,
        residual=float(np.sqrt(squared_after)),
        alpha=covered / squared_before,
        theta=selected / covered,
        predicted_gain=step.predicted_gain.gain,
        realised_gain=step.realised_gain,
        margin=step.predicted_gain.margin,
        families=dict(families),
        work=sum(candidate.cost for candidate in step.candidates),
        mesh=step.mesh,
        discoveries=tuple(c.proposal.discovery for c in step.candidates if c.proposal.discovery),
    )
