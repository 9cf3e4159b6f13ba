import json
import shutil
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest

from suites.harness import cli, registry
from suites.report import results
from suites.report.verdicts import verdicts

from ..commands import ROOT, output

HOSTILE = '</td></table><script>alert("x")</script><img src=x onerror=y> &amp; | [a](b)'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, name, attributes):
        self.tags.append((name, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.tags if attribute in attributes]


@pytest.fixture
def record(tmp_path):
    """The one record in a folder of results."""
    shutil.copytree(ROOT / "figures" / "spe10", tmp_path / "spe10")
    return tmp_path / "spe10" / "spe10.json"


def report(out, *options):
    assert cli.main(["report", "--out", str(out), *map(str, options)]) == 0
    return Page(out / "report.html")


def test_the_page_holds_every_table_figure_and_claim_and_needs_nothing_else(tmp_path):
    out = shutil.copytree(ROOT / "figures", tmp_path / "it's results")
    output("make", "report", f"OUT={out}")
    output(sys.executable, "-S", "-m", "suites", "report", "--out", out)
    page = Page(out / "report.html")
    targets = [f"table-{t}" for s in registry.SUITES for t in s.tables]
    targets += [f"figure-{f}" for s in registry.SUITES for f in s.figures]
    assert sorted(page.values("id")) == sorted([*targets, "top"])
    assert {link.removeprefix("#") for link in page.values("href")} <= set(page.values("id"))
    assert all(source.startswith("data:image/png;base64,iVBOR") for source in page.values("src"))
    claims = [claim for path in out.glob("*/*.json") for claim in json.loads(path.read_text())["claims"]]
    assert {claim["claim"] for claim in claims} <= set(page.texts) and "warning" not in page.values("class")
    assert page.texts.count("fails") == sum(not claim["holds"] for claim in claims)
    assert all(claim["holds"] or claim["reason"] for claim in claims)


def test_the_manual_has_the_verdicts_of_the_committed_records():
    found = results.collect(ROOT / "figures")
    assert (ROOT / "docs/verdicts.md").read_text() == verdicts(found, Path("../figures"))
    assert results.totals(found) in " ".join((ROOT / "README.md").read_text().split())


def test_the_totals_tell_the_papers_findings_from_our_targets(record, tmp_path):
    claims = [("a", "3/3", True), ("b", "41%", False), ("c", "at most 2", False), ("target: d", "rank 0", True)]
    claims = [{"claim": claim, "paper": paper, "measured": "", "holds": holds} for claim, paper, holds in claims]
    record.write_text(json.dumps(json.loads(record.read_text()) | {"claims": claims}))
    texts = report(tmp_path).texts
    assert (
        "Of 2 findings of the paper, 1 hold. In 0 tables all of them hold, in 1 some, and in 0 none. "
        "Of our own 2 targets and questions, 1 hold."
    ) in texts
    assert "Published" in texts and "41.6" in texts and any("table-spe10-model2" in text for text in texts)


def test_text_in_a_record_stays_text(record, tmp_path):
    def hostile(value):
        if isinstance(value, dict):
            return {key: hostile(item) for key, item in value.items()}
        return list(map(hostile, value)) if isinstance(value, list) else HOSTILE if isinstance(value, str) else value

    before = {name for name, _ in report(tmp_path).tags}
    changed = hostile(json.loads(record.read_text()))
    changed["protocol"]["chosen"][HOSTILE] = [HOSTILE]
    record.write_text(json.dumps(changed))
    page = report(tmp_path, "--verdicts", tmp_path / "verdicts.md")
    assert {name for name, _ in page.tags} == before and not page.values("onerror")
    assert page.texts.count(HOSTILE) > 20
    assert "<script>" not in (tmp_path / "verdicts.md").read_text()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_record_that_an_editor_saved_reads_the_same(encoding, record, tmp_path):
    before = report(tmp_path).texts
    record.write_text(record.read_text(), encoding=encoding, newline="\r\n")
    assert report(tmp_path).texts == before


def test_a_broken_record_is_named_and_an_empty_folder_refused(record, tmp_path, capsys):
    shutil.copytree(ROOT / "figures" / "bulk-audit", tmp_path / "bulk-audit")
    record.write_text(record.read_text()[:200])
    page = report(tmp_path)
    assert "table-bulk-audit" in page.values("id") and any("spe10.json is truncated" in text for text in page.texts)
    assert cli.main(["report", "--out", str(tmp_path / "nothing")]) == 2
    assert "no records" in capsys.readouterr().err
