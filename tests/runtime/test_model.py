"""An exported model, with nothing but NumPy and SciPy."""

import json
import sys
import tracemalloc
import zipfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from srfire import runtime
from srfire.runtime import files
from srfire.runtime.migration import FIRST_ARRAYS

from ..commands import ROOT, output

FILE = Path(__file__).with_name("version-1.npz")
VALUES = {"k": 2.0, "power": [1.0, -0.5], "wall": 0.3}


@pytest.fixture
def model():
    return runtime.load(FILE)


def test_it_runs_where_only_numpy_and_scipy_are_installed(model, tmp_path):
    for package in map(import_module, ("numpy", "scipy")):
        for folder in Path(package.__file__).parents[1].glob(f"{package.__name__}*"):
            (tmp_path / folder.name).symlink_to(folder)
    (tmp_path / "srfire").symlink_to(ROOT / "srfire")
    program = f"""
import importlib.util, sys
sys.path.append({str(tmp_path)!r})
assert not any(map(importlib.util.find_spec, ["firedrake", "petsc4py", "mpi4py", "ufl", "h5py"]))
import srfire.runtime
answer = srfire.runtime.load({str(FILE)!r}).solve({VALUES})
print(answer.outputs["sensor"], answer.gradients["sensor"]["k"], answer.covered, hasattr(answer, "u"))
"""
    value, slope, covered, has_field = output(sys.executable, "-I", "-S", "-c", program, cwd=tmp_path).split()
    answer = model.solve(VALUES)
    assert (float(value), float(slope)) == pytest.approx((answer.outputs["sensor"], answer.gradients["sensor"]["k"]))
    assert (covered, has_field) == ("True", "False")


def test_a_batch_is_its_queries_one_by_one(model):
    ks, powers = np.linspace(0.2, 9, 7), np.linspace([-1, 2], [2, 0], 7)
    answers = model.solve_many({"k": ks, "power": powers, "wall": 0.3})
    singles = [model.solve(VALUES | {"k": k, "power": power}) for k, power in zip(ks, powers, strict=True)]
    assert answers.errors == pytest.approx([one.error for one in singles]) and answers.covered.all()
    assert answers.outputs["sensor"] == pytest.approx([one.outputs["sensor"] for one in singles])
    assert answers.gradients["sensor"]["power"][-1] == pytest.approx(singles[-1].gradients["sensor"]["power"])
    assert [one.error for one in answers[5:]] == [answers[5].error, answers[-1].error] and len(list(answers)) == 7
    assert model.solve_many([VALUES] * 2).errors == pytest.approx([model.solve(VALUES).error] * 2)
    assert len(model.solve_many([])) == len(model.solve_many(VALUES | {"k": []})) == 0
    assert "7 of 7 covered" in repr(answers) and "sensor = " in repr(answers[0]) and "k, power, wall" in repr(model)


@pytest.mark.parametrize("exponent", [-300, -160, -70, 70, 160, 300])
def test_a_bound_scales_with_the_load_or_is_infinite(model, exponent):
    usual, scaled = (model.solve({"k": 2, "power": [size, 0], "wall": 0}) for size in (1, 10.0**exponent))
    ratios = [scaled.error / usual.error, scaled.output_bounds["sensor"] / usual.output_bounds["sensor"]]
    assert ratios == pytest.approx([1, 10.0**exponent] if abs(exponent) < 75 else [np.inf] * 2, rel=1e-3, abs=0)


def test_a_large_batch_holds_little_but_its_results(model):
    values = VALUES | {"k": np.linspace(0.1, 10, 50_000)}
    tracemalloc.start()
    model.solve_many(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12e6  # the sketches of all the residuals alone would take 25 MB


@pytest.mark.parametrize(
    ("values", "error", "cause"),
    [
        ({"k": 1, "power": [1, 1]}, ValueError, "'wall' has no value"),
        ({"k": 1, "power": [1, 1], "wal": 0}, ValueError, "no parameter 'wal'"),
        (VALUES | {"k": np.nan}, ValueError, "'k' is not finite"),
        (VALUES | {"power": [1, 2, 3]}, ValueError, "'power'"),
        (VALUES | {"power": 1}, ValueError, "'power'"),
        (VALUES | {"power": [[1, 2], [3]]}, ValueError, "'power' is ragged"),
        (VALUES | {"k": "2"}, TypeError, "'k' must be real"),
        (VALUES | {"k": 1j}, TypeError, "'k' must be real"),
        (VALUES | {"k": None}, TypeError, "'k' must be real"),
        (np.ones(4), TypeError, "must be a dict"),
    ],
)
def test_a_bad_value_is_named(model, values, error, cause):
    for solve in (model.solve, model.solve_many):
        with pytest.raises(error, match=cause):
            solve(values)


def test_rows_of_unequal_number_are_refused(model):
    with pytest.raises(ValueError, match="'k': 2, 'wall': 3"):
        model.solve_many(VALUES | {"k": [1, 2], "wall": [0, 0, 0]})


def test_no_damage_changes_an_answer(model, tmp_path):
    data, path, random, refused = FILE.read_bytes(), tmp_path / "model.npz", np.random.default_rng(0), 0
    for place in [*random.integers(len(data), size=150), *range(len(data) - 1200, len(data), 7)]:
        damaged = bytearray(data)
        damaged[place] ^= 1 << random.integers(8)
        for version in (damaged, data[:place]):
            path.write_bytes(version)
            try:
                assert runtime.load(path).solve(VALUES).outputs == model.solve(VALUES).outputs
            except ValueError as error:
                refused += "model.npz" in str(error)
    assert refused > 400


def rewritten(path, header=None, **changes):
    """With a checksum that fits, as another program might write it."""
    arrays = dict(np.load(FILE)) | changes
    text = json.dumps(json.loads(arrays["header"].tobytes()) | (header or {}))
    arrays["header"] = np.frombuffer(text.encode(), np.uint8)
    summed = {name: arrays[name] for name in (*FIRST_ARRAYS, "header")}
    np.savez_compressed(path, **arrays | {"checksum": files._checksum(summed)})
    return path


def test_a_file_holds_only_data_that_fit_together(model, tmp_path):
    path = tmp_path / "model.npz"
    assert runtime.load(rewritten(path)).solve(VALUES).error == model.solve(VALUES).error
    for changes in [
        {"header": {"steps": [["__import__", 0]]}},
        {"header": {"steps": [["sum", 0, 0]] * 30}},
        {"header": {"dim": 10**6}},
        {"grams": np.zeros((2, 3, 3))},
        {"slack": np.array([print, print])},
    ]:
        with pytest.raises(ValueError, match="damaged"):
            runtime.load(rewritten(path, **changes))
    with pytest.raises(ValueError, match="version 3, newer"):
        runtime.load(rewritten(path, srfire_export_version=np.array(3)))


def test_a_file_past_the_limit_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    with zipfile.ZipFile(path := tmp_path / "large.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("grams.npy", bytes(10**6))
    with pytest.raises(ValueError, match="more than the limit"):
        runtime.load(path)
