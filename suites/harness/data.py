"""Find the SPE10 permeability, or download it once, and check it either way."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pooch
from mpi4py import MPI

import srfire as sr
from srfire.linalg.parallel import shared_failure
from srfire.permeability import Permeability

from .context import SetupError

SOURCE = "https://raw.githubusercontent.com/OPM/opm-data/eaa2261683a97027e057c2bc49612ad1c86390b3/"


@dataclass(frozen=True)
class Dataset:
    """`remote` is the path under the source and `checksum` its identity there. Any of `names` serves locally.

    `sums` gives the sum of kx over some layers, counted from 1, or over all under the key 0.
    """

    title: str
    remote: str
    checksum: str
    names: tuple[str, ...]
    shape: tuple[int, int, int]
    sums: dict[int, float]


SPE10_MODEL1 = Dataset(
    "SPE10 Model 1",
    "spe10model1/PERM_SPE10MODEL1.INC",
    "sha256:edcf2cf6019a2f97d602cbf48b6662cc63ec1342118df14ab3fa4fc26c955e59",
    ("PERM_SPE10MODEL1.INC",),
    (100, 1, 20),
    {0: 325794.9625},
)
SPE10_MODEL2 = Dataset(
    "SPE10 Model 2",
    "spe10model2/SPE10MODEL2_PERM.INC",
    "git-blob:b2e56340563c41b2edd2eaab6664a7d2484a010c",
    ("SPE10MODEL2_PERM.INC", "spe_perm.dat"),
    (60, 220, 85),
    {20: 3035126.606, 50: 4532229.734, 70: 5384911.946, 85: 7319989.718},
)


def permeability(dataset: Dataset, comm: MPI.Intracomm) -> Permeability:
    """The checked field, on every rank."""
    field = None
    with shared_failure(comm):
        if comm.rank == 0:
            field = _read(dataset, locate(dataset) or _download(dataset))
    return comm.bcast(field)


def locate(dataset: Dataset) -> Path | None:
    """The file under SRFIRE_DATA, or else in the cache of downloads."""
    folders = [folder for root in _roots() for folder in (root / "spe10", root)]
    paths = [folder / (name + suffix) for folder in folders for name in dataset.names for suffix in ("", ".gz")]
    return next((path for path in paths if path.is_file()), None)


def _roots() -> list[Path]:
    chosen = os.environ.get("SRFIRE_DATA")
    return [*([Path(chosen).expanduser()] if chosen else []), Path(pooch.os_cache("srfire")) / "data"]


def _read(dataset: Dataset, path: Path) -> Permeability:
    try:
        field = sr.read_permeability(path, dataset.shape)
    except (ValueError, OSError) as error:
        raise SetupError(str(error)) from error
    for layer, expected in dataset.sums.items():
        found = (field.kx[layer - 1] if layer else field.kx).sum()
        if not np.isclose(found, expected, rtol=1e-6, atol=0):
            raise SetupError(f"{path} is not {dataset.title}: kx sums to {found:.10g} where {expected} is expected")
    return field


def _download(dataset: Dataset) -> Path:
    url = os.environ.get("SRFIRE_DATA_URL", SOURCE).rstrip("/") + "/" + dataset.remote
    folder, fetch = _roots()[-1] / "spe10", pooch.HTTPDownloader(timeout=30)

    def fetch_and_check(url: str, partial: str, cache: object) -> None:
        # Pooch knows no git blob hashes. It moves the file into place only if this returns.
        fetch(url, partial, cache)
        if checksum(Path(partial).read_bytes(), dataset.checksum.partition(":")[0]) != dataset.checksum:
            raise ValueError("the download does not have the expected checksum")

    try:
        return Path(pooch.retrieve(url, None, fname=dataset.names[0], path=folder, downloader=fetch_and_check))
    except (OSError, ValueError) as error:
        raise SetupError(
            f"{dataset.title} is not on this machine, and downloading it failed ({error}).\n"
            f"Get {url}\nand save it as {_roots()[0] / 'spe10' / dataset.names[0]}, "
            f"or set SRFIRE_DATA to a folder that has spe10/{' or spe10/'.join(dataset.names)}."
        ) from error


def checksum(content: bytes, kind: str) -> str:
    digest = hashlib.sha256(content) if kind == "sha256" else hashlib.sha1(b"blob %d\0" % len(content) + content)
    return f"{kind}:{digest.hexdigest()}"
