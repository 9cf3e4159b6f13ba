"""A record's parts as plain text, for any format. It needs the standard library alone."""

import json
import re
from pathlib import Path
from typing import Any

from .schema import Record

_VERDICTS = {True: "holds", False: "FAILS"}


def cell_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:#.3g}".removesuffix(".")
    return "" if value is None else str(value)


def published(table: str) -> dict[str, Any] | None:
    """The paper's `columns` and `rows`, of which the first `labels` columns name the row."""
    return json.loads(Path(__file__).with_name("published.json").read_text()).get(table)


def beside_published(record: Record) -> list[list[str]]:
    """The cells as text, each measured one followed by the paper's in brackets."""
    printed_table = published(record["table"]) or {"rows": []}
    rows = [[cell_text(value) for value in row] for row in record["rows"]]
    if record["provenance"]["size"] == "full":
        for texts, paper in zip(rows, printed_table["rows"], strict=False):
            for column, printed in enumerate(paper[: len(texts)]):
                if column >= printed_table["labels"] and printed is not None:
                    texts[column] += f" ({printed})"
    return rows


def caption(record: Record, *, brackets: bool = True) -> str:
    provenance = record["provenance"]
    compared = brackets and record["kind"] != "benchmark" and provenance["size"] == "full"
    return (
        f"{record['kind'].capitalize()}, {provenance['size']} size, seed {provenance['seed']}, "
        f"{provenance['ranks']} rank(s) of {provenance['cpu']}, {provenance['seconds']} s."
        + " The paper's values are in brackets."
        * compared
    )


def claim_rows(record: Record) -> tuple[list[str], list[list[str]]]:
    header = ["claim", "target" if record["kind"] == "benchmark" else "paper", "measured", "verdict"]
    return header, [
        [
            claim["claim"],
            claim["paper"],
            claim["measured"],
            ": ".join(filter(None, [_VERDICTS[claim["holds"]], str(claim.get("reason") or "")])),
        ]
        for claim in record["claims"]
    ]


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", " ".join(text.split()))


def markdown_table(header: list[str], rows: list[list[str]]) -> str:
    """Of cells that are Markdown already."""
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
