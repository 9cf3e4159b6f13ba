"""The verdict on each table, and the reason for each claim that differs, as a page of the manual."""

from pathlib import Path
from urllib.parse import quote

from ..harness.cells import markdown_table, markdown_text
from .results import Result, by_area, is_ours, scores, totals, verdict

_OPENING = """# Verdicts

{totals}

`make report FLAGS="--verdicts docs/verdicts.md"` writes this page from the records. A finding counts once for each
table that states it. A threshold counts as ours, even where it stands for a remark of the paper. Where a reason only
names cases or a direction, no cause is established, and the table lists the settings that the paper left to us.
[Suites](suites.md) says how to read a replication."""


def verdicts(results: list[Result], folder: Path) -> str:
    """`folder` leads from the page to the results."""
    parts = [_OPENING.format(totals=totals(results))]
    for area, members in by_area(results).items():
        tables, differences = [], []
        for result in members:
            for name, record in result.records.items():
                link = f"[{name}]({quote((folder / result.suite.name / name).as_posix())}.md)"
                tables.append([link, markdown_text(record["kind"]), *map(str, scores([record])), verdict(record)])
                for claim in (claim for claim in record["claims"] if not claim["holds"]):
                    texts = [claim["claim"], claim["paper"], claim["measured"], str(claim.get("reason") or "")]
                    differences.append([name + " (ours)" * is_ours(record, claim), *map(markdown_text, texts)])
        if tables:
            parts += [f"## {area}", markdown_table(["table", "kind", "findings", "targets", "verdict"], tables)]
        if differences:
            parts.append(markdown_table(["table", "claim that differs", "expected", "measured", "reason"], differences))
    return "\n\n".join(parts) + "\n"
