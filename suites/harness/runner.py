"""Run suites and write their results."""

import argparse
import importlib
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from srfire import make_ensemble
from srfire.linalg.pairs import NATIVE_COMPLEX
from srfire.linalg.parallel import shared_failure

from ..demo import demonstrate
from . import plots, render
from .context import Context, Outcome, SetupError
from .provenance import run_identity
from .records import Record, dump_record, make_record, read_record, recorded, write_atomically
from .registry import Suite, find
from .signals import ending_on_signals, uninterrupted
from .study import Study

_TABLE_FORMATS = {"md": render.markdown, "csv": render.comma_separated, "tex": render.latex}


def execute(options: argparse.Namespace, suites: list[Suite], study: Study | None = None) -> int:
    context, members = Context(options.seed, options.quick), options.members
    if NATIVE_COMPLEX:
        return _refuse(context, "the suites need a real PETSc build, on which they solve complex problems too")
    if context.comm.size % members:
        return _refuse(context, f"{context.comm.size} rank(s) do not split into {members} equal members")
    if members > 1:
        context = replace(context, ensemble=make_ensemble(context.comm.size // members, context.comm))
    with ending_on_signals():
        if options.command == "demo":
            with _aborting(context):
                demonstrate(context)
            return 0
        # A suite that fails, or lacks its data, must not stop the others.
        resume, failed = options.command == "tables", []
        for suite in suites if resume else [*_prerequisites(suites, context, options.out), *suites]:
            own = replace(context, study=study if suite.launches else None)
            if not _attempt(suite, own, options.out, resume=resume and not suite.needs):
                failed.append(suite.name)
    if failed and resume:
        _refuse(context, f"these suites did not finish: {', '.join(failed)}")
    return int(bool(failed))


def _refuse(context: Context, message: str) -> int:
    if context.comm.rank == 0:
        print(f"srfire: {message}", file=sys.stderr, flush=True)
    return 2


@contextmanager
def _aborting(context: Context) -> Iterator[None]:
    """End the whole job at an error that other ranks may not share, since they would wait for this one for ever."""
    try:
        yield
    except BaseException as error:
        if context.comm.size > 1 and not isinstance(error, SetupError):
            print(f"srfire: rank {context.comm.rank} failed:\n{traceback.format_exc()}", file=sys.stderr, flush=True)
            context.comm.Abort(1)
        raise


def _prerequisites(suites: list[Suite], context: Context, out: Path) -> list[Suite]:
    """The suites whose records a summary needs, and does not find at this seed and size."""
    missing = [find("table", table) for suite in suites for table in suite.needs if not recorded(table, context, out)]
    return context.comm.bcast(list(dict.fromkeys(missing)))


def _attempt(suite: Suite, context: Context, out: Path, *, resume: bool) -> bool:
    def say(message: str) -> None:
        if context.comm.rank == 0:
            print(message, flush=True)

    if suite.serial and context.comm.size > 1:
        say(f"{suite.name} is serial by nature, so it runs on the first rank alone.")
        alone = replace(context, comm=MPI.COMM_SELF, ensemble=None)
        finished = context.comm.rank == 0 and _attempt(suite, alone, out, resume=resume)
        waiting = context.comm.Ibarrier()
        while not waiting.Test():  # MPI's own waits spin, and would take the cores from a benchmark
            time.sleep(0.05)
        return context.comm.bcast(finished)
    try:
        with _aborting(context):
            if resume and context.comm.bcast(is_up_to_date(suite, context, out)):
                say(f"{suite.name} is up to date in {out / suite.name}")
                return True
            records = run_suite(suite, context, out)
            if context.comm.rank == 0:
                for record in records:
                    render.show(record)
    except SetupError as error:
        _refuse(context, f"{suite.name}: {error}")
        return False
    except Exception:
        _refuse(context, f"{suite.name} failed:\n{traceback.format_exc()}")
        return False
    say(f"Written to {out / suite.name}")
    return True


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
    outcome: Outcome = importlib.import_module(f"..{suite.module}", __package__).run(
        replace(context, out=out if suite.needs else None)
    )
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
        with uninterrupted():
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
    identity = {"members": None} | identity
    current = all(record["provenance"].get(key) == value for record in records for key, value in identity.items())
    return current and all((folder / name).exists() for name in names)
