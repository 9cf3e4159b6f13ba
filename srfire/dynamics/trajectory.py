"""The states of one evolution."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import overload

import numpy as np
from numpy.typing import NDArray

from ..fem.unknowns import Field
from ..linalg.blocks import Block
from ..linalg.dense import column_norms, ratio
from ..problem import Problem


class Trajectory(Sequence[Field]):
    """The kept states of one run, as a sequence of Functions, or of arrays if the system is given as matrices.

    Made by `evolve` and `evolve_many`. A reduced trajectory forms its states only when they are asked for. `bounds`,
    `error_bound` and `covered` count every step of the run, against the full midpoint rule in exact arithmetic. On one
    rank the bounds are computed at their first use. On several they are computed at once, unless the run is the
    reference.

    Attributes:
        problem: the Evolution's.
        times: of the kept states.
        initial_error: the relative energy norm of what the space misses of the initial state.
        tol: the `error_bound` up to which the run is covered.
        is_reference: whether it is a run of the full rule with its own direct solver, which is covered without a bound.
    """

    def __init__(
        self,
        problem: Problem,
        times: NDArray,
        states: Callable[[slice], Block],
        initial_error: float,
        tol: float,
        bound: Callable[[], tuple[NDArray, NDArray]] | None = None,
        *,
        is_reference: bool = False,
    ) -> None:
        self.problem, self.times, self._states, self._bound = problem, times, states, bound
        self.initial_error, self.tol, self.is_reference = initial_error, tol, is_reference
        if problem.comm.size > 1 and not is_reference:
            _ = self._errors_and_sizes  # now, while all ranks are here: one alone may ask for `covered`

    @cached_property
    def _errors_and_sizes(self) -> tuple[NDArray, NDArray]:
        """Upper bounds on the errors, and lower bounds on the norms of the full rule's states."""
        return self._bound() if self._bound else (np.full(len(self), np.inf), np.zeros(len(self)))

    @property
    def bounds(self) -> NDArray:
        """On the energy norm of the error at each time. They are infinite if the generator may grow too fast."""
        return self._errors_and_sizes[0]

    @property
    def error_bound(self) -> float:
        """Bounds each error over the root mean square of the full states' norms, and so bounds `error` too."""
        worst, sizes = float(self.bounds.max()), self._errors_and_sizes[1]
        size = float(column_norms(sizes[:, None])[0]) / math.sqrt(len(self))
        return worst / size if size else math.inf if worst else 0.0

    @property
    def covered(self) -> bool:
        """Whether the run is the reference, or is proven within `tol`."""
        return self.is_reference or self.error_bound <= self.tol

    def __len__(self) -> int:
        return len(self.times)

    @overload
    def __getitem__(self, index: int) -> Field: ...
    @overload
    def __getitem__(self, index: slice) -> list[Field]: ...
    def __getitem__(self, index: int | slice) -> Field | list[Field]:
        if isinstance(index, slice):
            return [self.problem.unknowns.wrap(column) for column in self._states(index).T]
        place = range(len(self))[index]
        return self[place : place + 1][0]

    @cached_property
    def array(self) -> Block:
        """This rank's unknowns of the states, indexed [unknown, time]."""
        return self._states(slice(None))

    @cached_property
    def energies(self) -> NDArray:
        """u* M u / 2 at each time, from the states themselves."""
        return self.problem.geometry.norms(self.array) ** 2 / 2

    @property
    def energy_drift(self) -> float:
        """The largest change from the first energy, over the largest energy."""
        return float(ratio(np.abs(self.energies - self.energies[0]).max(), self.energies.max()))

    def error(self, reference: "Trajectory") -> float:
        """The distance from another trajectory w: the root of sum |u_n - w_n|^2 / sum |w_n|^2, in the energy norm.

        Args:
            reference: w, usually a full run.

        Returns:
            That relative distance, over the kept times.

        Raises:
            ValueError: if the two belong to different Evolutions, or have different times.
        """
        if reference.problem is not self.problem or not np.array_equal(reference.times, self.times):
            raise ValueError("trajectories can be compared only for one Evolution, at the same times")
        distances = self.problem.geometry.norms(self.array - reference.array)
        return float(ratio(np.sqrt(distances @ distances), np.sqrt(2 * reference.energies.sum())))
