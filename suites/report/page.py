"""The report as one HTML page, which loads nothing and runs no script."""

import base64
from collections import defaultdict
from pathlib import Path

from ..harness.cells import caption, cell_text, published
from ..harness.schema import Record
from .markup import Markup, table, tag
from .results import Result, by_area, is_ours, scores, totals, verdict

_TITLE = "Schur-Riesz refinement, recomputed"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_READING = (
    "The paper is M. Dixon's Schur-Riesz Refinement for Variational Approximation (2026). An exact table must give its "
    "digits. A replication keeps what it states, chooses the rest, and tests its findings. A benchmark is this "
    "project's own. A claim that fails is a result: a failed identity or bound would have stopped the run."
)


def page(results: list[Result]) -> str:
    areas = {area: members for area, members in by_area(results).items() if any(map(_has_content, members))}
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=_POLICY),
        tag("title", _TITLE),
        tag("style", Markup(Path(__file__).with_name("page.css").read_text())),
    ]
    body = [tag("h1", _TITLE, id="top"), tag("p", totals(results), class_="totals"), tag("p", _READING)]
    body += [
        *_warnings(results),
        tag("h2", "Verdicts"),
        tag("div", *map(_overview, *zip(*areas.items(), strict=True)), class_="overview"),
    ]
    body += [tag("h2", "Provenance"), _provenance(results)]
    for area, members in areas.items():
        body += [tag("h2", area), *(section for result in members for section in _sections(result))]
    return "<!DOCTYPE html>\n" + tag("html", tag("head", *head), tag("body", tag("main", *body)), lang="en") + "\n"


def _has_content(result: Result) -> bool:
    return bool(result.records or result.figures)


def _badge(text: str) -> Markup:
    return tag("span", text, class_="badge " + {"holds": "good", "holds in part": "mixed"}.get(text, "bad"))


def _warnings(results: list[Result]) -> list[Markup]:
    notes = [problem for result in results for problem in result.unreadable.values()]
    absent = [f"table-{name}" for r in results for name in r.suite.tables if name not in r.records | r.unreadable]
    absent += [f"figure-{name}" for r in results for name in r.suite.figures if name not in r.figures]
    quick = [name for r in results for name, record in r.records.items() if record["provenance"]["size"] != "full"]
    notes += [f"These have not been run, and are not counted: {', '.join(absent)}."] * bool(absent)
    notes += [f"These ran at the quick size, so their verdicts say nothing of the paper: {', '.join(quick)}."] * bool(
        quick
    )
    return [tag("p", note, class_="warning") for note in notes]


def _overview(area: str, results: list[Result]) -> Markup:
    rows = [
        [tag("a", name, href=f"#table-{name}"), record["kind"], *map(str, scores([record])), _badge(verdict(record))]
        for result in results
        for name, record in result.records.items()
    ]
    return table(["table", "kind", "findings", "targets", "verdict"], rows, area)


def _provenance(results: list[Result]) -> Markup:
    runs = defaultdict[tuple[str, ...], list[float]](list)
    for result in results:
        for record in list(result.records.values())[:1]:
            found = record["provenance"]
            versions = ", ".join(f"{name} {version}" for name, version in found["versions"].items())
            settings = f"{found['size']} size, seed {found['seed']}, {found['ranks']} rank(s)"
            runs[found["commit"], settings, found["cpu"], versions].append(found["seconds"])
    rows = [[*run, str(len(times)), f"{sum(times) / 60:.1f}"] for run, times in runs.items()]
    return table(["commit", "settings", "processor", "packages", "suites", "minutes"], rows)


def _sections(result: Result) -> list[Markup]:
    sections = [_table(name, record) for name, record in result.records.items()]
    for name, picture in result.figures.items():
        image = tag("img", src=f"data:image/png;base64,{base64.b64encode(picture).decode()}", alt=f"The figure {name}")
        sections.append(
            tag("figure", image, tag("figcaption", tag("code", f"make figure-{name}")), id=f"figure-{name}")
        )
    return sections


def _table(name: str, record: Record) -> Markup:
    heading = tag("h3", name, " ", _badge(verdict(record)), tag("a", "top", href="#top", class_="up"))
    run = f" {caption(record, brackets=False)} Commit {record['provenance']['commit']}."
    measured = table(record["columns"], ([*map(cell_text, row)] for row in record["rows"]), "Measured")
    claims = [
        [
            claim["claim"],
            "ours" if is_ours(record, claim) else "the paper's",
            claim["paper"],
            claim["measured"],
            _badge("holds" if claim["holds"] else "fails"),
            str(claim.get("reason") or ""),
        ]
        for claim in record["claims"]
    ]
    settings = [
        [key, str(value), origin]
        for origin, part in (("from the paper", "from_paper"), ("chosen here", "chosen"))
        for key, value in record["protocol"][part].items()
    ]
    return tag(
        "section",
        heading,
        tag("p", tag("code", f"make table-{name}"), run, class_="run"),
        tag("div", measured, *_published(name, record), class_="beside"),
        table(["claim", "whose", "expected", "measured", "verdict", "reason"], claims, "Claims"),
        tag("details", tag("summary", "Settings"), table(["setting", "value", "origin"], settings)),
        id=f"table-{name}",
    )


def _published(name: str, record: Record) -> list[Markup]:
    paper = published(name)
    if not (paper and paper["rows"]):
        return []
    rows = [["" if value is None else str(value) for value in row] for row in paper["rows"]]
    if record["provenance"]["size"] == "full":  # then the rows correspond, and ours can name the paper's
        for texts, ours in zip(rows, record["rows"], strict=False):
            for column, label in enumerate(ours[: paper["labels"]]):
                texts[column] = texts[column] or cell_text(label)
    width = len(paper["columns"])
    return [table(paper["columns"], [row + [""] * (width - len(row)) for row in rows], "Published", "published")]
