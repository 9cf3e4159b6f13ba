"""Block solves of forms, against Firedrake's own factorization, and the choice between the two."""

import re
from functools import cache

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

import srfire as sr
from srfire.fem.row_kernels import RowMatrix
from srfire.linalg.factor_cost import FactorCost
from srfire.linalg.operators import from_local_rows
from srfire.systems import block_solver, solver_choice

from .. import pdes

MULTIGRID, RAW = {"pc_type": "mg"}, sr.geometry.RawResidual()


@cache
def nested(build):
    return build(fd.MeshHierarchy(pdes.square(cells=4), 2)[-1])


def assert_solves(case, problem, count=9, tol=1e-7):
    loads = case.loads(count)
    solutions = problem.solve_many(loads)
    assert len(solutions) == count
    for column in (0, -1):
        exact = case.reference(loads[column])
        case.remove_nullspace(exact)
        assert fd.errornorm(exact, solutions[column]) <= tol * fd.norm(exact)


@pytest.mark.parallel([1, 3])
def test_the_row_product_is_the_matrixs_at_every_width():
    comm, random = fd.COMM_WORLD, np.random.default_rng(0)
    whole = scipy.sparse.random_array((40, 25), density=0.2, rng=random).tocsr()
    rows, columns = (np.array_split(np.arange(size), comm.size)[comm.rank] for size in whole.shape)
    matrix = RowMatrix(from_local_rows(comm, whole[rows], len(columns)))
    for width in (1, 7, 32, 63):
        block, out = (
            random.normal(size=(25, width)).astype(PETSc.ScalarType),
            np.ones((len(rows), width), PETSc.ScalarType),
        )
        matrix.apply_into(block[columns], out)
        matrix.apply_into(block[columns], out, adds=True)
        assert out == pytest.approx(2 * (whole @ block)[rows])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("build", "parameters"),
    [
        (pdes.inhomogeneous, MULTIGRID),
        (pdes.inhomogeneous, MULTIGRID | {"mat_type": "aij"}),
        (pdes.neumann, MULTIGRID),
        (pdes.neumann, {"pc_type": "gamg"}),
        (pdes.elasticity, MULTIGRID),
        (pdes.inhomogeneous, {"pc_type": "bjacobi"}),
    ],
    ids=["matrix-free", "assembled", "nullspace", "algebraic", "components", "PETSc's"],
)
def test_a_definite_form_is_solved_in_blocks(build, parameters):
    case = nested(build)
    problem = case.problem(solver_parameters=parameters)
    assert_solves(case, problem)
    assert problem.system.block_solver.method == "cg"


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("preconditioner", ["mg", "gamg", "jacobi", "bjacobi"])
def test_a_form_that_is_not_symmetric_and_its_adjoint_are_solved_in_blocks(preconditioner):
    case = nested(pdes.stirred)
    problem = case.problem(geometry=RAW, solver_parameters={"pc_type": preconditioner})
    assert_solves(case, problem)
    loads = problem.read_loads(case.loads(9))
    exact = case.problem(geometry=RAW).system.solve(loads, adjoint=True)
    assert problem.system.solve(loads, adjoint=True) == pytest.approx(exact, abs=1e-7)
    assert problem.system.block_solver.method == "gmres"


@pytest.mark.parametrize("own", [{}, {"ksp_norm_type": "unpreconditioned"}, {"mg_levels_ksp_max_it": 3}])
def test_a_users_own_settings_go_by_columns_and_a_block_takes_no_more_iterations(own):
    case = nested(pdes.inhomogeneous)
    problem = case.problem(solver_parameters=MULTIGRID | own)
    before = problem.system.iterations
    assert_solves(case, problem)
    assert (problem.system.block_solver is None) == bool(own) and problem.system.iterations - before <= 9 * 20


def test_solve_many_stops_where_the_parameters_say():
    case = nested(pdes.laplace)
    (load,) = case.loads(1)
    (rough,) = case.problem(solver_parameters=MULTIGRID | {"ksp_rtol": 1e-3}).solve_many([load])
    assert 1e-6 < case.error(load, rough) < 1e-2
    assert case.problem().solve_many([]) == []
    assert_solves(case, case.problem(), tol=1e-12)


