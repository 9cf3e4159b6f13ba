"""Run a module of a suite as an MPI job of its own, and read what it reports."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .context import SetupError
from .launch import mpi_command, mpi_environment

_REPORT = "srfire measured "  # begins each line on which a job gives a result, as JSON


def run_job(module: str, order: Any, ranks: int, launcher: str = "", flags: Sequence[str] = ()) -> tuple[list, int]:
    """The job's reports and exit status. Its first argument is its `order`, as JSON, and the others go to PETSc."""
    try:
        command = mpi_command(ranks, launcher)
    except ValueError as error:
        raise SetupError(str(error)) from error
    command += [sys.executable, "-m", module, json.dumps(order), *flags]
    options: dict = {"cwd": Path(__file__).parents[2], "env": mpi_environment(), "text": True}
    found = []
    with _lifeline() as stdin, subprocess.Popen(command, stdin=stdin, stdout=subprocess.PIPE, **options) as job:
        assert job.stdout
        for line in job.stdout:
            if line.startswith(_REPORT):
                found.append(json.loads(line.removeprefix(_REPORT)))
            else:
                print(line, end="")
        job.wait()
    return found, job.returncode


def take_order() -> Any:
    """In the job: its order. From here on the job ends if the process that started it does."""
    if MPI.COMM_WORLD.rank == 0:
        threading.Thread(target=_end_with_parent, daemon=True).start()
    return json.loads(sys.argv[1])


def report(result: Any) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(_REPORT + json.dumps(result), flush=True)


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


def _end_with_parent() -> None:
    """The suite holds our input open. If it is killed, this job must not run on beside the next."""
    if os.read(0, 1) and not os.read(0, 1):  # without its first byte, the launcher does not pass input on
        os._exit(1)
