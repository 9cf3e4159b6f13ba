"""Falling back on the full problem, and saved models."""

from pathlib import Path

import firedrake as fd
import h5py
import pytest

import srfire as sr
from srfire import runtime

from .cases import heated, reduced_blocks, reduced_heated

pytestmark = pytest.mark.real_build

WORLD = fd.COMM_WORLD


@pytest.mark.parallel([1, 2])
def test_an_uncovered_query_falls_back_on_the_full_problem():
    case = heated()
    problem, (first, second) = case.problem(), case.values(2)
    model = sr.reduce(problem, 1e-8, max_dim=2, training=10).model
    zero = {"k": 1, "power": [0, 0], "wall": 0}
    answers = model.solve_many([first, zero, second], fallback=True)
    assert answers.covered.all() and answers.fell_back.tolist() == [True, False, True]
    assert not model.solve(first).covered and model.solve(first, fallback=True).fell_back
    case.check(answers[0], first)
    case.check(answers[2], second)
    accurate = sr.reduce(problem, 1e-7, training=10).model.solve(second).gradients["sensor"]
    for name, gradient in accurate.items():
        assert answers.gradients["sensor"][name][2] == pytest.approx(gradient, rel=1e-6)
        assert answers[2].gradients["sensor"][name] == pytest.approx(gradient, rel=1e-6)
    with pytest.raises(ValueError, match="at k = -5.0, .* not symmetric positive definite"):
        model.solve(first | {"k": -5}, fallback=True)


def energy(u):
    return fd.assemble(
        fd.inner(fd.grad(u), fd.grad(u)) * fd.dx + u * fd.SpatialCoordinate(u.function_space().mesh())[0] * fd.dx
    )


@pytest.mark.parallel([1, 2, 3])
def test_a_saved_model_gives_the_same_answers_on_any_number_of_ranks(shared_path):
    case, result = reduced_heated()
    (values,), path = case.values(1), shared_path / "model.h5"
    result.model.save(path)
    result.model.export(shared_path / "model.npz")
    before = result.model.solve(values)
    for comm in (WORLD, fd.COMM_SELF):
        loaded = sr.load(path, comm)
        after = loaded.solve(values)
        assert after.error == pytest.approx(before.error) and after.output_bounds == pytest.approx(
            before.output_bounds, abs=0, rel=1e-3
        )
        assert after.outputs == pytest.approx(before.outputs) and energy(after.u) == pytest.approx(energy(before.u))
    assert runtime.load(shared_path / "model.npz").solve(values).outputs == pytest.approx(before.outputs)
    with pytest.raises(ValueError, match="fallback needs the forms"):
        loaded.solve(values, tol=0, fallback=True)
    with pytest.raises(ValueError, match="srfire.runtime.load"):
        sr.load(shared_path / "model.npz")
    with pytest.raises(FileNotFoundError, match="directory does not exist"):
        result.model.export(shared_path / "absent" / "model.npz")


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    path = tmp_path / "model.h5"
    reduced_blocks()[1].model.save(path)
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    (tmp_path / "damaged.h5").write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        sr.load(tmp_path / "damaged.h5")
    with pytest.raises(ValueError, match="not an exported"):
        runtime.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["srfire_model_version"] = 3
    with pytest.raises(ValueError, match="version 3, newer"):
        sr.load(path)


def test_files_of_format_version_1_still_open():
    """Both hold the model of `heated` at a tolerance of 1e-3."""
    case, here = heated(), Path(__file__).parent
    saved, exported = sr.load(here / "version-1.h5"), runtime.load(here.parent / "runtime/version-1.npz")
    for values in case.values(3):
        exact, answer = case.truth(values), saved.solve(values)
        assert answer.covered and energy(answer.u) == pytest.approx(energy(exact), rel=1e-2)
        for found in (answer, exported.solve(values)):
            output = fd.assemble(fd.action(case.outputs["sensor"], exact))
            assert abs(found.outputs["sensor"] - output) <= found.output_bounds["sensor"] < 1e-5
