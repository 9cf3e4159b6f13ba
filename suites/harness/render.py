"""A record as Markdown, CSV, LaTeX and terminal output. Text in a record stays text in each."""

import csv
import io
import json
import re
from pathlib import Path
from typing import Any

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from .records import Record

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}
_LATEX |= {character: "\\" + character for character in "&%$#_{}"}
_VERDICTS = {True: "holds", False: "FAILS"}


def cell_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:#.3g}".removesuffix(".")
    return "" if value is None else str(value)


def _beside_published(record: Record) -> list[list[str]]:
    """The cells as text, each measured one followed by the paper's in brackets."""
    published = json.loads(Path(__file__).with_name("published.json").read_text()).get(record["table"], {"rows": []})
    rows = [[cell_text(value) for value in row] for row in record["rows"]]
    if record["provenance"]["size"] == "full":
        for texts, paper in zip(rows, published["rows"], strict=False):
            for column, printed in enumerate(paper[: len(texts)]):
                if column >= published["labels"] and printed is not None:
                    texts[column] += f" ({printed})"
    return rows


def _caption(record: Record) -> str:
    provenance = record["provenance"]
    compared = record["kind"] != "benchmark" and provenance["size"] == "full"
    return (
        f"{record['kind'].capitalize()}, {provenance['size']} size, seed {provenance['seed']}, "
        f"{provenance['ranks']} rank(s) of {provenance['cpu']}, {provenance['seconds']} s."
        + " The paper's values are in brackets."
        * compared
    )


def _claims(record: Record) -> tuple[list[str], list[list[str]]]:
    header = ["claim", "target" if record["kind"] == "benchmark" else "paper", "measured", "verdict"]
    return header, [
        [
            claim["claim"],
            claim["paper"],
            claim["measured"],
            ": ".join(filter(None, [_VERDICTS[claim["holds"]], claim.get("reason")])),
        ]
        for claim in record["claims"]
    ]


def markdown(record: Record) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", " ".join(text.split()))

    def table(header: list[str], rows: list[list[str]]) -> str:
        return "\n".join("| " + " | ".join(map(escaped, row)) + " |" for row in [header, ["---"] * len(header), *rows])

    parts = [
        f"# {escaped(record['table'])}",
        escaped(_caption(record)),
        table(record["columns"], _beside_published(record)),
    ]
    parts.append(table(*_claims(record)))
    for heading, key in (("From the paper", "from_paper"), ("Chosen here", "chosen")):
        if settings := record["protocol"][key]:
            parts += [
                f"## {heading}",
                "\n".join(f"- {escaped(f'{name}: {value}')}" for name, value in settings.items()),
            ]
    return "\n\n".join(parts) + "\n"


def comma_separated(record: Record) -> str:
    def inert(value: Any) -> Any:
        # A spreadsheet would run such text as a formula.
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    stream = io.StringIO()
    csv.writer(stream).writerows([map(inert, row) for row in [record["columns"], *record["rows"]]])
    return stream.getvalue()


def latex(record: Record) -> str:
    escapes = {ord(character): escaped for character, escaped in _LATEX.items()}

    def line(row: list[Any]) -> str:
        return " & ".join(cell_text(value).translate(escapes) for value in row) + r" \\"

    alignment = "".join("l" if isinstance(value, str) else "r" for value in record["rows"][0])
    body = [r"\toprule", line(record["columns"]), r"\midrule", *map(line, record["rows"]), r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *body, r"\end{tabular}", ""])


def show_table(header: list[str], rows: list[list[str]]) -> None:
    table = rich.table.Table(box=rich.box.SIMPLE_HEAD)
    for name in header:
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(table)


def show(record: Record) -> None:
    print(f"{record['table']}: {_caption(record)}")
    show_table(record["columns"], _beside_published(record))
    show_table(*_claims(record))
