import re
import sys
from unittest import mock

import firedrake as fd
import numpy as np
import pytest

import srfire as sr
from srfire.linalg.iteration import Stopping
from suites.harness.launch import MPI_SETTINGS, mpi_command

from ..commands import ROOT, output

ITERATIVE = {"ksp_type": "cg", "pc_type": "jacobi"}


def heated(comm, stiffness=1.0, mesh=None, **options):
    space = fd.FunctionSpace(mesh or fd.UnitSquareMesh(8, 8, comm=comm), "CG", 1)
    u, v, (x, y) = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    form = (fd.Constant(stiffness) + x) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    problem = sr.Problem(form, fd.DirichletBC(space, 0, "on_boundary"), **options)
    return problem, [fd.inner(fd.sin(fd.Constant(k) * x * y + x), v) * fd.dx for k in range(1, 14, 2)]


@pytest.fixture(scope="module")
def ensemble():
    return sr.make_ensemble(1)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("geometry", [None, sr.geometry.Ideal()], ids=["energy", "ideal"])
def test_members_share_the_solves_and_find_the_same_space(ensemble, geometry):
    runs = []
    for options in ({}, {"ensemble": ensemble}):
        problem, loads = heated(ensemble.comm, geometry=geometry, solver_parameters=ITERATIVE, **options)
        with mock.patch.object(problem.system.solver, "solve", wraps=problem.system.solver.solve) as solve:
            result = sr.refine(problem, loads[:6], 1e-2)  # 6 split evenly
        runs.append((result, sum(call.args[0].shape[1] for call in solve.call_args_list)))
    (alone, all_columns), (shared, own_columns) = runs  # not iterations, of which a narrower block takes more
    # A column's iterates depend on the others in its block, within the accuracy that the run asks for.
    assert shared.space.dim == alone.space.dim and shared.errors == pytest.approx(alone.errors, rel=5e-3)
    shares = np.array(ensemble.ensemble_comm.allgather(own_columns / all_columns))
    assert shares.max() < 1.25 / ensemble.ensemble_size and shares.sum() >= 0.95


@pytest.mark.parallel([2, 3])
def test_an_iteration_by_columns_gives_the_same_errors_for_a_share_of_the_iterations(ensemble):
    runs = []
    for options in ({}, {"ensemble": ensemble}):
        problem, loads = heated(ensemble.comm, solver_parameters=ITERATIVE | {"ksp_divtol": 1e30}, **options)
        runs.append((sr.refine(problem, loads[:6], 1e-2), problem.system.iterations))
    (alone, all_iterations), (shared, own_iterations) = runs
    assert shared.space.dim == alone.space.dim and shared.errors == pytest.approx(alone.errors, rel=1e-6)
    shares = np.array(ensemble.ensemble_comm.allgather(own_iterations / all_iterations))
    assert shares.max() < 1.25 / ensemble.ensemble_size and shares.sum() >= 0.95


@pytest.mark.parallel([2, 3])
def test_members_with_different_loads_each_get_their_own_answers(ensemble):
    shared, loads = heated(ensemble.comm, ensemble=ensemble)
    alone, _ = heated(ensemble.comm, mesh=shared.function_space.mesh())
    for count in (1, 1 + ensemble.ensemble_rank):
        own = shared.read_loads(loads[ensemble.ensemble_rank :][:count])
        assert shared.system.solve(own) == pytest.approx(alone.system.solve(own))


@pytest.mark.parallel([2, 3])
def test_one_members_failure_reaches_all(ensemble):
    problem, loads = heated(ensemble.comm, ensemble=ensemble, solver_parameters=ITERATIVE)
    if ensemble.ensemble_rank == 1:
        problem.system.solver.stopping = Stopping(max_iterations=1)
    with pytest.raises(sr.SolverError, match="DIVERGED"):
        sr.refine(problem, loads)


@pytest.mark.parallel([2, 3])
def test_members_that_are_no_replicas_are_refused(ensemble):
    with pytest.raises(ValueError, match="the same problem"):
        heated(ensemble.comm, 1.0 + ensemble.ensemble_rank, ensemble=ensemble)
    with pytest.raises(ValueError, match="on ensemble.comm"):
        heated(fd.COMM_WORLD, ensemble=ensemble)
    with pytest.raises(TypeError, match="firedrake.Ensemble"):
        heated(fd.COMM_WORLD, ensemble=fd.COMM_WORLD)


@pytest.mark.parallel(2)
def test_a_complex_matrix_shares_its_solves_too(ensemble):
    matrix = np.diag(np.arange(2.0, 8)) + np.eye(6, k=1) * 1j - np.eye(6, k=-1) * 1j
    problem, loads = sr.Problem.from_matrix(matrix, ensemble=ensemble), np.eye(6)[:, :3] * (1 + 2j)
    assert problem.system.solve(loads) == pytest.approx(np.linalg.solve(matrix, loads))


def test_members_of_several_ranks_compile_apart_and_agree(tmp_path):
    example = ROOT / "examples/cluster/members.py"
    settings = MPI_SETTINGS | {"PYOP2_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(ROOT)}
    answers = output(*mpi_command(4), sys.executable, example, 2, 1, **settings)
    dimensions = re.findall(r"dimension (\d+)", answers)  # the members' lines may run into each other
    assert len(dimensions) == 2 and len(set(dimensions)) == 1
    first, second = ({path.name for path in tmp_path.glob(f"member-{k}/*/*.so")} for k in (0, 1))
    assert first == second and len(first) > 5
    assert len(list(tmp_path.glob("??/*.so"))) == 1  # the row kernels, which each rank loads alone
    with pytest.raises(ValueError, match="do not split"):
        sr.make_ensemble(2)
