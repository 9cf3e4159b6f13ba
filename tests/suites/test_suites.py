"""Each suite at its quick size. A suite checks its own identities and bounds, and raises if one fails."""

import importlib.util
import json
import shutil
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest

import srfire as sr
from suites.demo import demonstrate
from suites.harness import data, registry, render, runner
from suites.harness.context import Context
from suites.harness.schema import read_record
from suites.models import affine, domains
from suites.models.curl_curl import OnFiredrake, OnMfem
from suites.models.darcy import WELLS, Darcy
from suites.models.fields import lognormal_field
from suites.models.lshape import LShape
from suites.models.tracer import Streamlines
from suites.models.transport import Fields, height
from suites.models.varying import compare
from suites.summaries.evidence import CLASSES

from ..diffusion import L_SHAPE_ENERGY

ROOT = Path(__file__).parents[2]
PUBLISHED = json.loads((ROOT / "suites/harness/published.json").read_text())
DATASETS = {"spe10": data.SPE10_MODEL1, "spe10-model2": data.SPE10_MODEL2}
DATASETS |= dict.fromkeys(["spe10-matched-mesh", "spe10-conforming", "computational-gain-audit"], data.SPE10_MODEL1)
DATASETS["bench-block-solve"] = data.SPE10_MODEL2
PACKAGES = dict.fromkeys(["bench-many-query", "bench-parametric"], "pymor")
PACKAGES |= dict.fromkeys(["helmholtz-3d-mfem-target", "helmholtz-3d-adaptive-hp"], "mfem")
PACKAGES |= dict.fromkeys(["mfem-external-control", "external-direct-sr"], "mfem")
every_suite = pytest.mark.parametrize("suite", registry.SUITES, ids=lambda suite: suite.name)


def run_quick(suite, out, **options):
    if suite.name in DATASETS and not data.locate(DATASETS[suite.name]):
        pytest.skip(f"needs {DATASETS[suite.name].title} under SRFIRE_DATA")
    if suite.name in PACKAGES and not importlib.util.find_spec(PACKAGES[suite.name]):
        pytest.skip(f"needs {PACKAGES[suite.name]}")
    return runner.run_suite(suite, Context(quick=True, **options), out)


def numbers(record):
    return [value for row in record["rows"] for value in row if isinstance(value, float)]


@pytest.mark.parametrize("suite", [s for s in registry.SUITES if not s.needs], ids=lambda suite: suite.name)
def test_a_suite_writes_what_it_is_registered_for_in_the_papers_layout(suite, tmp_path):
    written = run_quick(suite, tmp_path)
    assert Context(quick=True).identity.is_finished(suite, tmp_path)
    assert tuple(record["table"] for record in written) == suite.tables
    for record in written:
        assert record["claims"] and {len(row) for row in record["rows"]} == {len(record["columns"])}
        if record["kind"] != "benchmark":
            columns = PUBLISHED[record["table"]]["columns"]
            assert record["columns"][: len(columns)] == columns


@every_suite
def test_the_committed_results_are_full_size_and_match_their_records(suite):
    folder = ROOT / "figures" / suite.name
    for table in suite.tables:
        record = read_record(folder / f"{table}.json")
        assert record["provenance"]["size"] == "full"
        assert render.markdown(record) == (folder / f"{table}.md").read_text()
    assert all((folder / f"{figure}.png").is_file() for figure in suite.figures)


@pytest.mark.parametrize("suite", [s for s in registry.SUITES if s.needs], ids=lambda suite: suite.name)
def test_a_committed_summary_follows_from_the_committed_records(suite, tmp_path):
    shutil.copytree(ROOT / "figures", tmp_path / "figures", ignore=shutil.ignore_patterns("*.p*"))
    (record,) = runner.run_suite(suite, Context(), tmp_path / "figures")
    committed = read_record(ROOT / "figures" / suite.name / f"{suite.name}.json")
    assert (record["rows"], record["claims"]) == (committed["rows"], committed["claims"])
    assert record["columns"][:3] == PUBLISHED[suite.name]["columns"]


