"""Grow a space until it serves every training value: the paper's loop, with residuals that depend on the value."""

from collections import Counter
from collections.abc import Callable, MutableMapping
from dataclasses import replace
from functools import partial, reduce
from itertools import chain, groupby
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from ...candidates import Family, Responses
from ...certify.error import choose_guarantee
from ...linalg.blocks import Block
from ...linalg.dense import column_norms, ratio
from ...linalg.noise import Stream, seed_sequence
from ...refinement.audit import Auditor, Candidate, columns_of
from ...refinement.result import Status
from ...refinement.run import next_mesh
from ...refinement.task import absorb_starting_proposals
from ...runtime.contents import Demands
from ...schur.incumbent import Incumbent
from ...schur.protocols import Pool
from ...schur.residuals import Residuals
from ..result import Growth
from ..stability.inf_sup import remembering
from .goals import excess_of, goal_weights, joined, sweep
from .methods import Method, System
from .selection import FullSolutions, Needs, ParametricStage, contest, shortlist
from .sketches import sketch_for
from .training import Training

_WIDEST = 24  # directions in a cycle. The probes tell no more than 32 apart.
_JUDGES = 12  # of the needs, by whose gains a contest is decided
# In a space this large, the worst excess must halve in so many cycles, or full solutions join.
_LARGE, _PATIENCE = 150, 4


class GrowingSpace:
    """`system` is the problem on the `incumbent`, under a sketch that only steers. `solved` has its training values.

    The tolerances are multiplied by `margin`, and for the growth alone by `aim` too. It has `most` functions at most.
    """

    def __init__(
        self,
        method: Method,
        training: Training,
        families: list[Family] | None,
        demands: Demands,
        seed: int,
        most: int,
        progress: Callable[[int], None] | None,
    ) -> None:
        self.margin = self.aim = 1.0
        self._most, self._progress = most, progress
        self.method, self.training, self.demands, self._seed = method, training, demands, seed
        self.problem = problem = method.problem
        self.history: list[Growth] = []
        self._proof, self._has_energy = method.proof, problem.given.norm is None
        self._may_add_full_solutions = families is None and self._has_energy
        self._families: list[Family] = [Responses()] if families is None else families
        if not (is_near := method.is_near_singular(training.rows)).all():
            training.keep(~is_near)
        self._sources = [family.bind(problem.reference) for family in self._families]
        self._pool_norms: MutableMapping[Pool, NDArray] = WeakKeyDictionary()
        self.incumbent = Incumbent(method.geometry)
        self._mesh = absorb_starting_proposals(self.incumbent, problem.reference, self._families)
        geometry = problem.reference.geometry
        sketch = sketch_for(geometry, choose_guarantee(geometry, None), seed_sequence(seed, Stream.STEERING))
        self._projection = method.projection(sketch, will_grow=True)
        self.stability = self._proof.bound
        empty = self._projection.of_lifts(remembering(self.stability))
        self.system: System = self._projection.extended(empty, self.incumbent.basis)
        self.solved = sweep(self.system, training.rows)

    def train_on(self, rows: NDArray) -> None:
        """These values too, but for any that are near a singular one."""
        if not len(rows := rows[~self.method.is_near_singular(rows)]):
            return
        self._proof.extend_to(rows)
        self.training.add(rows)
        if self._proof.bound is self.stability:
            self.solved = joined([self.solved, sweep(self.system, rows)])
        else:
            self.stability = self._proof.bound
            self.system = replace(self.system, stability=remembering(self.stability))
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
            needs, loads = self.method.mark(self.training, self.solved, weights, excess, self.incumbent.basis, width)
            choose = partial(self._choose, needs, loads, room)
            chosen = choose(last_resort=False) or choose(last_resort=True)
            if not chosen or not self._accept(chosen):
                return Status.NO_GAIN
            if self._progress:
                self._progress(self.incumbent.dim)

    def _choose(self, needs: Needs, loads: Block, room: int, *, last_resort: bool) -> list[Candidate]:
        problem, reference, count = self.problem, self.problem.reference, loads.shape[1]
        residuals = Residuals(self.incumbent, loads, np.ones(count))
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
        auditor = Auditor(residuals, None, self._pool_norms)
        if not self._has_energy:  # the engine's gains are then the exact ones, so its choice is the contest
            return shortlist(auditor, [list(chain(*offers))], width)
        found = shortlist(auditor, offers, width)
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
