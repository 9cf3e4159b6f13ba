import importlib.util
import json
import sys

import pytest

from suites.harness import cli, launch, registry

from ..commands import output, run


def test_listing_and_help_need_only_the_standard_library():
    listing = output(sys.executable, "-S", "-m", "suites", "list")
    for suite in registry.SUITES:
        assert all(f"table-{name} " in listing for name in suite.tables)
        assert all(f"figure-{name} " in listing for name in suite.figures)
    assert "--seed" in output(sys.executable, "-S", "-m", "suites", "table", "--help")
    assert "has no firedrake" in run(sys.executable, "-S", "-m", "suites", "demo").stderr


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["table", "spe1O"], "Did you mean 'spe10'"),
        (["table", "darcy-fields"], "is a figure"),
        (["figure", ""], "no figure"),
    ],
)
def test_an_unknown_name_gets_the_nearest(arguments, advice, capsys):
    assert cli.main(arguments) == 2
    assert advice in capsys.readouterr().err


@pytest.mark.parametrize(
    "option",
    [
        ["--seed", "-1"],
        ["--seed", "x"],
        ["--ranks", "0"],
        ["--sead", "1"],
        ["--sizes", "1e6,many"],
        ["--pools", "0.5"],
        ["--rank-counts", "nan"],
    ],
)
def test_a_bad_option_is_named(option, capsys):
    with pytest.raises(SystemExit):
        cli.main(["table", "spe10", *option])
    assert option[0] in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        (["--ranks", "3", "--members", "2"], "do not split"),
        (["--sizes", "5"], "at least"),
        (["--pools", "1e9"], "at most"),
    ],
)
def test_settings_that_cannot_run_are_refused_at_once(option, cause, capsys):
    assert cli.main(["table", "bench-scaling", *option]) == 2
    assert cause in capsys.readouterr().err


def test_make_passes_on_the_studys_sizes_and_names_a_missing_launcher(tmp_path):
    finished = run(
        "make", "table-bench-scaling", f"OUT={tmp_path}", "SIZES=1e3 2e3", "LAUNCHER=false -n", "FLAGS=--quick"
    )
    assert finished.returncode and "dimension=2, unknowns=1000," in finished.stderr
    with pytest.raises(ValueError, match="needs no-such-launcher"):
        launch.mpi_command(2, "no-such-launcher -n")


def test_make_suggests_a_name_before_any_set_up():
    finished = run("make", "table-stochastic")
    assert finished.returncode != 0 and "Did you mean 'stochastic-darcy'" in finished.stderr


def test_make_passes_on_the_folder_the_seed_the_ranks_and_petscs_flags(tmp_path):
    out = tmp_path / "it's my; folder"
    shown = output("make", "figure-darcy-fields", f"OUT={out}", "SEED=3", "RANKS=2", "FLAGS=--quick -log_view")
    provenance = json.loads((out / "stochastic-darcy" / "stochastic-darcy.json").read_text())["provenance"]
    assert (provenance["seed"], provenance["ranks"], provenance["size"]) == (3, 2, "quick")
    assert shown.count("Written to") == 1 and "srfire.refine" in shown


@pytest.mark.skipif(not importlib.util.find_spec("pymor"), reason="needs pymor")
def test_a_benchmark_with_pymor_ends_under_mpi(tmp_path):
    command = (sys.executable, "-m", "suites", "table", "bench-many-query", "--quick", "--ranks", 2, "--out", tmp_path)
    assert "first rank alone" in output(*command)
