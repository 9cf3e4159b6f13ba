"""Timings with warm kernels, and peak memory."""

import ctypes
import gc
import time
import tracemalloc
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..harness.context import Claim, Context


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


def peak_megabytes(job: Callable[[], Any]) -> tuple[Any, float | None]:
    """A job's result, and how far the resident set rose during it. None where Linux's counters are missing."""
    before = resident_megabytes()
    return job(), None if before is None else _status("VmHWM") - before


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


def at_least(claim: str, measured: float, target: float) -> Claim:
    return Claim(
        claim, f"at least {target:,g}", f"{measured:,.2f}", measured >= target, "the target is missed in this run"
    )


def at_most(claim: str, measured: float, target: float) -> Claim:
    return Claim(
        claim, f"at most {target:g}", f"{measured:.3g}", measured <= target, "the target is missed in this run"
    )
