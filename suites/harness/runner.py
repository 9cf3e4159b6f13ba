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
from functools import partial
from pathlib import Path

import firedrake  # noqa: F401  It must be first to initialize PETSc, or that ignores its flags.
from mpi4py import MPI

from srfire.linalg.pairs import NATIVE_COMPLEX
from srfire.linalg.parallel import shared_failure
from srfire.systems.ensemble import make_ensemble

from ..demo import demonstrate
from . import plots, render
from .context import Context, Outcome, SetupError
from .launch import require_equal_members
from .records import Record, dump_record, make_record, write_atomically
from .registry import Suite
from .schedule import REFUSED, due, run_each
from .schema import TABLE_FORMATS
from .signals import ending_on_signals, raise_on_broken_pipes, uninterrupted
from .study import Study

_RENDERERS = dict(zip(TABLE_FORMATS, (render.markdown, render.comma_separated, render.latex), strict=True))


def execute(options: argparse.Namespace, suites: list[Suite], study: Study | None = None) -> int:
    """In this process, which may be one rank of many."""
    raise_on_broken_pipes()
    context, members = Context(options.seed, options.quick), options.members
    try:
        if NATIVE_COMPLEX:
            raise ValueError("the suites need a real PETSc build, on which they solve complex problems too")
        require_equal_members(context.comm.size, members)
    except ValueError as error:
        _complain(context, str(error))
        return REFUSED
    if members > 1:
        context = replace(context, ensemble=make_ensemble(context.comm.size // members, context.comm))

    def run(suite: Suite) -> int:
        return int(not _attempt(suite, replace(context, study=study if suite.launches else None), options.out))

    with ending_on_signals():
        with _aborting(context):
            if options.command == "demo":
                demonstrate(context)
                return 0
            if context.comm.rank == 0 and not options.only:
                suites = due(options, suites, context.comm.size, study)
        return run_each(context.comm.bcast(suites), run, partial(_complain, context))


def _complain(context: Context, message: str) -> None:
    if context.comm.rank == 0:
        print(f"srfire: {message}", file=sys.stderr, flush=True)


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


def _attempt(suite: Suite, context: Context, out: Path) -> bool:
    if suite.serial and context.comm.size > 1:
        context.say(f"{suite.name} is serial by nature, so it runs on the first rank alone.")
        alone = replace(context, comm=MPI.COMM_SELF, ensemble=None)
        finished = context.comm.rank == 0 and _attempt(suite, alone, out)
        waiting = context.comm.Ibarrier()
        while not waiting.Test():  # MPI's own waits spin, and would take the cores from a benchmark
            time.sleep(0.05)
        return context.comm.bcast(finished)
    try:
        with _aborting(context):
            records = run_suite(suite, context, out)
            if context.comm.rank == 0:
                for record in records:
                    render.show(record)
    except SetupError as error:
        _complain(context, f"{suite.name}: {error}")
        return False
    except Exception:
        _complain(context, f"{suite.name} failed:\n{traceback.format_exc()}")
        return False
    context.say(f"Written to {out / suite.name}")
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
            files |= {f"{record['table']}.{kind}": form(record).encode() for kind, form in _RENDERERS.items()}
        files |= {f"{record['table']}.json": dump_record(record).encode() for record in records}
        with uninterrupted():
            for name, content in files.items():
                write_atomically(folder / name, content)
    context.comm.barrier()
    return records
