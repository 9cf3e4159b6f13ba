"""Time, memory and communication by phase, from PETSc's log."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..harness.timing import highest_megabytes, resident_megabytes
from .cases import Phase

_EVENTS = ("study.phase", "srfire.solve", "srfire.apply", "srfire.reduce")


class Meter:
    """A stopwatch whose laps are phases. `iterations` tells how many the case's solvers have taken so far."""

    def __init__(self) -> None:
        PETSc.Log.begin()
        self.phases: list[Phase] = []
        self.iterations: Callable[[], int] = lambda: 0
        self._events = [PETSc.Log.Event(name) for name in _EVENTS]
        self._visits_before = _visits()
        self.idle = resident_megabytes() or 0.0
        self._start()

    def lap(self, name: str) -> None:
        """End a phase, and begin the next."""
        self._events[0].end()
        everyone = np.array(MPI.COMM_WORLD.allgather([*(self._counters() - self._before), highest_megabytes()]))
        seconds, solving, applying, *counts, _, _, megabytes = everyone.max(axis=0)
        sent = everyone.sum(axis=0)[-3:-1]
        self.phases.append(Phase(name, seconds, megabytes, solving, applying, *(round(n) for n in (*counts, *sent))))
        resident_megabytes()
        self._start()

    @property
    def visited(self) -> int:
        return _visits() - self._visits_before

    def close(self) -> None:
        self._events[0].end()

    def _start(self) -> None:
        MPI.COMM_WORLD.barrier()
        self._before = self._counters()
        self._events[0].begin()

    def _counters(self) -> np.ndarray:
        """In the order of a Phase's fields."""
        whole, solve, apply, reduce = (event.getPerfInfo() for event in self._events)
        # PETSc counts a message at both its ends.
        sent = whole["numMessages"] / 2, whole["messageLength"] / 2
        times = whole["time"], solve["time"], apply["time"]
        return np.array([*times, self.iterations(), whole["numReductions"], reduce["count"], reduce["flops"], *sent])


def _visits() -> int:
    """The candidate tree logs them as flops."""
    return round(MPI.COMM_WORLD.allreduce(PETSc.Log.Event("srfire.visit").getPerfInfo()["flops"]))