def test_building_a_problem_costs_less_than_one_solve():
    case = nested(pdes.laplace)
    problem = case.problem(solver_parameters=MULTIGRID)
    checks = problem.system.iterations
    problem.solve_many(case.loads(1))
    assert 0 < checks < problem.system.iterations - checks


def test_the_width_follows_the_memory_at_hand(monkeypatch):
    case = nested(pdes.laplace)
    problem, widths = case.problem(solver_parameters=MULTIGRID), []
    monkeypatch.setattr(block_solver, "TRIFLE", 0)
    for count in (0, 1e6, 1e9):
        monkeypatch.setattr(block_solver, "memory_at_hand", lambda _, count=count: count)
        widths.append(problem.system.width(problem.comm))
        assert_solves(case, problem, 20)
    assert widths[0] == 1 < widths[1] < widths[2] == 32


@cache
def cube_matrix(side=24):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line, format="csr")


@pytest.mark.real_build
@pytest.mark.parallel([1, 2])
def test_the_analysis_foretells_the_factor():
    comm, whole = fd.COMM_WORLD, cube_matrix()
    rows = np.array_split(np.arange(whole.shape[0]), comm.size)[comm.rank]
    cost, nonzeros = FactorCost.analysed(from_local_rows(comm, whole[rows], len(rows)), comm)
    factor = sr.Problem.from_matrix(whole).system.solver.ksp.pc.getFactorMatrix()
    assert nonzeros == whole.nnz and 0.5 < cost.entries / factor.getInfo()["nz_used"] < 2
    assert (
        FactorCost.at_best(len(whole.indptr), 3).entries
        < cost.entries
        < FactorCost.at_worst(len(whole.indptr), 3).entries
    )


@pytest.mark.real_build
@pytest.mark.parametrize(
    ("at_hand", "solves", "words"),
    [
        (5e7, 500, "a Cholesky factorization, since its factor takes under"),
        (5e7, 20, "a Cholesky factorization, since its factor takes about .* too few for multigrid"),
        (1e7, 500, "algebraic multigrid, since a factor would take about"),
        (1e9, 1, "algebraic multigrid, since for 1 solves .* a trial needed fewer"),
    ],
)
def test_the_solver_is_chosen_by_memory_and_work(at_hand, solves, words, monkeypatch):
    monkeypatch.setattr(solver_choice, "TRIFLE", 0)
    monkeypatch.setattr(solver_choice, "memory_at_hand", lambda _: at_hand)
    matrix = cube_matrix()
    problem, load = sr.Problem.from_matrix(matrix, expected_solves=solves), np.ones(matrix.shape[0])
    assert re.match(words, problem.solver_choice)
    assert matrix @ problem.solve_many([load])[0] == pytest.approx(load)


def test_a_clear_case_needs_no_analysis(monkeypatch):
    monkeypatch.setattr(solver_choice, "TRIFLE", 0)
    monkeypatch.setattr(FactorCost, "analysed", None)
    assert "its factor takes under" in sr.Problem.from_matrix(pdes.spd_matrix(300)).solver_choice


def test_a_cache_never_gives_one_solvers_results_to_another(tmp_path, monkeypatch):
    matrix, loads = pdes.spd_matrix(300), np.random.default_rng(0).normal(size=(300, 3))
    identities = []
    for at_hand in (1e9, 0):
        monkeypatch.setattr(solver_choice, "TRIFLE", 0)
        monkeypatch.setattr(solver_choice, "memory_at_hand", lambda _, at_hand=at_hand: at_hand)
        problem = sr.Problem.from_matrix(matrix, cache=tmp_path)
        assert sr.refine(problem, loads).status == "converged" and problem.system.direct == (at_hand > 0)
        identities.append(problem.system.identity)
    assert identities[0] != identities[1]


@pytest.mark.parametrize("solves", [0, 2.5, "many"])
def test_expected_solves_must_be_a_count(solves):
    with pytest.raises((TypeError, ValueError), match="expected_solves"):
        sr.Problem.from_matrix(pdes.spd_matrix(5), expected_solves=solves)
