"""`tables` as a user runs it, with a process for each suite, on a copy of the harness that has three toy suites."""

import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

from suites.harness.launch import MPI_SETTINGS, mpi_command

from ..commands import ROOT, environment, run

TABLES = (sys.executable, "-m", "suites", "tables", "--out", "out")
TOY = """
import os, time
from pathlib import Path
from .harness.context import Claim, Outcome, Table

def run(context):
    name = __name__.rpartition(".")[2]
    mishap = os.environ.get("MISHAP") if name == "second" else None
    if mishap == "crash":
        os.kill(os.getpid(), 9)
    if mishap == "slow":
        print("asleep", flush=True)
        time.sleep(200)
    return Outcome([Table(name, "benchmark", ["process"], [[os.getpid()]], [Claim("c", "1", "1", True)], {}, {})])
"""


@pytest.fixture
def checkout(tmp_path):
    suites = shutil.copytree(ROOT / "suites", tmp_path / "suites")
    (tmp_path / "srfire").symlink_to(ROOT / "srfire")
    for name in ("first", "second", "third"):
        (suites / f"{name}.py").write_text(TOY)
    with (suites / "harness/registry.py").open("a") as registry:
        registry.write("SUITES = [Suite(name, name, (name,), (), 1) for name in ('first', 'second', 'third')]")
    return tmp_path


def records(checkout):
    return {path.stem: json.loads(path.read_text()) for path in sorted(checkout.glob("out/*/*.json"))}


def processes(checkout):
    return {record["rows"][0][0] for record in records(checkout).values()}


def test_a_crash_ends_only_its_own_suite_and_the_next_run_makes_only_that(checkout):
    crashed = run(*TABLES, cwd=checkout, MISHAP="crash")
    assert crashed.returncode == 1 and list(records(checkout)) == ["first", "third"]
    assert "second was ended by signal 9" in crashed.stderr and "did not finish: second" in crashed.stderr
    resumed = run(*TABLES, cwd=checkout)
    assert (resumed.returncode, resumed.stdout.count("is up to date"), len(processes(checkout))) == (0, 2, 3)


def test_under_a_launcher_the_suites_share_its_ranks(checkout):
    assert run(*mpi_command(2), *TABLES, cwd=checkout, **MPI_SETTINGS).returncode == 0
    assert [record["provenance"]["ranks"] for record in records(checkout).values()] == [2, 2, 2]
    assert len(processes(checkout)) == 1
    shutil.rmtree(checkout / "out/second")
    assert run(*TABLES, "--ranks", 2, cwd=checkout).stdout.count("is up to date") == 2
    assert records(checkout)["second"]["provenance"]["ranks"] == 2


@pytest.mark.parametrize(
    ("send", "number", "status"),
    [(os.killpg, signal.SIGINT, 130), (os.kill, signal.SIGTERM, 143), (os.kill, signal.SIGKILL, -9)],
    ids=["Ctrl-C", "kill", "kill -9"],
)
def test_a_signal_ends_the_running_suite_too_and_starts_no_other(send, number, status, checkout):
    if number == signal.SIGKILL and sys.platform != "linux":
        pytest.skip("needs Linux")
    options = {"cwd": checkout, "env": environment(MISHAP="slow"), "text": True, "start_new_session": True}
    with subprocess.Popen(TABLES, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options) as tables:
        assert "asleep\n" in tables.stdout
        send(tables.pid, number)
        complaints = tables.communicate(timeout=100)[1]  # the pipes close once the suite has ended too
    assert (tables.returncode, list(records(checkout))) == (status, ["first"]) and "interrupted" in complaints
