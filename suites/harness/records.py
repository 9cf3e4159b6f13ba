"""Records: a table with its claims, protocol and provenance, as JSON."""

import hashlib
import json
import os
import platform
import subprocess
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import srfire
from srfire.atomic import replacing

from .context import Context, Table

FORMAT_VERSION = 1
Record = dict[str, Any]

_SUITES = Path(__file__).parent.parent
_PACKAGES = ("firedrake", "petsc4py", "slepc4py", "numpy", "scipy", "pymor")


def make_record(table: Table, context: Context, seconds: float) -> Record:
    claims = [asdict(claim) | {"holds": bool(claim.holds)} for claim in table.claims]
    record = {
        "format_version": FORMAT_VERSION,
        "table": table.name,
        "kind": table.kind,
        "columns": list(table.columns),
        "rows": [list(row) for row in table.rows],
        "claims": [
            {key: value for key, value in claim.items() if key != "reason" or not claim["holds"]} for claim in claims
        ],
        "protocol": {"from_paper": table.from_paper, "chosen": table.chosen},
        "provenance": {"commit": _commit(), "versions": _versions(), "cpu": _cpu(), "seconds": round(seconds, 1)}
        | run_identity(context),
    }
    return json.loads(dump_record(record))  # so that every rendering shows just what the file holds


def run_identity(context: Context) -> dict[str, Any]:
    """What must be the same for a finished run to stand in for a new one."""
    digest = hashlib.sha256()
    for root in (Path(srfire.__file__).parent, _SUITES):
        for path in sorted(root.rglob("*.py")):
            digest.update(path.read_bytes())
    size = "quick" if context.quick else "full"
    return {"ranks": context.comm.size, "seed": context.seed, "size": size, "source": digest.hexdigest()[:16]}


def dump_record(record: Record) -> str:
    return json.dumps(record, indent=1, allow_nan=False, default=lambda value: value.tolist()) + "\n"


def read_record(path: Path) -> Record:
    try:
        record = json.loads(path.read_text(encoding="utf-8-sig"))
        version = int(record["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is truncated, or is not a record") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}, newer than this srfire's {FORMAT_VERSION}")
    return record


def write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def _commit() -> str:
    def git(*arguments: str) -> str:
        return subprocess.run(
            ["git", *arguments], cwd=_SUITES.parent, capture_output=True, text=True, check=True
        ).stdout.strip()

    if not (_SUITES.parent / ".git").exists():
        return f"srfire {_version('srfire') or 'source'}"
    try:
        return git("rev-parse", "HEAD") + ("-dirty" if git("status", "--porcelain", "srfire", "suites") else "")
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: found for name in _PACKAGES if (found := _version(name))}


def _cpu() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
