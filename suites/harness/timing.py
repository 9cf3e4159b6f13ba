"""Timings with warm kernels, peak memory, and the size of a saved space."""

import ctypes
import gc
import resource
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import srfire as sr

from .context import Context, Found


def median_seconds(
    context: Context, jobs: Mapping[str, Callable[[], object]], repeats: int, title: str
) -> dict[str, float]:
    """Each job's median time on the slowest rank. Jobs take turns, so a busy machine slows them alike.

    The caller runs each job once beforehand, to check it and to compile its kernels.
    """
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in context.track(range(repeats), title):
        for name, job in jobs.items():
            if not context.quick:  # it takes longer than a quick job
                gc.collect()
            context.comm.barrier()
            started = time.perf_counter()
            job()
            times[name].append(context.comm.allreduce(time.perf_counter() - started, op=MPI.MAX))
    return {name: float(np.median(samples)) for name, samples in times.items()}


def timed(context: Context, job: Callable[[], Found]) -> tuple[Found, float]:
    """The result of a job that is run only once, and its time on the slowest rank."""
    context.comm.barrier()
    started = time.perf_counter()
    found = job()
    return found, context.comm.allreduce(time.perf_counter() - started, op=MPI.MAX)


def peak_megabytes(job: Callable[[], Any]) -> tuple[Any, float | None]:
    """A job's result, and how far the resident set rose during it. None where Linux's counters are missing."""
    before = resident_megabytes()
    return job(), None if before is None else highest_megabytes() - before


def resident_megabytes() -> float | None:
    """What the process holds now, which also becomes its peak."""
    gc.collect()
    try:
        # Otherwise a job reuses what earlier jobs freed, and seems to need less.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        return _status("VmRSS")
    except (OSError, AttributeError):
        return None


def highest_megabytes() -> float:
    """The most that the process has held since `resident_megabytes`, or since its start where that gives None."""
    try:
        return _status("VmHWM")
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _status(key: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(key)) / 1024


def traced_megabytes(job: Callable[[], Any]) -> float:
    """The peak of what Python and NumPy allocate during a job. It repeats exactly, but misses PETSc's memory."""
    gc.collect()
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


def saved_megabytes(space: sr.Space) -> float:
    """Of a space on one rank."""
    with tempfile.TemporaryDirectory() as folder:
        space.save(path := Path(folder) / "space.h5")
        return path.stat().st_size / 2**20
