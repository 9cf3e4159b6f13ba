"""The kept states of some trajectories, and bounds on their errors from the residuals of all steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import InitVar, dataclass, replace
from functools import cached_property
from itertools import islice, repeat

import numpy as np
from numpy.typing import NDArray

from ..geometry.base import Measure
from ..linalg.blocks import Block, Matrix, chunks, combine
from .growth import Growth
from .midpoint import Schedule
from .residuals import Factor, Operators

# From some initial coordinates, as columns, to those at each kept step. It may overwrite what it has yielded.
March = Callable[[NDArray, Schedule], Iterator[NDArray]]


@dataclass(eq=False)
class Run(ABC):
    """The time steps from each column of coordinates in `start`, under some loads. Construction takes the steps."""

    march: March
    start: InitVar[NDArray]
    loads: Block
    schedule: Schedule

    def __post_init__(self, start: NDArray) -> None:
        kind = np.result_type(start, self.loads)
        self._kept = np.empty((len(self.schedule.kept), *start.T.shape), kind)  # [time, trajectory, coordinate]
        for place, coordinates in enumerate(self.march(start, self.schedule)):
            self._kept[place] = coordinates.T

    @abstractmethod
    def states(self, number: int, times: slice) -> Block:
        """Of one trajectory, at some of the kept times."""

    def bounds(self, number: int, initial: float, operators: Operators, growth: Growth) -> tuple[NDArray, NDArray]:
        """At the kept times, upper bounds on the error and lower bounds on the norm of the full rule's state."""
        step, kept = self.schedule.step, self.schedule.kept
        if not growth.allows(step):
            return np.where(kept > 0, np.inf, initial), np.zeros(len(kept))
        residuals = np.empty((len(growth.metrics), 2, kept[-1]))
        sizes = self._measure(number, operators, growth.metrics, residuals)
        forming = operators.rounding / operators.least_mass * np.maximum.accumulate(sizes)
        errors = growth.errors(initial + forming[0], step, residuals)[kept] + forming
        errors[np.isnan(errors)] = np.inf
        return errors, np.maximum(sizes - errors, 0)

    @abstractmethod
    def _measure(self, number: int, operators: Operators, metrics: list[Measure], residuals: NDArray) -> NDArray:
        """Fill in every step's `Norms` in each metric, and return the norms of the kept states."""

    def _windows(self, number: int, width: int) -> Iterator[tuple[slice, NDArray]]:
        """Some steps at a time, with the coordinates before, between and after them.

        Those that were not kept are computed again. The bound holds for any states, so they need not come out the same.
        """
        kept = dict(zip(self.schedule.kept.tolist(), self._kept[:, number], strict=True))
        steps = len(self.schedule.signals)
        every_step = replace(self.schedule, kept=np.arange(steps + 1))
        again = repeat(kept[0]) if len(kept) > steps else self.march(kept[0][:, None], every_step)
        columns = (kept[n] if n in kept else found[:, 0].copy() for n, found in enumerate(again))
        window = next(columns)[:, None]
        for part in chunks(steps, width):
            window = np.array([window[:, -1], *islice(columns, part.stop - part.start)]).T
            yield part, window

    def _midpoints_and_velocities(self, window: NDArray) -> tuple[NDArray, NDArray]:
        return (window[:, :-1] + window[:, 1:]) / 2, np.diff(window) / self.schedule.step


@dataclass(eq=False)
class SparseRun(Run):
    """In full, or on a bordered space. Each step's residual is formed on the mesh."""

    expand: Callable[[NDArray], Block]  # from coordinates to states

    def states(self, number: int, times: slice) -> Block:
        return self.expand(self._kept[times, number].T)

    def _measure(self, number: int, operators: Operators, metrics: list[Measure], residuals: NDArray) -> NDArray:
        for part, window in self._windows(number, 16):
            terms = operators.terms(*self._midpoints_and_velocities(self.expand(window)), self.loads)
            own = np.eye(part.stop - part.start)
            found = terms.combined(np.vstack([own, own, self.schedule.signals[part].T]))
            residuals[:, :, part] = [operators.norms(metric, found) for metric in metrics]
        return np.concatenate([operators.energy.norms(self.states(number, part)) for part in chunks(len(self._kept))])


@dataclass(eq=False)
class DenseRun(Run):
    """On a few functions. The residual is a combination of a few terms, so no step costs anything of the mesh's size.

    `factor` gives the `Factor` of the terms of the `basis` in a metric. `gradients` are the parts of the initial states
    and of the loads' responses that the Gauss law carries, and the residual shows if the generator does act on them.
    """

    basis: Block
    factor: Callable[[Measure], Factor]
    gradients: tuple[Block, Block] | None

    @cached_property
    def _amounts(self) -> Matrix:
        """How much of each carried gradient a state holds, indexed [gradient, step]."""
        totals = self.schedule.step * np.cumsum(np.pad(self.schedule.signals, ((1, 0), (0, 0))), axis=0)
        return np.vstack([np.ones(len(totals)), totals.T])[: None if self.gradients else 0]

    def states(self, number: int, times: slice) -> Block:
        states = combine(self.basis, self._kept[times, number].T)
        if self.gradients:
            states += combine(self._carried(number), self._amounts[:, self.schedule.kept[times]])
        return states

    def _carried(self, number: int) -> Block:
        if self.gradients is None:
            return self.basis[:, :0]
        return np.hstack([self.gradients[0][:, [number]], self.gradients[1]])

    def _measure(self, number: int, operators: Operators, metrics: list[Measure], residuals: NDArray) -> NDArray:
        carried, signals = self._carried(number), self.schedule.signals.T
        terms = operators.terms(carried, carried, self.loads)
        factors = [self.factor(metric).extended(terms) for metric in metrics]
        for part, window in self._windows(number, 1024):
            amounts = self._amounts[:, part.start : part.stop + 1]
            rows = [*self._midpoints_and_velocities(window), *self._midpoints_and_velocities(amounts), signals[:, part]]
            residuals[:, :, part] = [factor.norms(np.vstack(rows)) for factor in factors]
        # |v| is the M^-1 norm of M v, which is a combination of the same terms.
        inside, amounts = self._kept[:, number].T, self._amounts[:, self.schedule.kept]
        unforced = np.zeros((len(signals), len(self._kept)))
        return factors[0].lower_norms(np.vstack([0 * inside, inside, 0 * amounts, amounts, unforced]))
