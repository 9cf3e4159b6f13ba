"""A record as Markdown, CSV, LaTeX and terminal output. Text in a record stays text in each."""

import csv
import io
from typing import Any

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from .cells import beside_published, caption, cell_text, claim_rows, markdown_table, markdown_text
from .schema import Record

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\r": " "}
_LATEX |= {character: "\\" + character for character in "&%$#_{}"}


def markdown(record: Record) -> str:
    def table(header: list[str], rows: list[list[str]]) -> str:
        names, *cells = ([*map(markdown_text, row)] for row in [header, *rows])
        return markdown_table(names, cells)

    parts = [
        f"# {markdown_text(record['table'])}",
        markdown_text(caption(record)),
        table(record["columns"], beside_published(record)),
    ]
    parts.append(table(*claim_rows(record)))
    for heading, key in (("From the paper", "from_paper"), ("Chosen here", "chosen")):
        if settings := record["protocol"][key]:
            parts += [
                f"## {heading}",
                "\n".join(f"- {markdown_text(f'{name}: {value}')}" for name, value in settings.items()),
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
    print(f"{record['table']}: {caption(record)}")
    show_table(record["columns"], beside_published(record))
    show_table(*claim_rows(record))
