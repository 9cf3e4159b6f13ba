"""Records, rendering and resuming, on a suite that computes nothing."""

import csv
import io
import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from suites.harness import plots, records, registry, render, runner
from suites.harness.claims import count_claim
from suites.harness.context import Claim, Context, Outcome, Purpose, SetupError, Table
from suites.harness.registry import Suite
from suites.harness.schema import read_record

AWKWARD = "=a|b <i>50%</i> $x_1$ [bold] \\end"
ROWS = [(AWKWARD, np.float64(-0.25), 3)]
SUITE = Suite("toy", "toy", ("toy",), ("toy-picture",), 1)


def table(name="toy", rows=ROWS):
    claims = [Claim("true", "1", "1", np.True_, "unused"), count_claim("false", "2/2", {"left": True, "right": False})]
    return Table(name, "replication", ["label", "value", "count"], rows, claims, {"grid": 4}, {"width": 0.1})


@pytest.fixture
def toy(monkeypatch):
    """The suite's module, which notes the contexts that it runs in."""

    def run(context):
        module.runs.append(context)
        return Outcome([table()], {"toy-picture": lambda: plots.panels(1, 1, (1, 1))[0]})

    module = SimpleNamespace(run=run, runs=[])
    monkeypatch.setitem(sys.modules, "suites.toy", module)
    return module


def tables(out, suites=(SUITE,), seed=0, members=1):
    return runner.execute(
        SimpleNamespace(command="tables", out=out, seed=seed, quick=True, members=members, only=None), list(suites)
    )


def test_a_record_keeps_numbers_as_numbers_and_reasons_for_failures_only():
    record = json.loads(records.dump_record(records.make_record(table(), Context(seed=5), 1.0)))
    assert record["rows"] == [[AWKWARD, -0.25, 3]]
    assert record["claims"] == [
        {"claim": "true", "paper": "1", "measured": "1", "holds": True},
        {"claim": "false", "paper": "2/2", "measured": "1/2", "holds": False, "reason": "not so for right"},
    ]
    assert record["protocol"] == {"from_paper": {"grid": 4}, "chosen": {"width": 0.1}}
    assert {"commit", "versions", "cpu", "ranks", "seconds"} < record["provenance"].keys()
    assert (record["format_version"], record["provenance"]["seed"]) == (1, 5)


def test_text_stays_text_in_every_format(capsys):
    record = records.make_record(table(), Context(), 1.0)
    assert r"| =a\|b \<i\>50%\</i\> \$x\_1\$ \[bold\] \\end | -0.250 | 3 |" in render.markdown(record)
    assert list(csv.reader(io.StringIO(render.comma_separated(record))))[1] == ["'" + AWKWARD, "-0.25", "3"]
    assert r"50\%\textless{}/i\textgreater{} \$x\_1\$ {[}bold{]} \textbackslash{}end & -0.250" in render.latex(record)
    render.show(record)
    assert AWKWARD in capsys.readouterr().out


def test_published_values_stand_beside_full_size_ones_only():
    spe10 = table("spe10", [("diagonal wells", 0.5, 0.25)])
    assert "| 0.500 (0.88) | 0.250 (0.514) |" in render.markdown(records.make_record(spe10, Context(), 1.0))
    assert "| 0.500 | 0.250 |" in render.markdown(records.make_record(spe10, Context(quick=True), 1.0))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"format_version": 2}', "newer"),
        ('{"format_ver', "truncated"),
        ('{"format_version": 1, "table": 3}', "'table'"),
    ],
)
def test_a_bad_record_is_refused(tmp_path, content, cause):
    (tmp_path / "toy.json").write_text(content)
    with pytest.raises(ValueError, match=cause):
        read_record(tmp_path / "toy.json")


def test_seed_streams_are_separate():
    draws = [
        Context(seed).random(purpose, label).random() for seed in (0, 1) for purpose in Purpose for label in (0, 1)
    ]
    assert len(set(draws)) == len(draws) and draws[0] == Context(0).random(Purpose.FIELD, 0).random()


