"""Arrays kept on disk between runs. docs/formats.md describes the entries."""

import hashlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..linalg.parallel import anywhere, shared_failure
from ..support.atomic import replacing

FORMAT_VERSION = 1
_DIGEST_SIZE = hashlib.sha256().digest_size


def fingerprint(comm: MPI.Intracomm, *parts: object) -> str:
    """A hash of every rank's arrays and plain values, in order."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part.T).reshape(-1).view(np.uint8).data)
        else:
            digest.update(f"{part!r};".encode())
    return hashlib.sha256(b"".join(comm.allgather(digest.digest()))).hexdigest()


class Cache:
    """A folder that several runs may share. An entry appears whole, by a rename, and is checked on every use."""

    def __init__(self, folder: str | os.PathLike, comm: MPI.Intracomm) -> None:
        self._comm = comm
        with shared_failure(comm):
            self.folder = Path(folder).expanduser().absolute()
            if self.folder.exists() and not self.folder.is_dir():
                raise ValueError(f"the cache must be a folder, but {self.folder} is a file")
            self.folder.mkdir(parents=True, exist_ok=True)

    def remember(self, compute: Callable[[], NDArray], *key: object) -> NDArray:
        """The stored array, or else a new one. `compute` may be collective, so all ranks hit or all miss."""
        path = self.folder / f"{fingerprint(self._comm, FORMAT_VERSION, *key)}-{self._comm.rank}.srfire"
        stored = _read(path)
        if not anywhere(self._comm, stored is None) and stored is not None:
            return stored
        array = compute()
        try:
            _write(path, array)
        except OSError as error:
            warnings.warn(f"could not write to the cache in {self.folder}: {error}", stacklevel=2)
        return array


def _checksum(path: Path, stream: BinaryIO) -> bytes:
    """Of the entry's name too, so that no entry can pass for another."""
    stream.seek(_DIGEST_SIZE)
    digest = hashlib.sha256(path.name.encode())
    while data := stream.read(2**20):
        digest.update(data)
    return digest.digest()


def _read(path: Path) -> NDArray | None:
    try:
        with path.open("rb") as stream:
            if stream.read(_DIGEST_SIZE) != _checksum(path, stream):
                return None
            stream.seek(_DIGEST_SIZE)
            return np.lib.format.read_array(stream, allow_pickle=False)
    except (OSError, ValueError):
        return None


def _write(path: Path, array: NDArray) -> None:
    with replacing(path) as stream:
        stream.write(bytes(_DIGEST_SIZE))
        np.lib.format.write_array(stream, array, allow_pickle=False)
        checksum = _checksum(path, stream)
        stream.seek(0)
        stream.write(checksum)
