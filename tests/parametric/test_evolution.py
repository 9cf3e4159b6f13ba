"""Models of evolutions, against Firedrake's own time stepping."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx

import srfire as sr
from srfire.runtime import load
from suites.models.unsteady import Stepper, compare_runs, heated_block, stretched_cavity

pytestmark = pytest.mark.real_build
VALUES = {"k": 0.7, "flux": -0.4}


def block(**changes):
    return replace(heated_block(4, fd.COMM_WORLD, 3), **{"step": 0.15, "steps": 10} | changes)


def certified(forms, tol, **options):
    result = sr.reduce(forms.problem(), tol, training=20, **options)
    assert result.status == "converged"
    found = compare_runs(forms, result.model, forms.draw(np.random.default_rng(0), 1, 1), "a run")
    return result.model, found


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("theta", [1.0, 0.5])
def test_a_heated_block_has_sharp_bounds_at_every_step(theta):
    model, found = certified(block(theta=theta), 1e-2)
    assert np.median(found.effectivities) < 5 and found.bounds.max() <= 1e-2 and model.dim < 20


def test_the_full_solve_is_firedrakes_over_several_windows():
    forms = block(theta=0.5, step=0.02, steps=70)
    for ours, theirs in zip(forms.problem().solve(VALUES), Stepper(forms).states(VALUES), strict=True):
        assert np.allclose(ours.dat.data_ro, theirs.dat.data_ro, rtol=0, atol=1e-13)


def test_an_output_tolerance_holds_over_the_whole_run():
    model, _ = certified(block(), None, output_tol=1e-5)
    answers = model.solve_many({"k": [0.3, 4.0], "flux": 0.5})
    assert answers.outputs["heat"].shape == answers.errors.shape == (2, 11) and answers.covered.all()
    assert np.all(answers.output_bounds["heat"].max(axis=1) <= 1e-5 * np.abs(answers.outputs["heat"]).max(axis=1))
    assert np.allclose(answers[1].outputs["heat"], model.solve({"k": 4.0, "flux": 0.5}).outputs["heat"], rtol=1e-12)
    assert model.solve({"k": -1.0, "flux": 0.5}).error == np.inf


def test_max_dim_ends_with_a_reason_and_true_bounds():
    forms = block()
    result = sr.reduce(forms.problem(), 1e-4, max_dim=2, training=20)
    assert (result.status, result.model.dim) == ("budget", 2) and "max_dim" in result.reason
    assert compare_runs(forms, result.model, forms.draw(np.random.default_rng(0), 1), "a run").errors.max() > 1e-4


@pytest.mark.parallel([1, 2])
def test_stokes_flow_in_a_stretched_cavity_is_certified_and_saved(shared_path):
    forms, values = replace(stretched_cavity(3, fd.COMM_WORLD), steps=4), {"width": 2.0}
    model, found = certified(forms, 1e-2)
    assert np.median(found.effectivities) < 10
    model.save(shared_path / "cavity.h5")
    answer, again = model.solve(values), sr.load(shared_path / "cavity.h5").solve(values)
    assert np.array_equal(answer.bounds, again.bounds) and len(again.u) == len(again.times) == 5
    with forms.at(values):
        size = fd.norm(answer.u[-1].sub(0))
    assert fd.norm(again.deformed()[-1].sub(0)) == pytest.approx(size, rel=1e-10)
    assert model.solve({"width": -1.0}).error == np.inf


def test_an_exported_model_needs_no_firedrake(tmp_path):
    model = sr.reduce(block().problem(), 1e-2, training=20).model
    model.export(tmp_path / "block.npz")
    script = (
        "import sys; from srfire.runtime import load; "
        f"print(load(sys.argv[1]).solve({VALUES}).outputs['heat'][-1], 'firedrake' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "block.npz"], text=True).split()
    assert float(printed[0]) == pytest.approx(model.solve(VALUES).outputs["heat"][-1]) and printed[1] == "False"


def test_what_the_bounds_do_not_cover_is_refused():
    forms = block()
    k, (v, u), x = forms.parameters["k"].constant, forms.a.arguments(), fd.SpatialCoordinate(forms.space.mesh())
    for changes, message in [
        ({"mass": (1 + forms.time) * forms.mass}, "the mass holds the time"),
        ({"mass": (k - 1) * forms.mass}, "the mass is not positive definite at k = "),
        ({"a": forms.a + fd.Constant(-9.0) * u * v * dx}, "the form plus the mass over .* is not .*positive definite"),
        ({"initial": fd.exp(k * x[0])}, "the initial state is not affine in k"),
        ({"initial": x}, r"the initial state has shape \(2,\)"),
        ({"theta": 0.4}, "theta"),
        ({"time": k}, "cannot also be a parameter"),
    ]:
        with pytest.raises(ValueError, match=message):
            sr.reduce(replace(forms, **changes).problem(), training=20)


def test_a_stored_file_still_answers_within_its_bounds():
    forms, answer = block(), load(Path(__file__).with_name("evolution-version-2.npz")).solve(VALUES)
    heat = [fd.assemble(state * dx) for state in Stepper(forms).states(VALUES)]
    assert answer.covered and np.all(np.abs(answer.outputs["heat"] - heat) <= answer.output_bounds["heat"])
