import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest

import srfire as sr
from srfire import geometry
from srfire.systems import cache, system

from .. import pdes
from ..commands import output

SKETCH = geometry.AdjointSketch(16, 32)


def offline(case, folder, chosen=SKETCH, seed=0):
    """The bounds of a refinement, and the solves that it and its problem took."""
    problem = case.problem(geometry=chosen, cache=folder)
    return sr.refine(problem, case.loads(6), max_dim=4, seed=seed).errors.tolist(), problem.system.solves


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("pde", "chosen"),
    [("magnetic", SKETCH), ("stirred", geometry.Deflation(3)), ("stirred", geometry.Ideal()), ("inhomogeneous", None)],
    ids=["sketch", "deflation", "ideal", "energy"],
)
def test_a_warm_run_gives_the_same_space_and_builds_no_solver_for_the_operator(pde, chosen, shared_path, monkeypatch):
    # Deflation solves with its norm in every run, and parallel MUMPS varies in the last bits, which can cost a miss.
    case = pdes.case(pde, serial=isinstance(chosen, geometry.Deflation))
    shared_path = shared_path / str(fd.COMM_WORLD.rank * (case.space.comm.size == 1))
    plain, cold = offline(case, None, chosen), offline(case, shared_path / "new", chosen)
    built, build = [], system.build_solver
    monkeypatch.setattr(
        system, "build_solver", lambda *given, **options: built.append(given[3].form) or build(*given, **options)
    )
    assert cold[0] == pytest.approx(plain[0]) and offline(case, shared_path / "new", chosen) == (cold[0], 0)
    assert not any(form is case.form for form in built)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("change", ["coefficient", "mesh", "conditions", "sketch seed", "seed", "norm"])
def test_any_change_misses(change, shared_path):
    case, options = pdes.heat(pdes.square(cells=5)), {}
    offline(case, shared_path)
    on_first_rank = case.space.comm.rank == 0
    if change == "coefficient":
        case.form.coefficients()[0].dat.data[:1] *= 1 + 1e-3 * on_first_rank
    elif change == "mesh":
        case.space.mesh().coordinates.dat.data[:] *= 1.1
    elif change == "conditions":
        case.bcs = pdes.zero_on(case.space, 2)
    elif change == "norm":
        options = {"chosen": geometry.AdjointSketch(16, 32, norm=case.form)}
    else:
        options = {"seed": 1} if change == "seed" else {"chosen": geometry.AdjointSketch(16, 32, seed=1)}
    after, solves = offline(case, shared_path, **options)
    assert solves > 0 and after == pytest.approx(offline(case, None, **options)[0])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("fault", ["truncated", "flipped bit", "swapped"])
def test_a_damaged_entry_is_rebuilt(fault, shared_path):
    case = pdes.case("stirred")
    expected, _ = offline(case, shared_path)
    fd.COMM_WORLD.barrier()
    if fd.COMM_WORLD.rank == 0:
        *_, second, largest = sorted(shared_path.iterdir(), key=lambda path: path.stat().st_size)
        data = bytearray(largest.read_bytes())
        data[-9] ^= 1
        largest.write_bytes({"truncated": data[:100], "flipped bit": data, "swapped": second.read_bytes()}[fault])
    fd.COMM_WORLD.barrier()
    errors, solves = offline(case, shared_path)
    assert errors == pytest.approx(expected) and solves > 0 and offline(case, shared_path) == (errors, 0)


def test_two_runs_may_share_a_folder(tmp_path):
    script = f"""
import numpy as np, srfire as sr
for size in range(100, 120):
    matrix = 3 * np.eye(size) + np.eye(size, k=1)
    problem = sr.Problem.from_matrix(matrix, geometry=sr.geometry.AdjointSketch(), cache={str(tmp_path)!r})
    print(sr.refine(problem, np.eye(size, 5), max_dim=3).error)
"""
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(lambda _: output(sys.executable, "-W", "error::UserWarning", "-c", script), range(2))
    assert first == second and len(first.split()) == 20
    assert all(cache._read(path) is not None for path in tmp_path.iterdir())


def test_online_solves_are_not_kept(tmp_path):
    case = pdes.case("stirred")
    space = sr.Space(case.problem(geometry=geometry.Ideal(), cache=tmp_path), [], guarantee="exact")
    entries = set(tmp_path.iterdir())
    assert space.solve(case.loads(1)[0], fallback=True).fell_back and set(tmp_path.iterdir()) == entries


def test_a_cache_that_cannot_be_written_is_named_and_loses_nothing(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="must be a folder"):
        sr.Problem.from_matrix(np.eye(2), cache=tmp_path / "file")
    folder = cache.Cache(tmp_path / "gone", fd.COMM_SELF)
    (tmp_path / "gone").rmdir()
    with pytest.warns(UserWarning, match="could not write"):
        assert folder.remember(lambda: np.arange(3), "key").tolist() == [0, 1, 2]


def test_an_entry_of_version_1_is_found_and_read(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("version-1"), tmp_path / "cache")
    found = cache.Cache(folder, fd.COMM_SELF).remember(lambda: pytest.fail("a miss"), "responses", False, np.eye(2))
    assert np.array_equal(found, np.arange(6.0).reshape(3, 2))