def test_every_finding_of_the_evidence_hierarchy_names_a_claim_of_a_table_that_it_needs():
    findings = {table: openings for evidence in CLASSES for table, openings in evidence.findings.items()}
    assert tuple(findings) == registry.find("table", "evidence-hierarchy").needs
    for table, openings in findings.items():
        claims = Context().identity.recorded(table, ROOT / "figures")["claims"]
        assert all(any(claim["claim"].startswith(opening) for claim in claims) for opening in openings)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", ["mixed-near-oracle-audit", "spe10-model2", "locked-noncoercive-suites"])
def test_a_table_does_not_depend_on_the_members(name, shared_path, tmp_path):
    suite = registry.find("table", name)
    (spread,) = run_quick(suite, shared_path, ensemble=fd.Ensemble(fd.COMM_WORLD, 1))
    assert numbers(spread) == pytest.approx(
        numbers(run_quick(suite, tmp_path, comm=fd.COMM_SELF)[0]), rel=1e-6, abs=1e-9
    )


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", ["spe10", "stochastic-darcy", "spe10-matched-mesh"])
def test_a_table_does_not_depend_on_the_ranks(name, shared_path, tmp_path):
    suite = registry.find("table", name)
    (together,), (alone,) = run_quick(suite, shared_path), run_quick(suite, tmp_path, comm=fd.COMM_SELF)
    assert numbers(together) == pytest.approx(numbers(alone), rel=1e-6, abs=1e-6)


def test_the_tracers_references_agree_with_each_other_and_with_the_flow():
    channel = Fields(Context(quick=True)).channel("random-23", 8)
    flow, line = Streamlines(channel.field), (np.arange(8) + 0.5) / 8
    x, y = fd.SpatialCoordinate(channel.mesh)
    below = fd.assemble(fd.conditional(y < 0.5, channel.velocity[0], 0) * fd.ds(2))
    assert flow.stream[4, -1] == pytest.approx(below, rel=1e-12)
    (linear,) = channel.transport.coupled(x + 3 * y)
    assert channel.sample(linear, np.array([0.5])) == pytest.approx(line + 3 * line[:, None])
    assert channel.distance(linear) == pytest.approx(np.sqrt(29 / 6))
    errors = [
        np.abs(flow.finite_volumes([height], n)[0] - flow.exact(height, (np.arange(n) + 0.5) / n)).mean()
        for n in (32, 128)
    ]
    assert errors[1] < errors[0] / 3


def test_the_definite_maxwell_problem_has_the_papers_digits_in_both_codes():
    if not importlib.util.find_spec("mfem"):
        pytest.skip("needs mfem")
    theirs, ours = OnMfem(32, 1), OnFiredrake(32, 1, "right")
    errors = theirs.error(theirs.pcg()), ours.error(ours.problem().solve(ours.load).dat.data_ro)
    assert errors == pytest.approx([row[4] for row in PUBLISHED["mfem-external-control"]["rows"][:2]], abs=1e-10)


def test_the_nonnormal_table_has_the_papers_digits(tmp_path):
    (record,) = run_quick(registry.find("table", "nonnormal-spectrum"), tmp_path)
    for row, printed in zip(record["rows"], PUBLISHED["nonnormal-spectrum"]["rows"], strict=True):
        assert row[:2] + row[5:] == printed[:2] + printed[5:]
        assert row[2] == pytest.approx(printed[2], rel=1e-3, abs=5e-6 if printed[2] > 1e-3 else 5e-7)
        assert row[3:5] == pytest.approx(printed[3:5], rel=2e-3, abs=5e-4)


def test_a_seed_gives_fresh_fields(tmp_path):
    first, second = (run_quick(registry.find("table", "stochastic-darcy"), tmp_path, seed=seed)[0] for seed in (1, 2))
    assert first["rows"][0][2] != second["rows"][0][2]


