"""An exported model: a NumPy archive with a JSON header and a checksum. docs/formats.md describes it."""

import hashlib
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.typing import NDArray

from ..support.atomic import replacing
from .contents import Contents
from .migration import FIRST_ARRAYS, of_version_1
from .packing import Tree, pack, unpack

FORMAT_VERSION = 2
MAX_BYTES = 2**31  # of all the arrays, unpacked
_VERSION = "srfire_export_version"
MISFIT = (ValueError, TypeError, LookupError, AttributeError)
_DAMAGE = (*MISFIT, EOFError, RuntimeError, SyntaxError, TokenError, zlib.error)


def write(path: Path, contents: Contents) -> None:
    header, arrays = pack(contents)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    if sum(array.nbytes for array in arrays.values()) > MAX_BYTES:
        raise ValueError(f"the model is past the limit of {MAX_BYTES:,} bytes for an exported one")
    if not (path := path.resolve()).parent.is_dir():
        raise FileNotFoundError(f"cannot export to {path}: its directory does not exist")
    with replacing(path) as stream:
        np.savez(stream, **arrays, **{"checksum": _checksum(arrays), _VERSION: np.array(FORMAT_VERSION)})  # type: ignore[arg-type]


def read(path: Path) -> Contents:
    with path.open("rb") as stream:
        try:
            archive = zipfile.ZipFile(stream)
            is_large = sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES + 2**16
            version = 0 if is_large else int(_array(archive, _VERSION))
            if 1 <= version <= FORMAT_VERSION:
                count = sum(name.startswith("array_") for name in archive.namelist())
                names = FIRST_ARRAYS if version == 1 else [f"array_{number}" for number in range(count)]
                arrays = {name: _array(archive, name) for name in (*names, "header")}
                if np.array_equal(_checksum(arrays), _array(archive, "checksum")):
                    return contents_of(json.loads(arrays["header"].tobytes()), arrays)
        except (zipfile.BadZipFile, OSError, *_DAMAGE) as error:  # a damaged offset makes a seek fail
            raise _refusal(path) from error
    if is_large:
        raise ValueError(f"{path} unpacks to more than the limit of {MAX_BYTES:,} bytes")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this srfire's {FORMAT_VERSION}: upgrade srfire"
        )
    raise _refusal(path)


def contents_of(header: Tree, arrays: Mapping[str, NDArray]) -> Contents:
    """Of either version. Raises one of `MISFIT` if the parts do not fit together."""
    return (unpack if "kind" in header else of_version_1)(header, arrays).checked()


def _refusal(path: Path) -> ValueError:
    return ValueError(f"{path} is truncated or damaged, or is not an exported srfire model")


def _array(archive: zipfile.ZipFile, name: str) -> NDArray:
    """No more memory is taken than the entry has bytes, whatever shape it claims."""
    with archive.open(f"{name}.npy") as entry:
        np.lib.format.read_magic(entry)
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(entry)
        data = entry.read()
    if dtype.kind not in "iufb" or len(data) != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{name} is not an array of numbers")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if is_fortran else "C")


def _checksum(arrays: dict[str, NDArray]) -> NDArray:
    digest = hashlib.sha256()
    for name, array in arrays.items():
        digest.update(f"{name}{array.shape}".encode() + array.tobytes())
    return np.frombuffer(digest.digest(), np.uint8)
