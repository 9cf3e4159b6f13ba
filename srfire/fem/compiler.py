"""How PyOP2 compiles kernels, and where it keeps them."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import firedrake as fd
from mpi4py import MPI
from petsctools import get_petscvariables
from pyop2 import compilation
from pyop2.configuration import configuration


def compiled(source: str, comm: MPI.Intracomm) -> ctypes.CDLL:
    """A library from C source, which is compiled once and kept with the kernels. All ranks must call."""
    return compilation.load(source, "c", comm=comm)


@contextmanager
def vectorized_gathers() -> Iterator[None]:
    """Compile k-fold loops so that they copy a node's k values with vector instructions.

    GCC otherwise turns those copies into memcpy calls, which makes a low-order product half as slow again.
    """
    flags = configuration["cflags"]
    if _compiler_is_gcc():
        configuration["cflags"] = f"{flags} -fno-tree-loop-distribute-patterns"
    try:
        yield
    finally:
        configuration["cflags"] = flags


@cache
def _compiler_is_gcc() -> bool:
    found = compilation._compiler or compilation.sniff_compiler(get_petscvariables()["CC"], fd.COMM_SELF)
    return issubclass(getattr(found, "func", found), compilation.LinuxGnuCompiler)


def keep_kernels_apart(comm: MPI.Intracomm, folder: str) -> None:
    """Give a communicator that has compiled nothing yet its own folder within the cache."""
    shared = configuration["cache_dir"]
    configuration["cache_dir"] = str(Path(shared, folder))
    try:
        compiled("int srfire;", comm)  # a communicator keeps the folder of its first kernel
    finally:
        configuration["cache_dir"] = shared
