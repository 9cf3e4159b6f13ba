"""Whole jobs that fail on one rank, or are interrupted."""

import sys

import pytest

from suites.harness.launch import MPI_SETTINGS, mpi_command

from ..commands import run

# Two suites that compute nothing. The second does what its first argument says, on the last rank.
PROGRAM = """
import contextlib, os, signal, sys, time
from pathlib import Path
from types import SimpleNamespace
mishap, out = sys.argv.pop(1), Path(sys.argv.pop(1))
from suites.harness import runner
from suites.harness.context import Claim, Outcome, Table
from suites.harness.registry import Suite

def outcome(name):
    print("ran", name, flush=True)
    return Outcome([Table(name, "benchmark", ["x"], [[1]], [Claim("c", "1", "1", True)], {}, {})])

def second(context):
    if context.comm.rank == context.comm.size - 1:
        if mishap == "error":
            raise KeyError("only here")
        if mishap == "pipe":
            reading, writing = os.pipe()
            os.close(reading)
            os.write(writing, b".")
        if mishap.startswith("SIG"):
            with contextlib.suppress(BaseException):  # as a solver's callback does
                os.kill(os.getpid(), getattr(signal, mishap))
                time.sleep(30)
    context.comm.barrier()
    return outcome("second")

def write(path, content, write=runner.write_atomically):
    if mishap == "writing" and path.name == "second.md":
        os.kill(os.getpid(), signal.SIGINT)
    write(path, content)

runner.write_atomically = write
sys.modules["suites.first"] = SimpleNamespace(run=lambda context: outcome("first"))
sys.modules["suites.second"] = SimpleNamespace(run=second)
suites = [Suite(name, name, (name,), (), 1) for name in ("first", "second")]
sys.exit(runner.execute(SimpleNamespace(command="tables", out=out, seed=0, quick=True, members=1, only=None), suites))
"""


def job(mishap, out, ranks=1):
    return run(*(mpi_command(ranks) if ranks > 1 else []), sys.executable, "-c", PROGRAM, mishap, out, **MPI_SETTINGS)


def finished(out):
    return sorted(path.stem for path in out.glob("*/*.json"))


@pytest.mark.parametrize(("mishap", "message"), [("error", "KeyError: 'only here'"), ("SIGINT", "interrupted")])
def test_a_failure_on_one_rank_ends_the_job_with_its_message(mishap, message, tmp_path):
    ended = job(mishap, tmp_path, ranks=2)
    assert ended.returncode != 0 and message in ended.stderr and finished(tmp_path) == ["first"]


def test_a_broken_pipe_is_an_ordinary_error_and_no_abort(tmp_path):
    ended = job("pipe", tmp_path)
    assert ended.returncode == 1 and "BrokenPipeError" in ended.stderr and "PETSC ERROR" not in ended.stderr


def test_a_kill_loses_no_finished_table_and_the_next_run_resumes(tmp_path):
    assert (job("SIGTERM", tmp_path).returncode, finished(tmp_path)) == (143, ["first"])
    resumed = job("writing", tmp_path)
    assert "first is up to date" in resumed.stdout and "ran first" not in resumed.stdout
    assert (resumed.returncode, finished(tmp_path)) == (130, ["first", "second"])
    assert len(list((tmp_path / "second").iterdir())) == 4
