"""Records: a table with its claims, protocol and provenance, as JSON."""

import json
import os
from dataclasses import asdict
from pathlib import Path

from srfire.support.atomic import replacing

from .context import Context, SetupError, Table
from .provenance import provenance
from .schema import FORMAT_VERSION, Record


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
        "provenance": provenance(context, seconds),
    }
    return json.loads(dump_record(record))  # so that every rendering shows just what the file holds


def dump_record(record: Record) -> str:
    return json.dumps(record, indent=1, allow_nan=False, default=lambda value: value.tolist()) + "\n"


def recorded(table: str, context: Context) -> Record | None:
    assert context.out is not None, "only a summary is given the folder"
    return context.identity.recorded(table, context.out)


def needed_record(table: str, context: Context) -> Record:
    if (record := recorded(table, context)) is None:
        raise SetupError(f"it sums up {table}, which has no record at this seed and size: make that table first")
    return record


def write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())
