"""The file around a saved space or model: HDF5 with a JSON header and a checksum, written atomically."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import h5py
from mpi4py import MPI

from ...fem.checkpoint import DataCheckpoint
from ...linalg.parallel import shared_failure
from ...support.atomic import partial_path

Header: TypeAlias = dict[str, Any]  # as JSON holds it

# The attribute that says what a file holds, and the latest version of each format.
_SPACE, _MODEL = "srfire_format_version", "srfire_model_version"
_LATEST = {_SPACE: 2, _MODEL: 2}  # a space without a test space of its own is still written as version 1
_TRAILER = b"srfire-sha256:"
_TRAILER_SIZE = len(_TRAILER) + hashlib.sha256().digest_size


@contextmanager
def writing(path: Path, header: Header, comm: MPI.Intracomm) -> Iterator[DataCheckpoint]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    path = path.resolve()
    partial = comm.bcast(partial_path(path))
    try:
        with shared_failure(comm):
            if comm.rank == 0:
                if path.is_dir():
                    raise IsADirectoryError(f"cannot save to {path}: it is a directory")
                if not path.parent.is_dir():
                    raise FileNotFoundError(f"cannot save to {path}: its directory does not exist")
                partial.touch()
        with DataCheckpoint(str(partial), "w", comm=comm) as file:
            kind = _MODEL if "model" in header else _SPACE
            file.set_attr("/", kind, 1 if kind == _SPACE and "test_space" not in header else _LATEST[kind])
            file.set_attr("/", "srfire_header", json.dumps(header))
            yield file
        comm.barrier()
        with shared_failure(comm):
            if comm.rank == 0:
                with partial.open("ab") as stream:
                    stream.write(_TRAILER + _digest(partial, partial.stat().st_size))
                    stream.flush()
                    os.fsync(stream.fileno())
                partial.replace(path)
    finally:
        if comm.rank == 0:
            partial.unlink(missing_ok=True)


def read_header(path: Path, comm: MPI.Intracomm) -> Header:
    """Check the file on one rank, before any parallel reader can trip over it."""
    header = None
    with shared_failure(comm):
        if comm.rank == 0:
            header = _checked_header(path)
    return comm.bcast(header)


def _checked_header(path: Path) -> Header:
    with path.open("rb") as stream:
        size = max(stream.seek(0, os.SEEK_END) - _TRAILER_SIZE, 0)
        stream.seek(size)
        intact = stream.read() == _TRAILER + _digest(path, size)
    damaged = ValueError(f"{path} is truncated or damaged, or is not a saved srfire space or model")
    if not intact and zipfile.is_zipfile(path):
        raise ValueError(f"{path} is an archive: if it is an exported model, read it with srfire.runtime.load")
    try:
        with h5py.File(path, "r") as file:
            kind = _MODEL if _MODEL in file.attrs else _SPACE
            version, latest = int(file.attrs[kind]), _LATEST[kind]
            text = file.attrs["srfire_header"] if intact and version <= latest else None
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise damaged from error
    if version > latest:
        raise ValueError(f"{path} has format version {version}, newer than this srfire's {latest}: upgrade srfire")
    if text is None:
        raise damaged
    return json.loads(text)


def _digest(path: Path, size: int) -> bytes:
    digest = hashlib.sha256()
    with path.open("rb") as stream:
        while size > 0 and (data := stream.read(min(size, 2**24))):
            digest.update(data)
            size -= len(data)
    return digest.digest()
