"""Solves that a certificate rests on, with solvers that cannot be trusted."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import srfire as sr
from srfire.linalg.noise import Stream, seed_sequence
from srfire.systems.checked_solves import Amplification

from .. import pdes

LOOSE = {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-3}
LOOSE_GMRES = {"ksp_type": "gmres", "ksp_gmres_restart": 200, "pc_type": "jacobi", "ksp_rtol": 1e-3}


def islands(contrast, side=16):
    """Five-point diffusion around conductive islands, each of which has a mode that a loose iteration misses."""
    differences = scipy.sparse.eye_array(side + 1, side) - scipy.sparse.eye_array(side + 1, side, k=-1)
    nodes, edges = np.arange(side) % 5 >= 2, np.arange(side + 1) % 5 >= 3
    edges[-1] = False
    along_x, along_y = (scipy.sparse.kron(*pair) for pair in [(differences, np.eye(side)), (np.eye(side), differences)])
    weights = (np.where(np.outer(*pair).ravel(), contrast, 1.0) for pair in [(edges, nodes), (nodes, edges)])
    return sum(d.T @ scipy.sparse.diags_array(k) @ d for d, k in zip((along_x, along_y), weights, strict=True)).tocsr()


@pytest.mark.parametrize("contrast", [1.0, 1e8])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_amplification_is_above_the_inverses_norm_and_within_its_laws_reach(contrast, is_complex):
    matrix = islands(contrast)
    system = sr.Problem.from_matrix(
        matrix, solver_parameters=LOOSE_GMRES if is_complex and contrast == 1 else None, is_complex=is_complex
    ).system
    roots = np.sqrt(matrix.diagonal())
    truth = scipy.linalg.norm(np.linalg.inv(matrix.toarray()) * roots, 2)
    assert 1 <= Amplification(system, roots).bound(np.asarray) / truth < 5000


@pytest.mark.real_build
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_each_checked_solve_is_within_its_stated_error(scale):
    matrix = scale * islands(1e8)
    geometry = sr.Problem.from_matrix(matrix, solver_parameters=LOOSE).geometry
    loads = np.random.default_rng(0).normal(size=(matrix.shape[0], 6)) * [0, 1e-100, 1, 1, 1, 1e100]
    root = np.linalg.cholesky(matrix.toarray()).T
    exact = scipy.linalg.cho_solve((root, False), loads)
    sizes = np.linalg.norm(root @ exact, axis=0)
    responses, errors = geometry.solve_checked(loads, 1e-2)
    assert np.all(np.linalg.norm(root @ (responses - exact), axis=0) <= errors + geometry.floor * sizes)
    assert np.all(errors <= 1.01e-2 * sizes)
    lower, upper = geometry.residual_range(loads)
    assert np.all((lower <= sizes * (1 + geometry.floor)) & (sizes * (1 - geometry.floor) <= upper))
    assert upper == pytest.approx(sizes, rel=3e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["heat", "neumann", "magnetic"])
def test_loose_probes_are_within_their_stated_shift_of_exact_ones(name):
    case, seed = pdes.case(name), seed_sequence(0, Stream.BOUND)
    options = {"geometry": sr.geometry.Ideal() if name == "magnetic" else None, "mat_type": "aij"}
    exact, loose = (case.problem(solver_parameters=solver, **options) for solver in (None, LOOSE_GMRES))
    (probes, no_shift), (approximate, shift) = (problem.geometry.probes(32, seed) for problem in (exact, loose))
    loads = exact.read_loads(case.loads(5))
    moved = np.linalg.norm(exact.comm.allreduce((approximate - probes).conj().T @ loads), axis=0)
    assert no_shift == 0 < shift <= 5e-3
    assert np.all(moved <= (shift + 1e-10) * exact.geometry.residual_norms(loads))


@pytest.mark.parametrize(
    ("parameters", "is_exact"),
    [
        (None, True),
        ({"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}, True),
        ({"pc_type": "lu", "mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-4}, False),
        ({"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}, False),
        ({"ksp_type": "richardson", "pc_type": "cholesky"}, False),
        ({"ksp_type": "cg"}, False),
    ],
)
def test_only_a_plain_factorization_goes_unchecked(parameters, is_exact):
    assert sr.Problem.from_matrix(islands(1.0), solver_parameters=parameters).system.is_exact == is_exact


def test_a_solver_that_stops_making_progress_is_refused(monkeypatch):
    problem = sr.Problem.from_matrix(islands(1.0), solver_parameters=LOOSE_GMRES)
    monkeypatch.setattr(problem.system, "solve", lambda loads, **options: 1e-6 * loads)
    with pytest.raises(sr.SolverError, match="do not halve a residual"):
        problem.solve(np.ones(problem.operator.size))


def test_a_cache_keeps_the_checks_with_the_probes(tmp_path):
    case, found = pdes.case("heat"), []
    for _ in range(2):
        problem = case.problem(solver_parameters=LOOSE_GMRES, mat_type="aij", cache=tmp_path)
        found.append((sr.Space(problem, []).solve(case.loads(1)[0]).error, problem.system.solves))
    assert found[0][0] == found[1][0] and found[0][1] > found[1][1] == 0