@pytest.mark.parallel([1, 2])
def test_the_demo_shows_covered_and_uncovered_queries(capsys):
    demonstrate(Context(quick=True))
    shown = fd.COMM_WORLD.bcast(capsys.readouterr().out)
    verdicts = {
        line.split("  ")[1].strip(): line.split()[-1]
        for line in shown.splitlines()
        if line.startswith("  ") and line.strip()
    }
    assert "converged" in shown
    assert [verdicts[name] for name in ("a well four times narrower", "the same, with fallback")] == ["no", "yes"]
    assert [verdicts[biot] for biot in ("0.01", "0.1", "1", "100, outside the range")] == ["yes", "yes", "yes", "no"]


def test_the_darcy_model_puts_each_permeability_and_well_in_its_place():
    field = lognormal_field(8, 1e4, 0.2, np.random.default_rng(0))[:4]
    model = Darcy(field, 3 * field, sides=(2.0, 1.0))
    assert fd.assemble(model.permeability[1, 1] * fd.dx) == pytest.approx(6 * field.mean())
    x, y = fd.SpatialCoordinate(model.mesh)
    corner = fd.conditional(fd.And(x > 1.75, y < 0.25), 16, 0)
    assert fd.assemble(corner * model.permeability[0, 0] * fd.dx) == pytest.approx(field[0, -1])

    uniform = Darcy(np.ones((40, 40)))
    assert uniform.gaussians(np.array([[0.4, 0.6]]), 0.05).sum() == pytest.approx(2 * np.pi * 0.05**2)
    pressure = uniform.on_grid(uniform.reference.solve(uniform.wells(WELLS["offset"], 0.02)))
    assert np.unravel_index(pressure.argmax(), pressure.shape) == (28, 8)


def test_the_domains_have_their_areas_and_the_l_shape_its_known_energy():
    for squares, area in ((domains.L_SHAPE, 3), (domains.PERFORATED, 3.75)):
        for diagonal in ("left", "right", "crossed"):
            assert fd.assemble(1 * fd.dx(domains.triangulate(squares, 2, fd.COMM_WORLD, diagonal))) == pytest.approx(
                area
            )
    assert LShape(Context(quick=True)).energy == pytest.approx(L_SHAPE_ENERGY, rel=4e-6)


@pytest.mark.parallel([1, 2])
def test_the_parametric_models_have_their_stated_shapes():
    def measure(forms, over):
        return fd.assemble(fd.Constant(1) * over(domain=forms.space.mesh()))

    fin, disc = affine.thermal_fin(1, fd.COMM_WORLD), affine.disc_in_a_block(32, fd.COMM_WORLD)
    assert [measure(fin, fd.dx(part)) for part in (affine.POST, 4)] == pytest.approx([4, 2 * 2.5 * 0.25])
    assert [measure(fin, fd.ds(part)) for part in (affine.ROOT, affine.EXPOSED)] == pytest.approx([1, 9 + 16 * 2.5])
    assert [measure(disc, fd.dx(part)) for part in (1, 2)] == pytest.approx([np.pi / 4, 4 - np.pi / 4], rel=3e-3)


def test_a_false_parametric_bound_fails_the_run():
    forms = affine.thermal_blocks(8, fd.COMM_WORLD, (2, 2))
    model, queries = sr.reduce(forms.problem(), 1e-3, training=50).model, forms.draw(np.random.default_rng(0), 1)
    assert compare(forms, [model], queries, "the same forms")[0].effectivities.min() >= 1
    for other in replace(forms, L=1.01 * forms.L), replace(forms, outputs={"mean": 1.01 * forms.L}):
        with pytest.raises(ArithmeticError, match="other forms"):
            compare(other, [model], queries, "other forms")


def test_the_well_quadrature_has_the_covariance_of_pairs():
    model = Darcy(np.ones((8, 8)))
    line = np.linspace(0.1, 0.9, 9)
    places = np.array([(x, y) for x in line for y in line])
    pairs, centred = model.well_pairs(places[np.indices((81, 81)).reshape(2, -1)], 0.1), model.well_quadrature(0.1)
    assert pairs @ pairs.T / 81**2 == pytest.approx(2 * centred @ centred.T / 81)


def test_a_generated_field_has_the_stated_contrast():
    field = lognormal_field(32, 1e4, 0.1, np.random.default_rng(0))
    assert field.max() / field.min() == pytest.approx(1e4)
