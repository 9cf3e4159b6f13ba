"""One cycle's choice among the families' candidates, for the training values that the space serves worst.

Those values' residuals are loads for the reference problem, so any family can offer for them, and the engine audits the
offers in the reference's energy: it drops what fails the Riesz gate, and what has no gain beyond its margin. That gain
favours the reference's own responses. So a contest is decided by the exact Schur gain in each value's own energy.
With a norm, `methods.py` gives loads for which the engine's own gain is the exact one.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ...candidates import Family, Stage
from ...candidates.shared.family import Cost, Proposal, Source
from ...linalg.blocks import CHUNK, Block, Matrix, chunks, combine
from ...linalg.dense import column_norms, consecutive, ratio
from ...problem import Problem
from ...refinement.audit import Auditor, Candidate
from ...runtime.galerkin import ReducedSystem
from ...schur.selection import select
from ...support.arguments import whole_at_least
from ..reading.affine import AffineProblem
from ..stability.matrices import Singular, TermMatrices

_SCREEN = 64
_THETA = 0.9  # the share of the shortlist's gain that a contest accepts


class Needs(NamedTuple):
    """Some sides at some values, the worst served first, with the weights of their errors and their coefficients."""

    rows: NDArray
    sides: NDArray
    weights: NDArray
    coefficients: NDArray

    def first(self, count: int) -> "Needs":
        return self.those(slice(count))

    def those(self, which: NDArray | slice) -> "Needs":
        return Needs(*(part[which] for part in self))


@dataclass(frozen=True, kw_only=True)
class ParametricStage(Stage):
    """Its `problem` is the reference, and its `residuals` are mixtures of those of the `needs`."""

    affine: AffineProblem
    needs: Needs = field(repr=False)


class FullSolutions(Family):
    """The full solutions at the values that are worst served: the snapshots of the classical greedy method.

    Each value costs an assembly and a solver of its own. They pay where one reference is a poor preconditioner, and
    `reduce` then adds them by itself, unless it was given `candidates`.

    Args:
        count: how many values to solve at in each cycle.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: unless `count` is a whole number from 1. Only `reduce` takes this family.
    """

    name = "full solutions"

    def __init__(self, count: int = 4, *, name: str | None = None, cost: Cost | None = None) -> None:
        super().__init__(name=name, cost=cost)
        self._count = whole_at_least("count", count, 1)

    def bind(self, problem: Problem) -> Source:
        def source(stage: Stage) -> list[Proposal]:
            if not isinstance(stage, ParametricStage):
                raise ValueError("FullSolutions is for reduce: with a fixed form, Responses gives the full solutions")
            if stage.affine.given.norm is not None:  # the loads are X times these very errors
                return [self.propose(problem, problem.geometry.respond(stage.residuals.loads[:, : self._count]))]
            needs, basis = stage.needs.first(self._count), stage.residuals.incumbent.basis
            # The solution less the space's own spans the same with the space, and does not drown in it.
            residuals, errors = residuals_of(stage.affine, basis, needs), []
            for row in np.unique(needs.rows, axis=0):
                at_row = stage.affine.given.problem_at(row, homogeneous=True)
                errors.append(at_row.geometry.respond(residuals[:, (needs.rows == row).all(axis=1)]))
            return [self.propose(problem, np.hstack(errors))]

        return source


def errors_of(matrices: TermMatrices, basis: Block, needs: Needs) -> Block:
    """Their weighted errors in a problem with a norm, by a factorization for each value. A singular one gets zero."""
    problem, errors = matrices.problem, np.zeros((len(basis), len(needs.rows)), order="F")
    are_duals = needs.sides > 0
    for adjoint in np.unique(are_duals):
        own = are_duals == adjoint
        errors[:, own] = residuals_of(problem, basis, needs.those(own), adjoint=adjoint)
    for row in np.unique(needs.rows, axis=0):
        at_row = (needs.rows == row).all(axis=1)
        try:
            solve = matrices.inverse(matrices.at(problem.thetas(row[None])[0]))
            for adjoint in np.unique(are_duals[at_row]):
                own = at_row & (are_duals == adjoint)
                errors[:, own] = solve(errors[:, own], adjoint=bool(adjoint))
        except Singular:
            errors[:, at_row] = 0
    return errors


def residuals_of(
    problem: AffineProblem, basis: Block, needs: Needs, mix: Matrix | None = None, *, adjoint: bool = False
) -> Block:
    """Their weighted residuals, or some mixtures of those."""
    mix = needs.weights[:, None] * (np.eye(len(needs.rows)) if mix is None else mix)
    terms, lifts = len(problem.form_terms), problem.lifts.shape[1]
    weights = problem.weights(needs.rows)
    amplitudes = weights[:, terms : terms + problem.loads.shape[1]] * problem.sides[needs.sides]
    residuals = combine(problem.loads, amplitudes.T @ mix)
    for part in chunks(terms, max(CHUNK // mix.shape[1], 1)):  # several terms share one pass over the basis
        combined = np.hstack([needs.coefficients.T @ (thetas[:, None] * mix) for thetas in weights.T[part]])
        functions = combine(basis, combined[lifts:])
        if lifts:
            functions += combine(problem.lifts, combined[:lifts])
        for term, own in zip(problem.form_terms[part], np.hsplit(functions, part.stop - part.start), strict=True):
            residuals -= term.operator.apply_adjoint(own) if adjoint else term.operator.apply(own)
    residuals[problem.reference.constraints.rows] = 0
    return residuals


def shortlist(auditor: Auditor, offers: Iterable[list[Proposal]], room: int) -> list[Candidate]:
    """Each family's best admissible candidates, by the engine's own bulk selection."""
    found = []
    for proposals in offers:
        if audit := auditor.audit([proposal.within(room, np.inf) for proposal in proposals], _SCREEN, 0.0):
            audit, selection = auditor.choose(audit, 1.0, room, 0.0)
            found += [audit.candidates[block] for block in selection.blocks]
    return found


def contest(
    enlarged: ReducedSystem, coordinates: Matrix, candidates: list[Candidate], needs: Needs, room: int
) -> list[Candidate]:
    """A cheap batch with most of the candidates' exact gain, summed over the needs.

    The `enlarged` system's last functions span what the candidates add, and they have these `coordinates` there. The
    last block of each value's Cholesky factor takes those to orthonormal coordinates of its own innovation. In the
    direct sum of all those, a candidate is a block with a column for each value, and the engine's gain of it is the sum
    of its gains.
    """
    new, lifts = len(coordinates), enlarged.lifts
    thetas, phis, gammas = enlarged.weights(needs.rows)
    innovations, residuals = [], []
    for theta, phi, gamma, side, weight in zip(thetas, phis, gammas, needs.sides, needs.weights, strict=True):
        matrix = np.tensordot(theta, enlarged.grams, 1)
        load = phi[side] @ enlarged.loads - (side == 0) * gamma @ matrix[:lifts]
        factor = scipy.linalg.cholesky(matrix[lifts:, lifts:], lower=True)
        innovation = factor[-new:, -new:].T @ coordinates
        innovations.append(ratio(innovation, column_norms(innovation)))
        residuals.append(weight * scipy.linalg.solve_triangular(factor, load[lifts:], lower=True)[-new:])
    columns, residual = scipy.linalg.block_diag(*innovations), np.concatenate(residuals)[:, None]
    starts = coordinates.shape[1] * np.arange(len(innovations))
    blocks = [np.add.outer(starts, own).ravel() for own in consecutive([len(c.indices) for c in candidates])]
    costs, target = np.array([candidate.cost for candidate in candidates]), _THETA * float(np.sum(residual**2))
    chosen = select(columns, residual, blocks, costs, target=target, room=room * len(innovations))
    return [candidates[block] for block in chosen.blocks]
