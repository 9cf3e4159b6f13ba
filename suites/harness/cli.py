"""The `srfire` command. It imports Firedrake only once there is something to run."""

import argparse
import importlib.util
import os
import shutil
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from . import registry

# Open MPI refuses root, and more ranks than cores, without these. Versions 4 and 5 name the last differently.
_MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def _at_least(low: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not (text.isascii() and text.isdigit() and int(text) >= low):
            raise argparse.ArgumentTypeError(f"needs a whole number of at least {low}, got {text!r}")
        return int(text)

    return whole_number


def _parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--out", type=Path, default=Path("figures"), help="where results go (default: figures)")
    shared.add_argument("--seed", type=_at_least(0), default=0, help="fresh random fields and loads, same protocol")
    shared.add_argument("--ranks", type=_at_least(1), default=1, help="MPI ranks to launch")
    shared.add_argument("--quick", action="store_true", help="the small size that the tests run")
    shared.add_argument("--dry-run", action="store_true", help="check the arguments and stop")
    parser = argparse.ArgumentParser(
        prog="srfire",
        description="Recompute the tables and figures of Schur-Riesz refinement.",
        epilog="Flags with one dash, such as -log_view or -srfire_ksp_view, go to PETSc.",
    )
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the tables and figures, with their run times")
    commands.add_parser("demo", parents=[shared], help="refine a space on a generated field, and solve new loads")
    commands.add_parser("tables", parents=[shared], help="run every suite whose results are not up to date")
    for kind in ("table", "figure"):
        commands.add_parser(kind, parents=[shared], help=f"run the suite of one {kind}").add_argument("name")
    return parser


def _split_flags(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Ours, and PETSc's: its flags have one dash, and take the words up to the next flag."""
    ours: list[str] = []
    petsc: list[str] = []
    target = ours
    for word in arguments:
        if word.startswith("--") or word == "-h":
            target = ours
        elif word.startswith("-") and word[1:2].isalpha():
            target = petsc
        target.append(word)
    return ours, petsc


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    ours, petsc_flags = _split_flags(arguments)
    options = _parser().parse_args(ours)
    if options.command == "list":
        print(registry.listing())
        return 0
    try:
        suites = [registry.find(options.command, options.name)] if "name" in options else list(registry.SUITES)
        if options.dry_run:
            return 0
        _require_stack()
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        if options.ranks > 1:
            _relaunch(options.ranks, arguments)
    except ValueError as error:
        print(f"srfire: {error}", file=sys.stderr)
        return 2
    sys.argv = [sys.argv[0], *petsc_flags]  # PETSc reads its flags from here when Firedrake is imported
    from .runner import execute

    return execute(options, suites)


def _require_stack() -> None:
    if missing := [name for name in ("firedrake", "slepc4py") if importlib.util.find_spec(name) is None]:
        raise ValueError(
            f"this Python has no {' and no '.join(missing)}. Install srfire into a Firedrake environment, "
            "or run `make -s python` in a checkout, which builds one."
        )


def _relaunch(ranks: int, arguments: list[str]) -> None:
    mpiexec = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
    if mpiexec is None:
        raise ValueError("--ranks needs mpiexec, which is not on the PATH")
    package = __package__.partition(".")[0]
    command = [mpiexec, "-n", str(ranks), sys.executable, "-m", package, *arguments, "--ranks", "1"]
    os.execve(mpiexec, command, _MPI_SETTINGS | dict(os.environ))
