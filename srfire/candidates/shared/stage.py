"""What a family may know of the current cycle: the residuals, the budget and the marked unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...linalg.blocks import Matrix, chunks
from ...linalg.dense import TIE, squares
from ...linalg.noise import Stream, seed_sequence
from ...linalg.parallel import all_reduce, global_max
from ...problem import Problem
from ...schur.residuals import Residuals

_MARKING_MIXTURES = 32
_SECTIONS = 256  # of the bracket on a threshold, all tested in one reduction


class DyadicCells(Protocol):
    """The tree of a `Quadtree`, as a run and its user see it."""

    @property
    def cells(self) -> NDArray:
        """The leaves in the unit bounding box, indexed [cell, low or high corner, axis]."""


RunMesh: TypeAlias = fd.MeshGeometry | DyadicCells  # what an `AdaptiveMesh` or a `Quadtree` refines during a run


@dataclass(frozen=True)
class Stage:
    """One cycle of a refinement, as a family sees it. The run makes it.

    Attributes:
        problem: the one that the run refines.
        residuals: those of all the loads in the present space, each scaled by the load's weight and size.
        room: the number of dimensions that may still be added.
        errors, goals: each load's estimated error, and the error at which it may stop, in the scale of `residuals`.
        marking: Doerfler's share, of the sum of the `indicators`, that the `marked` unknowns hold.
        seed: the run's, from which `random` draws.
        last_resort: whether a first offer fell short, so that a family should offer all that it has.
        mesh: the last one accepted from an `AdaptiveMesh` or a `Quadtree`, or None.
        error_density: where the errors themselves are known, a function from weights [load, mixture] to the
            `indicators` of those mixtures of the loads.
        errors_are_exact: whether `errors` are true norms, and no estimates.
    """

    problem: Problem
    residuals: Residuals
    room: int
    errors: NDArray
    goals: NDArray
    marking: float
    seed: int
    last_resort: bool = False
    mesh: RunMesh | None = None
    error_density: Callable[[Matrix], NDArray] | None = None
    errors_are_exact: bool = False

    @cached_property
    def squared_residual(self) -> float:
        """The sum of the squared norms of all `residuals`. It is no estimate, and may cost a solve for each."""
        if self.errors_are_exact:
            return float(squares(self.errors))
        count, norms = self.residuals.count, self.problem.geometry.residual_norms
        picks = (np.eye(count, part.stop - part.start, k=-part.start) for part in chunks(count))
        return float(sum(squares(norms(self.residuals.mixtures(pick))) for pick in picks))

    @property
    def dim(self) -> int:
        """The dimension of the present space."""
        return self.residuals.incumbent.dim

    @property
    def marks_everything(self) -> bool:
        """Whether a local family should offer its candidates everywhere."""
        return self.marking == 1 or self.last_resort

    @cached_property
    def marked(self) -> NDArray:
        """Flags on the local unknowns that hold the share `marking` of the indicators."""
        if self.marks_everything:
            return np.ones(self.problem.unknowns.local_size, dtype=bool)
        return doerfler(self.problem.comm, self.indicators, self.marking)

    @cached_property
    def indicators(self) -> NDArray:
        """Each local unknown's part in the squared errors: by the majorant, or else by the residuals' entries."""
        mix = load_mix(self, _MARKING_MIXTURES, Stream.MARKING)
        if self.error_density:
            return self.error_density(mix)
        return self.problem.geometry.indicators(self.residuals.mixtures(mix))

    def random(self, stream: Stream) -> np.random.Generator:
        """Random numbers that are the same on every rank, and new whenever the space has grown.

        Args:
            stream: what they are for. Different streams are independent.

        Returns:
            A fresh generator.
        """
        return np.random.default_rng(seed_sequence(self.seed, stream, self.dim))


def load_mix(stage: Stage, most: int, stream: Stream) -> Matrix:
    """The weights of at most so many mixtures of the loads: each load alone if they are few, and else random."""
    count = stage.residuals.count
    return np.eye(count) if count <= most else stage.random(stream).normal(size=(count, most))


def doerfler(comm: MPI.Intracomm, indicators: NDArray, share: float) -> NDArray:
    """The fewest indicators that hold `share` of the total, and any that tie with the last of them.

    The threshold is found by narrowing a bracket, so nothing is gathered or sorted across ranks.
    """
    falling = np.sort(indicators)[::-1]
    sums = np.concatenate([[0], np.cumsum(falling)])
    needed = share * all_reduce(comm, sums[-1])
    low, high = 0.0, 2 * global_max(comm, falling)
    for _ in range(13):
        if high - low <= 0.1 * TIE * high:
            break
        trials = np.linspace(low, high, _SECTIONS + 1)
        held = all_reduce(comm, sums[np.searchsorted(-falling, -trials[1:-1], side="right")])
        last = np.count_nonzero(held >= needed * (1 - TIE))
        low, high = trials[last], trials[last + 1]
    return indicators >= low * (1 - TIE)
