"""What a record must hold, and the reader that checks it. It needs the standard library alone."""

import json
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1
TABLE_FORMATS, FIGURE_FORMATS = ("md", "csv", "tex"), ("png", "pdf")  # the files beside a record
Record = dict[str, Any]

_CELL = (str, int, float, type(None))
_SHAPE = {
    "table": str,
    "kind": str,
    "columns": [str],
    "rows": [[_CELL]],
    "claims": [{"claim": str, "paper": str, "measured": str, "holds": bool}],
    "protocol": {"from_paper": dict, "chosen": dict},
    "provenance": {
        "commit": str,
        "versions": dict,
        "cpu": str,
        "ranks": int,
        "seed": int,
        "size": str,
        "seconds": (int, float),
    },
}


def read_record(path: Path) -> Record:
    try:
        record = json.loads(path.read_bytes())  # from bytes, JSON tells UTF-8 from UTF-16, with or without a mark
        version = int(record["format_version"])
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"{path} is truncated, or is not a record") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}, newer than this srfire's {FORMAT_VERSION}")
    for key, shape in _SHAPE.items():
        if not _fits(record.get(key), shape):
            raise ValueError(f"{path} is not a whole record: its {key!r} is missing or malformed")
    return record


def _fits(value: Any, shape: Any) -> bool:
    if isinstance(shape, list):
        return isinstance(value, list) and all(_fits(item, shape[0]) for item in value)
    if isinstance(shape, dict):
        return isinstance(value, dict) and all(_fits(value.get(key), part) for key, part in shape.items())
    return isinstance(value, shape)
