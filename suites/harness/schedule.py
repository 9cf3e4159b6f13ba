"""Which suites a command runs, and in what order. It needs the standard library alone."""

import argparse
from collections.abc import Callable, Iterable
from dataclasses import replace

from .identity import Identity
from .registry import Suite, find
from .study import Study

REFUSED = 2  # the exit status of a command that cannot start


def due(options: argparse.Namespace, suites: list[Suite], ranks: int, study: Study | None) -> list[Suite]:
    """`tables` skips what is finished. A single summary comes after the suites whose records it lacks."""
    alone = Identity(options.seed, options.quick)
    if options.command != "tables":
        missing = [table for suite in suites for table in suite.needs if not alone.recorded(table, options.out)]
        return [*dict.fromkeys(find("table", table) for table in missing), *suites]
    queue = []
    for suite in suites:
        identity = alone if suite.serial else replace(alone, ranks=ranks, members=options.members)
        if not suite.needs and replace(identity, study=study if suite.launches else None).is_finished(
            suite, options.out
        ):
            print(f"{suite.name} is up to date in {options.out / suite.name}", flush=True)
        else:
            queue.append(suite)
    return queue


def run_each(queue: Iterable[Suite], run: Callable[[Suite], int], complain: Callable[[str], object]) -> int:
    """`run` gives an exit status. A suite that fails, or lacks its data, does not stop the others."""
    statuses = {}
    for suite in queue:
        statuses[suite.name] = run(suite)
        if statuses[suite.name] == REFUSED:  # the others would be refused too
            return REFUSED
    failed = [name for name, status in statuses.items() if status]
    if failed and len(statuses) > 1:
        complain(f"these suites did not finish: {', '.join(failed)}")
    return int(bool(failed))
