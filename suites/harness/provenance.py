"""Where a result came from: the code, the packages, the machine and the settings of its run."""

import platform
import subprocess
from importlib import metadata
from pathlib import Path
from typing import Any

from .context import Context

_SUITES = Path(__file__).parent.parent
_PACKAGES = ("firedrake", "petsc4py", "slepc4py", "numpy", "scipy", "pymor")


def provenance(context: Context, seconds: float) -> dict[str, Any]:
    machine = {"commit": _commit(), "versions": _versions(), "cpu": _cpu(), "seconds": round(seconds, 1)}
    return machine | context.identity.fields()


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
