"""How much more memory a rank may take, by the tightest of the limits on its job."""

import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from .parallel import global_min, shared_failure

SETTING = "SRFIRE_MEMORY"  # what all ranks on a node may hold together, such as 16GB
TRIFLE = 2**27  # bytes for which nobody need look at the limits
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
# Launchers also count the ranks outside a communicator, such as an ensemble's other members.
_RANKS_ON_NODE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")
# For each version of control groups: its folder, the files of the limit and of the use, and the cache within that use.
_GROUP_FILES = {
    "": ("", "memory.max", "memory.current", ("inactive_file", "active_file")),
    "memory": (
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
}


def memory_at_hand(comm: MPI.Intracomm, root: Path = Path("/")) -> float:
    """In bytes, for the rank that has the least. `root` is where /proc and /sys are found."""
    ranks, own = _ranks_on_node(comm), _numbers(root / "proc/self/status")
    limits = [shared / ranks for shared in (_free_on_node(root), *_free_in_groups(root))]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(address_space - 1024 * own.get("VmSize", 0))
    with shared_failure(comm):
        if allowance := os.environ.get(SETTING):
            limits.append(_as_bytes(allowance) / ranks - 1024 * own.get("VmRSS", 0))
    return max(global_min(comm, limits), 0.0)


def in_words(count: float) -> str:
    """Of bytes."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def _ranks_on_node(comm: MPI.Intracomm) -> int:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    counts = [node.Get_size()]
    node.Free()
    counts += [int(found[0]) for name in _RANKS_ON_NODE if (found := re.match(r"\d+", os.environ.get(name, "")))]
    return max(counts)


def _free_on_node(root: Path) -> float:
    if available := _numbers(root / "proc/meminfo").get("MemAvailable"):
        return 1024 * available
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2  # macOS tells only the whole


def _free_in_groups(root: Path) -> Iterator[float]:
    """Containers and batch systems limit a control group, or any group above it."""
    for line in _lines(root / "proc/self/cgroup"):
        _, controller, path = line.split(":", 2)
        if controller not in _GROUP_FILES:
            continue
        mount, limit, use, cache = _GROUP_FILES[controller]
        group = Path(path.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / part for part in (group, *group.parents)):
            with suppress(OSError, ValueError):  # no such group within a container, or no limit
                free = int((folder / limit).read_text()) - int((folder / use).read_text())
                yield free + sum(_numbers(folder / "memory.stat").get(name, 0) for name in cache)


def _as_bytes(text: str) -> float:
    found = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?)\s*([kmgt]i?|)b?", text.strip().lower())
    if found is None:
        raise ValueError(f"{SETTING} must be an amount of memory, such as 16GB or 512MiB, got {text!r}")
    return float(found[1]) * _UNITS[found[2]]


def _numbers(path: Path) -> dict[str, int]:
    """Of a file whose lines are a name and a number."""
    return {found[1]: int(found[2]) for line in _lines(path) if (found := re.match(r"(\w+):?\s+(\d+)", line))}


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
