import gc
import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import pytest

from suites.harness.signals import raise_on_broken_pipes

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("PYOP2_CFLAGS", "-O1")  # the meshes are tiny, so kernels take longer to compile than to run
with mock.patch.object(sys, "argv", sys.argv[:1]):  # or PETSc takes pytest's flags for its own
    import firedrake

raise_on_broken_pipes()

# The form compilers make millions of short-lived objects, and the collector would keep walking the imported modules.
gc.freeze()
gc.set_threshold(50_000, 20, 50)


def pytest_collection_modifyitems(items):
    if firedrake.utils.complex_mode:
        for item in items:
            if item.get_closest_marker("real_build") or item.path.parent.name == "suites":
                item.add_marker(pytest.mark.skip(reason="needs a real PETSc build"))


@pytest.fixture
def shared_path():
    """A temporary folder that is the same on every rank."""
    comm = firedrake.COMM_WORLD
    folder = comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None)
    yield Path(folder)
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)


@pytest.fixture
def data_file():
    """Finds a public data file under SRFIRE_DATA, or skips."""

    def find(name):
        path = Path(os.environ.get("SRFIRE_DATA", "")) / name
        if not path.is_file():
            pytest.skip(f"needs {name} under SRFIRE_DATA")
        return path

    return find
