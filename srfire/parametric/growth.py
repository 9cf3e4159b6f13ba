"""Grow a space until it serves every training value: the paper's loop, with residuals that depend on the value."""

from collections import Counter
from collections.abc import Callable, MutableMapping
from dataclasses import replace
from functools import reduce
from itertools import groupby
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from ..candidates import Family, Responses
from ..certify.error import choose_guarantee
from ..linalg.dense import column_norms, ratio
from ..linalg.noise import Stream, seed_sequence
from ..refinement.audit import Auditor, Candidate, columns_of
from ..refinement.result import Status
from ..refinement.run import next_mesh
from ..refinement.task import absorb_starting_proposals
from ..runtime.contents import Demands
from ..schur.incumbent import Incumbent
from ..schur.protocols import Pool
from ..schur.residuals import Residuals
from .affine import AffineProblem
from .goals import excess_of, goal_weights, joined, sweep
from .projection import Projection
from .result import Growth
from .selection import FullSolutions, Needs, ParametricStage, contest, residuals_of, shortlist
from .sketches import sketch_for
from .stability import StabilityProof
from .training import Training

_WIDEST = 24  # directions in a cycle. The probes tell no more than 32 apart.
_NEEDS_PER_DIRECTION, _JUDGES = 5, 12
_FAINT = 1e-3  # a direction of the residuals this much weaker than the first waits for a later cycle
# In a space this large, the worst excess must halve in so many cycles, or full solutions join.
_LARGE, _PATIENCE = 150, 4


class GrowingSpace:
    """`system` is the problem on the `incumbent`, under a sketch that only steers. `solved` has its training values.

    The tolerances are multiplied by `margin`, and for the growth alone by `aim` too. It has `most` functions at most.
    """

    def __init__(
        self,
        problem: AffineProblem,
        training: Training,
        families: list[Family] | None,
        demands: Demands,
        seed: int,
        most: int,
        progress: Callable[[int], None] | None,
    ) -> None:
        self.margin = self.aim = 1.0
        self._most, self._progress = most, progress
        self.problem, self.training, self.demands, self._seed = problem, training, demands, seed
        self.history: list[Growth] = []
        self._proof, geometry = StabilityProof(problem, training.rows), problem.reference.geometry
        self._may_add_full_solutions = families is None
        self._families: list[Family] = [Responses()] if families is None else families
        self._sources = [family.bind(problem.reference) for family in self._families]
        self._pool_norms: MutableMapping[Pool, NDArray] = WeakKeyDictionary()
        self.incumbent = Incumbent(geometry)
        self._mesh = absorb_starting_proposals(self.incumbent, problem.reference, self._families)
        sketch = sketch_for(geometry, choose_guarantee(geometry, None), seed_sequence(seed, Stream.STEERING))
        self._projection = Projection(problem, sketch)
        self.system = self._projection.extended(self._projection.of_lifts(self._proof.bound), self.incumbent.basis)
        self.solved = sweep(self.system, training.rows)

    def train_on(self, rows: NDArray) -> None:
        """These values too."""
        if not len(rows):
            return
        self._proof.extend_to(rows)
        self.training.add(rows)
        if self._proof.bound is self.system.stability:
            self.solved = joined([self.solved, sweep(self.system, rows)])
        else:
            self.system = replace(self.system, stability=self._proof.bound)
            self.solved = sweep(self.system, self.training.rows)

    def grow(self) -> Status:
        """To its goals, or as near as rounding allows."""
        worst = []
        while True:
            # Estimate.
            weights = goal_weights(self.demands, self.solved, self.margin * self.aim)
            excess = excess_of(self.solved, weights)
            if excess.max() <= 1:
                return Status.CONVERGED
            if (room := self._most - self.incumbent.dim) <= 0:
                return Status.BUDGET
            worst.append(excess.max())
            if self._may_add_full_solutions and _is_stalling(worst, self.incumbent.dim):
                self._sources.append(FullSolutions().bind(self.problem.reference))
                self._may_add_full_solutions = False

            # Mark the worst values, and then generate, audit and select.
            width = min(max(len(self.problem.form_terms) - 1, self.incumbent.dim // 5, len(weights[0])), _WIDEST, room)
            needs, mix = self._needs(weights, excess, width)
            chosen = self._choose(needs, mix, room, last_resort=False) or self._choose(
                needs, mix, room, last_resort=True
            )
            if not chosen or not self._accept(chosen):
                return Status.NO_GAIN
            if self._progress:
                self._progress(self.incumbent.dim)

    def _needs(self, weights: NDArray, excess: NDArray, width: int) -> tuple[Needs, NDArray]:
        """The worst served, and the mix that gives the `width` leading directions of their residuals."""
        weighted = np.where(excess > 1, excess * self.training.weights[:, None] ** 0.5, 0)
        order = np.argsort(-weighted.round(6), axis=None, kind="stable")
        values, sides = np.unravel_index(
            order[: min(_NEEDS_PER_DIRECTION * width, np.count_nonzero(weighted))], excess.shape
        )
        scales = weights[values, sides] * self.training.weights[values] ** 0.5 / weighted.max()
        needs = Needs(self.training.rows[values], sides, scales, self.solved.coefficients[values, sides])
        # A sketch is in the scale of its value's bound, and the residual itself in the scale of the reference.
        reach = self.system.stability(self.problem.thetas(needs.rows)) ** -0.5
        mix, sizes, _ = np.linalg.svd(scales[:, None] * self.solved.residuals[values, sides], full_matrices=False)
        return needs, reach[:, None] * mix[:, : min(width, np.count_nonzero(sizes > _FAINT * sizes[0]))] / sizes[0]

    def _choose(self, needs: Needs, mix: NDArray, room: int, *, last_resort: bool) -> list[Candidate]:
        problem, reference, count = self.problem, self.problem.reference, mix.shape[1]
        residuals = Residuals(self.incumbent, residuals_of(problem, self.incumbent.basis, needs, mix), np.ones(count))
        stage = ParametricStage(
            reference,
            residuals,
            room=room,
            errors=np.ones(count),
            goals=np.zeros(count),
            marking=0.5,
            seed=self._seed,
            last_resort=last_resort,
            mesh=self._mesh,
            affine=problem,
            needs=needs,
        )
        offers = [source(stage) for source in self._sources]
        blocks = [len(p.indices) for proposals in offers for p in proposals if p.together]
        width = min(max([count, 4, *blocks]), room)
        found = shortlist(Auditor(residuals, None, self._pool_norms), offers, width)
        if len(found) < 2 or (len(offers) == 1 and isinstance(self._families[0], Responses)):
            return found  # responses come ranked and orthogonal, so they have no rivals among themselves
        trial = self.incumbent.copy()
        coordinates = trial.absorb(columns_of(found)).coordinates
        return contest(
            self._projection.extended(self.system, trial.basis), coordinates, found, needs.first(_JUDGES), width
        )

    def _accept(self, chosen: list[Candidate]) -> bool:
        """Whether they add anything."""
        before, families = self.incumbent.dim, Counter[str]()
        for name, group in groupby(chosen, lambda candidate: candidate.proposal.family):
            families[name] += self.incumbent.absorb(columns_of(list(group))).rank
        if self.incumbent.dim == before:
            return False
        self._mesh = reduce(next_mesh, chosen, self._mesh)
        self.system = self._projection.extended(self.system, self.incumbent.basis)
        self.solved = solved = sweep(self.system, self.training.rows)

        errors = np.minimum(self.system.relative_errors(solved, self.system.size), 1)
        gains = np.nan_to_num(
            ratio(column_norms(solved.parts[:, before:].T), np.hypot(solved.whole, solved.errors[:, 0]))
        )
        mean_square, gain = (float(np.average(x**2, weights=self.training.weights)) for x in (errors, gains))
        work = sum(candidate.cost for candidate in chosen)
        self.history.append(
            Growth(self.incumbent.dim, mean_square**0.5, float(errors.max()), gain, dict(families), work)
        )
        return True


def _is_stalling(worst: list[float], dim: int) -> bool:
    return dim >= _LARGE and len(worst) > _PATIENCE and worst[-1] > worst[-1 - _PATIENCE] / 2
