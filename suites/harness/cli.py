"""The `srfire` command. It imports Firedrake only once there is something to run."""

import argparse
import importlib.util
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from . import registry
from .launch import is_launched, mpi_command, mpi_environment, require_equal_members
from .schedule import REFUSED, due, run_each
from .signals import supervise
from .study import Study

_ITSELF = (sys.executable, "-m", __package__.partition(".")[0])


def _at_least(low: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not (text.isascii() and text.isdigit() and int(text) >= low):
            raise argparse.ArgumentTypeError(f"needs a whole number of at least {low}, got {text!r}")
        return int(text)

    return whole_number


def _counts(text: str) -> tuple[int, ...]:
    """Such as "400000,4e6"."""
    try:
        numbers = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        numbers = [0]
    if not all(1 <= number < 1e15 and number.is_integer() for number in map(float, numbers)):
        raise argparse.ArgumentTypeError(f"needs positive whole numbers, such as 400000,4e6, got {text!r}")
    return tuple(sorted(set(map(int, numbers))))


def _parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--out", type=Path, default=Path("figures"), help="where results go (default: figures)")
    shared.add_argument("--seed", type=_at_least(0), default=0, help="fresh random fields and loads, same protocol")
    shared.add_argument("--ranks", type=_at_least(1), default=1, help="MPI ranks to launch")
    shared.add_argument("--members", type=_at_least(1), default=1, help="groups of ranks that share out the cases")
    shared.add_argument("--quick", action="store_true", help="the small size that the tests run")
    shared.add_argument("--dry-run", action="store_true", help="check the arguments and stop")
    shared.add_argument("--only", help=argparse.SUPPRESS)  # the one suite that this process of a longer run takes
    study = shared.add_argument_group("bench-scaling", "Lists of numbers. An empty one means the default.")
    study.add_argument("--sizes", type=_counts, default=(), help="unknowns in 2D")
    study.add_argument("--sizes-3d", type=_counts, default=(), help="unknowns in 3D")
    study.add_argument("--pools", type=_counts, default=(), help="numbers of candidates")
    study.add_argument(
        "--rank-counts", type=_counts, default=(), help="ranks to compare (default: 1, and 2 or --ranks)"
    )
    study.add_argument("--launcher", default="", help="what starts a job, before its number of ranks (mpiexec -n)")
    parser = argparse.ArgumentParser(
        prog="srfire",
        description="Recompute the tables and figures of Schur-Riesz refinement.",
        epilog="Flags with one dash, such as -log_view or -srfire_ksp_view, go to PETSc.",
    )
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the tables and figures, with their run times")
    commands.add_parser("demo", parents=[shared], help="refine a space for new loads, and reduce a thermal fin")
    commands.add_parser("tables", parents=[shared], help="run every suite whose results are not up to date")
    report = commands.add_parser("report", help="write one HTML page over all the results in a folder")
    report.add_argument("--out", type=Path, default=Path("figures"), help="where the results are (default: figures)")
    report.add_argument("--verdicts", type=Path, help="also write the verdicts as Markdown, to this file")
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
        if options.command == "report":
            from ..report import publish

            print(f"Written to {publish(options.out, options.verdicts)}")
            return 0
        suites = [registry.find(options.command, options.name)] if "name" in options else list(registry.SUITES)
        study = Study.of(options, petsc_flags)
        if options.ranks > 1:
            require_equal_members(options.ranks, options.members)
        if options.dry_run:
            return 0
        _require_stack()
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        if options.only:
            suites = [suite for suite in registry.SUITES if suite.name == options.only]
        elif options.command != "demo" and (len(suites) > 1 or suites[0].needs) and not is_launched():
            return run_each(due(options, suites, options.ranks, study), partial(_in_own_process, arguments), _complain)
        if options.ranks > 1 and not all(suite.launches for suite in suites):
            _relaunch(options.ranks, arguments)
    except ValueError as error:
        _complain(str(error))
        return REFUSED
    sys.argv = [sys.argv[0], *petsc_flags]  # PETSc reads its flags from here when Firedrake is imported
    from .runner import execute

    return execute(options, suites, study)


def _complain(message: str) -> None:
    print(f"srfire: {message}", file=sys.stderr, flush=True)


def _require_stack() -> None:
    if missing := [name for name in ("firedrake", "slepc4py") if importlib.util.find_spec(name) is None]:
        raise ValueError(
            f"this Python has no {' and no '.join(missing)}. Install srfire into a Firedrake environment, "
            "or run `make -s python` in a checkout, which builds one."
        )


def _in_own_process(arguments: list[str], suite: registry.Suite) -> int:
    """So its memory is its own to measure, and a crash ends no other suite."""
    status = supervise([*_ITSELF, *arguments, "--only", suite.name])
    if status < 0:
        _complain(f"{suite.name} was ended by signal {-status}")
    return status


def _relaunch(ranks: int, arguments: list[str]) -> None:
    command = [*mpi_command(ranks), *_ITSELF, *arguments, "--ranks", "1"]
    os.execve(command[0], command, mpi_environment())
