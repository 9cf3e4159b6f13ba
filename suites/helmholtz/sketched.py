"""Spaces of responses in the adjoint sketch, and what they cost with a cold and a warm cache."""

import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness.context import Context, require
from ..harness.timing import median_seconds, saved_megabytes
from ..models.waves import Model

SKETCHES = (128, 256)


class Contender(NamedTuple):
    """A method at its first size that meets a target. `offline` is in seconds, and `warm` is that with a full cache."""

    dim: int
    error: float
    offline: float
    solve: Callable[[], object]  # of one batch
    mebibytes: float
    warm: float | None = None


def _problem(context: Context, model: Model, cache: Path | None = None) -> sr.Problem:
    return model.problem(sr.geometry.AdjointSketch(*SKETCHES, seed=context.seed), cache=cache)


def offline_seconds(
    context: Context, model: Model, training: NDArray, dim: int, repeats: int
) -> tuple[sr.Space, float, float]:
    """A space, and the time from the form to it with an empty cache and with a full one."""
    spaces = {}
    with _scratch_folder(context) as folder:
        names = (str(number) for number in range(repeats))

        def build(stage: str, name: str) -> None:
            problem = _problem(context, model, folder / name)
            spaces[stage] = sr.refine(problem, training, tol=0, max_dim=dim, seed=context.seed).space

        jobs = {"cold": lambda: build("cold", next(names)), "warm": lambda: build("warm", "0")}
        seconds = median_seconds(context, jobs, repeats, "Offline, round")
    require(
        np.allclose(spaces["cold"].solve_many(training).errors, spaces["warm"].solve_many(training).errors),
        "a cache changes nothing",
    )
    return spaces["warm"], seconds["cold"], seconds["warm"]


def first_space_below(
    context: Context,
    model: Model,
    training: NDArray,
    batch: NDArray,
    dimensions: Sequence[int],
    error: Callable[[sr.Space], float],
    target: float,
) -> tuple[sr.Space, Contender]:
    """The first of the dimensions that meets the target, or the last. Its memory is that of its saved file."""
    problem = _problem(context, model)
    for dim in dimensions:
        if error(sr.refine(problem, training, tol=0, max_dim=dim, seed=context.seed).space) <= target:
            break
    space, cold, warm = offline_seconds(context, model, training, dim, repeats=1)
    return space, Contender(
        space.dim, error(space), cold, partial(space.solve_many, batch), saved_megabytes(space), warm
    )


@contextmanager
def _scratch_folder(context: Context) -> Iterator[Path]:
    folder = Path(context.comm.bcast(tempfile.mkdtemp() if context.comm.rank == 0 else None))
    try:
        yield folder
    finally:
        context.comm.barrier()
        if context.comm.rank == 0:
            shutil.rmtree(folder)
