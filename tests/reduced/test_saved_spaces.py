import pickle
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
import pytest

import srfire as sr
from srfire.fem.checkpoint import parse_element
from srfire.reduced.storage import spaces

from .. import pdes

WORLD = fd.COMM_WORLD


def loads_on(space, name):
    """The same loads, on a loaded space's own mesh."""
    u, v = pdes.arguments(space)
    case = pdes.Case(fd.inner(u, v) * fd.dx)
    if name == "neumann":
        case.nullspace = fd.VectorSpaceBasis(constant=True, comm=space.comm)
    return case.loads(2, seed=7)


def answers(space, name):
    batch = space.solve_many(loads_on(space.function_space, name))
    return [space.dim, space.tol, *batch.errors, *(fd.norm(solution.u) for solution in batch)]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "name", ["inhomogeneous", "elasticity", "neumann", "hcurl 3d", "hcurl warped", "mixed", "dg", "extruded"]
)
def test_a_saved_space_answers_alike_on_any_number_of_ranks(name, shared_path):
    case = pdes.case(name)
    space = sr.refine(case.problem(), case.loads(12), tol=0.03).space
    space.save(shared_path / "all.h5")
    expected, alone = answers(space, name), None
    if WORLD.rank == 0:
        serial = sr.load(shared_path / "all.h5", comm=fd.COMM_SELF)
        serial.save(shared_path / "one.h5")
        alone = answers(serial, name)
    assert WORLD.bcast(alone) == pytest.approx(expected, rel=1e-9)
    for file in ("all.h5", "one.h5"):
        loaded = sr.load(str(shared_path / file))
        assert answers(loaded, name) == pytest.approx(expected, rel=1e-9) and loaded.guarantee == space.guarantee


@pytest.mark.parallel([1, 2])
def test_spaces_of_matrices_and_empty_spaces(shared_path):
    case = pdes.case("heat")
    problem = sr.Problem.from_matrix(fd.assemble(case.form, bcs=case.bcs).petscmat)
    loads = np.random.default_rng(0).normal(size=(case.space.dim(), 3))
    for space in (sr.refine(problem, loads[:, :2]).space, sr.Space(problem, [])):
        space.save(shared_path / "matrix")
        before, after = (s.solve_many(loads, fallback=True) for s in (space, sr.load(shared_path / "matrix")))
        assert np.array_equal(before.fell_back, after.fell_back)
        assert np.allclose(np.vstack(WORLD.allgather(before.array)), np.vstack(WORLD.allgather(after.array)))
    sr.Space(case.problem(), []).save(shared_path / "empty")
    assert answers(sr.load(shared_path / "empty"), "heat")[:3] == pytest.approx([0, 0.01, 1])


@pytest.fixture
def saved(shared_path):
    case = pdes.case("heat")
    space = sr.refine(case.problem(), case.loads(5)).space
    space.save(shared_path / "space.h5")
    return space, shared_path / "space.h5"


def test_a_loaded_space_says_what_needs_the_form_and_can_be_given_one(saved):
    space, path = saved
    loaded = sr.load(path)
    case = pdes.heat(loaded.function_space.mesh())
    (load,) = case.loads(1, seed=9)
    with pytest.raises(ValueError, match="fallback needs the form"):
        loaded.solve(load, fallback=True)
    with pytest.raises(ValueError, match="another function space"):
        loaded.solve(pdes.case("heat").loads(1)[0])
    assert case.error(load, loaded.solve(load).u) <= loaded.solve(load).error
    assert sr.refine(case.problem(), [load], incumbent=loaded).space.dim == space.dim + 1


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("fault", ["half", "last byte", "empty", "flipped bit", "newer", "missing"])
def test_a_bad_file_is_refused_on_every_rank(saved, fault):
    _, path = saved
    if WORLD.rank == 0:
        data = bytearray(path.read_bytes())
        if fault == "newer":
            with h5py.File(path, "r+") as file:
                file.attrs["srfire_format_version"] = 3
        elif fault == "missing":
            path.unlink()
        else:
            data[len(data) // 2] ^= fault == "flipped bit"
            path.write_bytes(data[: {"half": len(data) // 2, "last byte": -1, "empty": 0}.get(fault)])
    WORLD.barrier()
    error, cause = {"newer": (ValueError, "version 3, newer"), "missing": (FileNotFoundError, "space.h5")}.get(
        fault, (ValueError, "truncated")
    )
    with pytest.raises(error, match=cause):
        sr.load(path)


@pytest.mark.parallel([1, 2])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    space, path = saved
    before = path.read_bytes()

    def fail(*arguments):
        raise OSError("no space left")

    monkeypatch.setattr(spaces, "write_fields", fail)
    for target, cause in [
        (path, "no space left"),
        (path.parent / "absent" / "x", "does not exist"),
        (path.parent, "a directory"),
    ]:
        with pytest.raises(OSError, match=cause):
            space.save(target)
    WORLD.barrier()
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_no_pickle_and_no_code_in_the_file(saved, monkeypatch):
    space, path = saved
    for name in ("dumps", "loads"):
        monkeypatch.setattr(pickle, name, None)
    space.save(path)
    assert sr.load(path).dim == space.dim
    for text in ("print(1)", "FiniteElement.__init__", "FiniteElement(len('x'))"):
        with pytest.raises(ValueError, match="does not describe"):
            parse_element(text)


def test_what_cannot_be_stored_whole_is_refused(tmp_path):
    with pytest.raises(ValueError, match="Lagrange"):
        sr.Space(pdes.case("hcurl").problem(), [], guarantee="exact").save(tmp_path / "space.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.real_build
@pytest.mark.parallel([1, 2])
def test_a_file_of_format_version_1_still_opens():
    """It holds -u'' = f on 8 cells of (0, 1) with u(0) = 1, u(1) = 0, refined for f = 1. Never regenerate it."""
    space = sr.load(Path(__file__).with_name("version-1.h5"))
    (x,) = fd.SpatialCoordinate(space.function_space.mesh())
    solution = space.solve(fd.inner(4, fd.TestFunction(space.function_space)) * fd.dx)
    assert solution.covered and (solution.norm, solution.physical_error) == ("energy", None)
    assert np.allclose(
        solution.u.dat.data_ro, fd.Function(space.function_space).interpolate((1 - x) * (1 + 2 * x)).dat.data_ro
    )


@pytest.mark.real_build
def test_a_complex_sketched_file_of_format_version_1_still_opens():
    """It holds -i u'' = f on 8 cells of (0, 1) with zero ends, refined for f = 1. Never regenerate it."""
    space = sr.load(Path(__file__).with_name("version-1-sketch.h5"))
    (x,), v = fd.SpatialCoordinate(space.function_space.mesh()), fd.TestFunction(space.function_space)
    solution = space.solve(2 * v[0] * fd.dx)
    expected = fd.Function(space.function_space).interpolate(fd.as_vector([0, x * (x - 1)]))
    assert solution.covered and np.allclose(solution.u.dat.data_ro, expected.dat.data_ro)
    assert 1 < space.solve((x - 0.5) * v[1] * fd.dx).error < 10
