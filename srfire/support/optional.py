"""Imports of optional packages that need care."""

import os
from typing import Any
from unittest import mock


def import_pymor() -> Any:
    """`pymor.basic`, for a program in which every rank makes the same calls.

    Under mpiexec, pyMOR would take over every rank but the first. It also initializes PETSc again, which adds a
    collective step at exit that the other ranks never join.
    """
    disabled = os.environ.get("PYMOR_CONFIG_DISABLE", "") + " MPI"
    with mock.patch.dict(os.environ, PYMOR_CONFIG_DISABLE=disabled), mock.patch("petsc4py.init"):
        from pymor import basic
    return basic
