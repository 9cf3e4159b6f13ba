"""What a folder holds of each suite, and how many claims hold."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..harness.registry import SUITES, Suite
from ..harness.schema import Record, read_record

# By the package that holds a suite.
AREAS = {
    "summaries": "Summaries",
    "darcy": "Darcy flow",
    "helmholtz": "Helmholtz",
    "transport": "Transport and discovery",
    "dpg": "Broken-test DPG",
    "spectrum": "Eigenvalues",
    "maxwell": "Maxwell",
    "controls": "Controls",
    "benchmarks": "Benchmarks",
    "scaling": "Scalability",
}
_NOT_THE_PAPERS = ("at least", "at most", "left open", "not tested", "not in the paper", "suggested")


@dataclass(frozen=True)
class Result:
    """By name: the records that were read, why others could not be, and the figures as PNG."""

    suite: Suite
    records: dict[str, Record]
    unreadable: dict[str, str]
    figures: dict[str, bytes]


class Score(NamedTuple):
    held: int
    claims: int

    @classmethod
    def of(cls, claims: Iterable[dict[str, Any]]) -> "Score":
        verdicts = [claim["holds"] for claim in claims]
        return cls(sum(verdicts), len(verdicts))

    def __str__(self) -> str:
        return f"{self.held} of {self.claims}" if self.claims else ""

    @property
    def verdict(self) -> str:
        if not self.claims:
            return "not judged"
        return "holds" if self.held == self.claims else "holds in part" if self.held else "differs"


def collect(out: Path) -> list[Result]:
    results = []
    for suite in SUITES:
        folder, result = out / suite.name, Result(suite, {}, {}, {})
        for table in suite.tables:
            try:
                result.records[table] = read_record(folder / f"{table}.json")
            except (FileNotFoundError, NotADirectoryError):
                continue
            except (OSError, ValueError) as error:
                result.unreadable[table] = str(error)
        pictures = {figure: folder / f"{figure}.png" for figure in suite.figures}
        result.figures.update({figure: path.read_bytes() for figure, path in pictures.items() if path.is_file()})
        results.append(result)
    return results


def by_area(results: list[Result]) -> dict[str, list[Result]]:
    areas: dict[str, list[Result]] = {title: [] for title in AREAS.values()}
    for result in results:
        package = result.suite.module.partition(".")[0]
        areas.setdefault(AREAS.get(package, package), []).append(result)
    return areas


def is_ours(record: Record, claim: dict[str, Any]) -> bool:
    """Whether it is a threshold or a question of this project's, and no finding of the paper."""
    is_target = record["kind"] == "benchmark" or claim["claim"].startswith("target")
    return is_target or not claim["paper"] or claim["paper"].startswith(_NOT_THE_PAPERS)


def scores(records: Iterable[Record]) -> tuple[Score, Score]:
    """Of the paper's findings, and of our own targets."""
    claims = [(is_ours(record, claim), claim) for record in records for claim in record["claims"]]
    return Score.of(claim for ours, claim in claims if not ours), Score.of(claim for ours, claim in claims if ours)


def verdict(record: Record) -> str:
    """On the paper's findings, if the table has any."""
    findings, targets = scores([record])
    return findings.verdict if findings.claims else targets.verdict.replace("differs", "missed")


def totals(results: list[Result]) -> str:
    """The summaries repeat other tables' claims, so they do not count."""
    records = [record for result in results if not result.suite.needs for record in result.records.values()]
    findings, targets = scores(records)
    verdicts = [scores([record])[0].verdict for record in records]
    whole, part, none = map(verdicts.count, ("holds", "holds in part", "differs"))
    return (
        f"Of {findings.claims} findings of the paper, {findings.held} hold. In {whole} tables all of them hold, "
        f"in {part} some, and in {none} none. Of our own {targets.claims} targets and questions, {targets.held} hold."
    )
