"""Run a command as a user's shell would."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def environment(**variables):
    # MPI and make leave settings in the environment that would tie the command to this process.
    inherited = ("OMPI_", "PMIX_", "PRTE_", "ORTE_", "MAKE", "MFLAGS", "PYTHONPATH", "OUT", "SEED", "RANKS", "FLAGS")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(inherited)}
    return kept | {"PATH": os.pathsep.join([str(Path(sys.executable).parent), kept["PATH"]])} | variables


def run(*command, cwd=ROOT, **variables):
    words = [str(word) for word in command]
    return subprocess.run(words, cwd=cwd, env=environment(**variables), capture_output=True, text=True, timeout=300)


def output(*command, **options):
    finished = run(*command, **options)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout
