"""Run suites and write their results."""

import argparse
import importlib
import sys
import tempfile
import time
import traceback
from pathlib import Path

from mpi4py import MPI

from srfire.linalg.pairs import NATIVE_COMPLEX
from srfire.linalg.parallel import shared_failure

from ..demo import demonstrate
from . import plots, render
from .context import Context, Outcome, SetupError
from .records import Record, dump_record, make_record, read_record, run_identity, write_atomically
from .registry import Suite

_TABLE_FORMATS = {"md": render.markdown, "csv": render.comma_separated, "tex": render.latex}


def execute(options: argparse.Namespace, suites: list[Suite]) -> int:
    context = Context(options.seed, options.quick)
    if NATIVE_COMPLEX:
        print("srfire: the suites need a real PETSc build, on which they solve complex problems too", file=sys.stderr)
        return 2
    try:
        if options.command == "demo":
            demonstrate(context)
            return 0
        # One suite that lacks its data must not stop the others.
        return max([_attempt(suite, context, options.out, resume=options.command == "tables") for suite in suites])
    except KeyboardInterrupt:
        print("srfire: interrupted. Finished tables are kept, and `tables` resumes.", file=sys.stderr)
        return 130
    except Exception:
        if context.comm.size > 1:  # the other ranks would wait for this one for ever
            traceback.print_exc()
            context.comm.Abort(1)
        raise


def _attempt(suite: Suite, context: Context, out: Path, *, resume: bool) -> int:
    def say(message: str) -> None:
        if context.comm.rank == 0:
            print(message, flush=True)

    if suite.serial and context.comm.size > 1:
        say(f"{suite.name} is serial by nature, so it runs on the first rank alone.")
        status = (
            _attempt(suite, Context(context.seed, context.quick, MPI.COMM_SELF), out, resume=resume)
            if context.comm.rank == 0
            else 0
        )
        return context.comm.bcast(status)
    if resume and context.comm.bcast(is_up_to_date(suite, context, out)):
        say(f"{suite.name} is up to date in {out / suite.name}")
        return 0
    try:
        records = run_suite(suite, context, out)
    except SetupError as error:
        if context.comm.rank == 0:
            print(f"srfire: {suite.name}: {error}", file=sys.stderr)
        return 1
    if context.comm.rank == 0:
        for record in records:
            render.show(record)
    say(f"Written to {out / suite.name}")
    return 0


def run_suite(suite: Suite, context: Context, out: Path) -> list[Record]:
    """Run one suite and write its files. The records come last, and mark the run as finished."""
    folder = out / suite.name
    try:
        with shared_failure(context.comm):
            if context.comm.rank == 0:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise SetupError(f"cannot write to {folder}: {error.strerror}") from error
    started = time.perf_counter()
    outcome: Outcome = importlib.import_module(f"..{suite.module}", __package__).run(context)
    records = [make_record(table, context, time.perf_counter() - started) for table in outcome.tables]
    if context.comm.rank == 0:
        files = {
            f"{name}.{kind}": content
            for name, draw in outcome.figures.items()
            for kind, content in plots.render(draw).items()
        }
        for record in records:
            files |= {f"{record['table']}.{kind}": form(record).encode() for kind, form in _TABLE_FORMATS.items()}
        files |= {f"{record['table']}.json": dump_record(record).encode() for record in records}
        for name, content in files.items():
            write_atomically(folder / name, content)
    context.comm.barrier()
    return records


def is_up_to_date(suite: Suite, context: Context, out: Path) -> bool:
    """Whether all the suite's files exist, from this source, seed, size and number of ranks."""
    folder, identity = out / suite.name, run_identity(context)
    names = [f"{table}.{kind}" for table in suite.tables for kind in _TABLE_FORMATS]
    names += [f"{figure}.{kind}" for figure in suite.figures for kind in plots.FORMATS]
    try:
        records = [read_record(folder / f"{table}.json") for table in suite.tables]
    except (OSError, ValueError):
        return False
    current = all(identity.items() <= record.get("provenance", {}).items() for record in records)
    return current and all((folder / name).exists() for name in names)
