"""Start an MPI job."""

import os
import shlex
import shutil
import sys
from pathlib import Path

# Open MPI refuses root, and more ranks than cores, without these. Versions 4 and 5 name the last differently.
MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
# What MPI tells the ranks of a job. A new job must not take it for its own.
_OF_THIS_JOB = ("OMPI_COMM_", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "OMPI_APP_", "PMIX_", "PMI_", "ORTE_")
_OF_A_RANK = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "PALS_RANKID")


def is_launched() -> bool:
    """Whether this process is a rank of a job. Such a rank can join MPI only once."""
    return any(name in os.environ for name in _OF_A_RANK)


def require_equal_members(ranks: int, members: int) -> None:
    if ranks % members:
        raise ValueError(f"{ranks} rank(s) do not split into {members} equal members")


def mpi_command(ranks: int, launcher: str = "") -> list[str]:
    """The words before the program. The `launcher` is those before the number of ranks."""
    program, *flags = shlex.split(launcher) or ["mpiexec", "-n"]
    found = shutil.which(program, path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
    if found is None:
        raise ValueError(f"starting MPI ranks needs {program}, which is not on the PATH")
    return [found, *flags, str(ranks)]


def mpi_environment() -> dict[str, str]:
    return MPI_SETTINGS | {name: value for name, value in os.environ.items() if not name.startswith(_OF_THIS_JOB)}