def test_tables_resumes_and_reruns_what_is_missing_or_stale(toy, tmp_path):
    assert (tables(tmp_path), tables(tmp_path), len(toy.runs)) == (0, 0, 1)
    names = {"toy.json", "toy.md", "toy.csv", "toy.tex", "toy-picture.png", "toy-picture.pdf"}
    assert {path.name for path in (tmp_path / "toy").iterdir()} == names
    (tmp_path / "toy" / "toy-picture.pdf").unlink()
    tables(tmp_path)
    (tmp_path / "toy" / "toy.json").write_text("{")
    tables(tmp_path)
    tables(tmp_path, seed=1)
    assert [context.seed for context in toy.runs] == [0, 0, 0, 1]


def test_a_run_that_fails_leaves_the_old_results(toy, tmp_path, capsys):
    tables(tmp_path)
    before = {path: path.read_bytes() for path in (tmp_path / "toy").iterdir()}
    toy.run = lambda context: Outcome([table(rows=[("new", 1.0, 1)])], {"toy-picture": lambda: 1 / 0})
    assert tables(tmp_path, seed=1) == 1 and "ZeroDivisionError" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in (tmp_path / "toy").iterdir()} == before


@pytest.mark.parametrize("failure", [SetupError, ArithmeticError])
def test_a_suite_that_fails_does_not_stop_the_others(failure, toy, tmp_path, monkeypatch, capsys):
    def run(context):
        raise failure("put the file here")

    monkeypatch.setitem(sys.modules, "suites.needy", SimpleNamespace(run=run))
    assert tables(tmp_path, [Suite("needy", "needy", ("needy",), (), 1), SUITE]) == 1
    assert "put the file here" in capsys.readouterr().err and len(toy.runs) == 1


def test_an_unwritable_folder_is_named_before_the_run(toy, tmp_path, capsys):
    (tmp_path / "file").touch()
    assert tables(tmp_path / "file") == 1
    assert "cannot write to" in capsys.readouterr().err and not toy.runs


@pytest.mark.parallel(2)
def test_a_serial_suite_runs_on_the_first_rank_alone(toy, shared_path):
    assert tables(shared_path, [Suite("toy", "toy", ("toy",), (), 1, serial=True)]) == 0
    assert Context().comm.allgather([context.comm.size for context in toy.runs]) == [[1], []]
    assert read_record(shared_path / "toy" / "toy.json")["provenance"]["ranks"] == 1


@pytest.mark.parallel([2, 3])
def test_members_take_the_cases_in_turn_and_all_get_every_result(toy, shared_path):
    size = Context().comm.size

    def run(context):
        found = context.spread(lambda own, case: (case, own.comm.size, context.comm.rank), range(5), "case")
        assert found == [(case, 1, case % size) for case in range(5)]
        return Outcome([table()])

    toy.run, suite = run, Suite("toy", "toy", ("toy",), (), 1)
    assert tables(shared_path, [suite], members=size) == 0
    assert read_record(shared_path / "toy" / "toy.json")["provenance"]["members"] == size
    assert not Context(quick=True).identity.is_finished(suite, shared_path)
    assert tables(shared_path, [suite], members=size + 1) == 2


def test_a_summary_first_makes_the_records_that_it_lacks(toy, tmp_path, monkeypatch):
    def run(context):
        return Outcome([table("sum", records.needed_record("toy", context)["rows"])])

    summary = Suite("sum", "sum", ("sum",), (), 1, needs=("toy",))
    monkeypatch.setitem(sys.modules, "suites.sum", SimpleNamespace(run=run))
    monkeypatch.setattr(registry, "SUITES", (SUITE, summary))
    for seed in (0, 0, 1):
        options = SimpleNamespace(command="table", out=tmp_path, seed=seed, quick=True, members=1, only=None)
        assert runner.execute(options, [summary]) == 0
    assert [context.seed for context in toy.runs] == [0, 1]
    with pytest.raises(SetupError, match="sums up toy"):
        runner.run_suite(summary, Context(seed=2, quick=True), tmp_path)
