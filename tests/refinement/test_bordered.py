import firedrake as fd
import numpy as np
import pytest
import scipy.sparse

import srfire as sr
from srfire.fem.values import set_values, values_of
from srfire.linalg.operators import multiply


def curl_curl(mesh, degree):
    space = fd.FunctionSpace(mesh, "N1curl", degree)
    u, v, (x, y) = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)
    form = (fd.inner(fd.curl(u), fd.curl(v)) + fd.inner(u, v)) * fd.dx
    problem = sr.Problem(form, fd.DirichletBC(space, 0, "on_boundary"), mat_type="aij")
    return problem, fd.inner(fd.as_vector([y * y, x]), v) * fd.dx


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("cells", "degree"), [(3, 2), (6, 1)])
def test_a_nested_edge_space_gives_its_own_galerkin_solution(cells, degree):
    mesh = fd.UnitSquareMesh(3, 3)
    coarse, coarse_load = curl_curl(mesh, 1)
    fine, load = curl_curl(mesh if cells == 3 else fd.UnitSquareMesh(cells, cells), degree)
    expected = fd.Function(fine.function_space)
    matrix = sr.prolongation(coarse.function_space, fine.function_space)
    set_values(expected, multiply(matrix, values_of(coarse.solve(coarse_load))[:, None])[:, 0])
    space = sr.BorderedSpace(fine, coarse.function_space, guarantee="exact")
    assert space.dim == 21 and abs(fd.errornorm(expected, space.solve(load).u, "hcurl")) < 1e-12


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("guarantee", "slack"), [("exact", 1 + 1e-8), ("probabilistic", 3.5)])
def test_bounds_hold_and_responses_reach_the_solution(guarantee, slack):
    problem, load = curl_curl(fd.UnitSquareMesh(3, 3), 2)
    space = sr.BorderedSpace(problem, fd.FunctionSpace(problem.function_space.mesh(), "N1curl", 1), guarantee=guarantee)
    answer, full = space.solve(load), problem.solve(load)
    error = abs(fd.errornorm(full, answer.u, "hcurl") / fd.norm(full, "hcurl"))
    assert error <= answer.error <= slack * error and not answer.covered
    enriched = space.enrich(load, 3).space
    assert enriched.dim == space.dim + 1 and enriched.solve(load).error < 1e-9
    assert space.solve(load).error == pytest.approx(answer.error)


def test_it_agrees_with_the_dense_space_and_the_gate_rejects_near_duplicates():
    random = np.random.default_rng(0)
    root, coarse, (first, second, noise), loads = (random.normal(size=s) for s in ((20, 20), (20, 6), (3, 20), (20, 4)))
    problem = sr.Problem.from_matrix(root @ root.T + np.eye(20))
    low = sr.BorderedSpace(problem, scipy.sparse.csr_array(coarse))
    candidates = np.column_stack([first, first + 1e-4 * noise + coarse[:, 0], second, coarse[:, 1]])
    found = low.enrich(loads, 4, candidates, riesz_floor=1e-3)
    kept = candidates[:, [indices[0] for _, indices in found.accepted]]
    assert (len(found.accepted), len(found.rejected)) == (2, 1) and ("functions", [2]) in found.accepted
    dense = sr.Space(problem, np.hstack([coarse, kept])).solve_many(loads)
    ours = found.space.solve_many(loads)
    assert ours.array == pytest.approx(dense.array) and ours.errors == pytest.approx(dense.errors)
    widths = sr.Space(problem, coarse).assess(kept[:, 0], loads), sr.Space(problem, coarse).assess(kept[:, 1], loads)
    unit = kept / [assessment.widths[0] for assessment in widths]
    assert found.riesz_lower == pytest.approx(sr.Space(problem, coarse).assess(unit, loads).riesz_lower)
    assert len(low.enrich(loads, 4, candidates, riesz_floor=0).accepted) == 3
    assert sr.BorderedSpace(problem, scipy.sparse.csr_array(coarse), candidates).dim == 9


@pytest.mark.parallel([1, 2])
def test_bad_input_is_refused_by_cause():
    problem, _ = curl_curl(fd.UnitSquareMesh(3, 3), 2)
    mesh, identity = problem.function_space.mesh(), sr.Problem.from_matrix(np.eye(3))
    for arguments, cause in [
        ((problem, fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "N1curl", 1)), "not nested"),
        ((curl_curl(mesh, 1)[0], problem.function_space), "not nested"),
        ((problem, fd.FunctionSpace(mesh, "CG", 1)), "same shape"),
        ((identity, scipy.sparse.csr_array(np.ones((3, 2)))), "not independent"),
        ((identity, scipy.sparse.eye_array(4)), "4 rows, not 3"),
        (
            (sr.Problem.from_matrix(np.eye(3), geometry=sr.geometry.Ideal()), scipy.sparse.eye_array(3)),
            "energy geometry",
        ),
    ]:
        with pytest.raises(ValueError, match=cause):
            sr.BorderedSpace(*arguments)
