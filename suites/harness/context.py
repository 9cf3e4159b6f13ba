"""What a suite is given, and what it gives back."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from rich.console import Console
from rich.progress import track

from .identity import Identity
from .study import Study

Item = TypeVar("Item")
Found = TypeVar("Found")
Cell = str | int | float | None


class SetupError(ValueError):
    """Something that the user must supply is missing. It is raised on every rank, and says what to do."""


class Purpose(IntEnum):
    """Separate seed streams, so that no audit sees the data that built a space."""

    FIELD = 0
    TRAINING = 1
    MARKING = 2
    AUDIT = 3
    CONTROL = 4


@dataclass(frozen=True)
class Context:
    """`ensemble` is a Firedrake Ensemble over `comm`. Only the scalability study has a `study`, and summaries `out`."""

    seed: int = 0
    quick: bool = False
    comm: MPI.Intracomm = field(default_factory=lambda: MPI.COMM_WORLD)
    ensemble: Any = None
    study: Study | None = None
    out: Path | None = None

    @property
    def identity(self) -> Identity:
        members = self.ensemble.ensemble_size if self.ensemble else 1
        return Identity(self.seed, self.quick, self.comm.size, members, self.study)

    def say(self, message: str) -> None:
        if self.comm.rank == 0:
            print(message, flush=True)

    def random(self, purpose: Purpose, *labels: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(purpose, *labels)))

    def spread(self, work: Callable[["Context", Item], Found], cases: Sequence[Item], description: str) -> list[Found]:
        """work(context, case) for independent cases, which the ensemble's members take in turn, each on its own ranks.

        What `work` returns is sent to all, so it must hold plain data.
        """
        if self.ensemble is None:
            return [work(self, case) for case in self.track(cases, description)]
        members, own = self.ensemble.ensemble_comm, replace(self, comm=self.ensemble.comm, ensemble=None)
        try:
            found = [work(own, case) for case in self.track(cases[members.rank :: members.size], description)]
        except SetupError as error:  # the other members know nothing of it, so the whole job must end
            raise RuntimeError(str(error)) from error
        shares = members.allgather(found)
        return [shares[i % members.size][i // members.size] for i in range(len(cases))]

    def track(self, items: Sequence[Item], description: str) -> Iterator[Item]:
        """Iterate with a progress bar on stderr. It redraws between items only, so it disturbs no timing."""
        console = Console(stderr=True)
        if self.comm.rank == 0 and console.is_terminal:
            yield from track(items, description, console=console, transient=True, auto_refresh=False)
            return
        due = 0.0
        for done, item in enumerate(items):
            if self.comm.rank == 0 and time.monotonic() >= due:
                console.print(f"{description}: {done + 1} of {len(items)}", markup=False, highlight=False)
                due = time.monotonic() + 5  # a log wants a line now and then, and not one for each item
            yield item


@dataclass(frozen=True)
class Claim:
    """A finding of the paper, or a benchmark's target. `reason` is recorded if it does not hold."""

    claim: str
    paper: str
    measured: str
    holds: bool
    reason: str = ""


@dataclass(frozen=True)
class Table:
    """The paper's rows and columns in its order; extra columns go to the right, and extra rows below."""

    name: str
    kind: Literal["exact", "replication", "benchmark"]
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    claims: Sequence[Claim]
    from_paper: dict[str, Any]
    chosen: dict[str, Any]


def by_name(rows: Sequence[Mapping[str, Cell]]) -> dict[str, Any]:
    """A Table's `columns` and `rows`, from rows that name their cells. The first has them all."""
    return {"columns": list(rows[0]), "rows": [[row.get(name) for name in rows[0]] for row in rows]}


@dataclass(frozen=True)
class Outcome:
    """Figures are drawn on one rank only, so their functions must not communicate."""

    tables: Sequence[Table]
    figures: dict[str, Callable[[], Figure]] = field(default_factory=dict)


def require(holds: bool | np.bool_, identity: str) -> None:
    """Fail the run: an identity or a bound that does not hold is a bug, unlike a claim."""
    if not holds:
        raise ArithmeticError(f"this should be a theorem, and it failed: {identity}")
