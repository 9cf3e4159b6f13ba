"""Run the study's cases as MPI jobs, and collect what they measure."""

import json
import os
import subprocess
import sys
from bisect import insort
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from itertools import groupby
from pathlib import Path

from ..harness.context import Context, SetupError
from ..harness.launch import mpi_command, mpi_environment
from ..harness.study import Study
from .cases import REPORT, Case, Measurement, Phase


def measure(context: Context, study: Study, cases: list[Case]) -> dict[Case, list[Measurement]]:
    """Each case's runs, fastest first: one for each time that it is listed.

    At the quick size, where only start-up takes time, the cases of one rank count share a job.
    """
    by_ranks = groupby(sorted(cases, key=lambda case: case.ranks), key=lambda case: case.ranks)
    jobs = [list(group) for _, group in by_ranks] if context.quick else [[case] for case in cases]
    runs: dict[Case, list[Measurement]] = {case: [] for case in cases}
    for job in context.track(jobs, "Scalability, job"):
        for case, measured in zip(job, _run(context, study, job), strict=True):
            insort(runs[case], measured, key=lambda run: run.seconds)
    return runs


def _run(context: Context, study: Study, cases: list[Case]) -> list[Measurement]:
    try:
        command = mpi_command(cases[0].ranks, study.launcher)
    except ValueError as error:
        raise SetupError(str(error)) from error
    order = json.dumps({"cases": list(map(asdict, cases)), "seed": context.seed, "warm_up": not context.quick})
    command += [sys.executable, "-m", f"{__package__}.worker", order, *study.petsc_flags]
    options: dict = {"cwd": Path(__file__).parents[2], "env": mpi_environment(), "text": True}
    found = []
    with _lifeline() as stdin, subprocess.Popen(command, stdin=stdin, stdout=subprocess.PIPE, **options) as job:
        assert job.stdout
        for line in job.stdout:
            if line.startswith(REPORT):
                fields = json.loads(line.removeprefix(REPORT))
                found.append(Measurement(**fields | {"phases": [Phase(**phase) for phase in fields["phases"]]}))
            else:
                print(line, end="")
        job.wait()
    if job.returncode or len(found) < len(cases):
        failed = cases[min(len(found), len(cases) - 1)]
        raise SetupError(f"the job for {failed} ended with status {job.returncode}. If memory ran out, lower the sizes")
    return found


@contextmanager
def _lifeline() -> Iterator[int]:
    """An input whose end ends the job. Its one byte is written first, since the job may be gone a moment later."""
    reading, writing = os.pipe()
    try:
        os.write(writing, b".")
        yield reading
    finally:
        os.close(reading)
        os.close(writing)
