"""The adaptive family against Firedrake's own finite elements on the meshes that it chooses."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx

import srfire as sr
from srfire.candidates import AdaptiveMesh, Modes
from srfire.candidates.shared import hierarchical

from .. import pdes
from ..diffusion import l_shape, poisson, refined, unit_load


def bisected(mesh, times):
    for _ in range(times):
        mesh = refined(mesh, lambda x: 1)
    return mesh


def compliance(u):
    return fd.assemble(u * dx)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_each_cycle_is_the_finite_element_solution_on_its_mesh(degree):
    problem, v = poisson(fd.UnitSquareMesh(16, 16, diagonal="crossed"), 3)  # it holds every edge of those meshes
    family = AdaptiveMesh(fd.UnitSquareMesh(2, 2), degree, degree)
    result = sr.refine(problem, unit_load(v), 0, candidates=family, max_cycles=3, guarantee="exact")
    total = compliance(problem.solve(unit_load(v)))
    assert len(result.history) == 3 and result.status == "budget"
    for cycle in result.history:
        plain, w = poisson(cycle.mesh, degree)
        assert cycle.dimension == plain.operator.size - len(plain.constraints.rows)
        assert cycle.residual**2 == pytest.approx(1 - compliance(plain.solve(unit_load(w))) / total, rel=1e-8)
        assert cycle.work == pytest.approx(cycle.families["h"])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("mesh", "degree"), [(lambda: fd.UnitSquareMesh(2, 2), 4), (lambda: fd.UnitCubeMesh(1, 1, 1), 4)]
)
def test_the_modes_of_the_problems_own_mesh_span_its_space(mesh, degree):
    problem, v = poisson(mesh(), degree)
    free = problem.operator.size - problem.comm.allreduce(len(problem.constraints.rows))
    start = AdaptiveMesh(degree=degree).functions(problem)
    assert start.shape[1] == free == sr.Space(problem, start, guarantee="exact").dim
    assert sr.refine(problem, unit_load(v), 1e-8, candidates=AdaptiveMesh(), guarantee="exact").status == "converged"


@pytest.mark.parallel([2, 3])
def test_the_choice_does_not_depend_on_the_ranks():
    def history(comm):
        case = pdes.heat(fd.UnitSquareMesh(20, 20, comm=comm))
        candidates = [AdaptiveMesh(fd.UnitSquareMesh(2, 2, comm=comm), max_degree=3), Modes(3)]
        return sr.refine(case.problem(), case.loads(3), 0.2, candidates=candidates, guarantee="exact").history

    for together, alone in zip(history(fd.COMM_WORLD), history(fd.COMM_SELF), strict=True):
        assert together.families == alone.families and together.residual == pytest.approx(alone.residual)


def test_a_vector_problem_on_quadrilaterals_reaches_its_tolerance():
    case = pdes.elasticity(fd.UnitSquareMesh(12, 12, quadrilateral=True))
    loads, family = case.loads(2), AdaptiveMesh(fd.UnitSquareMesh(1, 1), max_degree=2, name="mesh")
    result = sr.refine(case.problem(), loads, 0.1, candidates=family, guarantee="exact")
    assert result.status == "converged" and case.error(loads[0], result.space.solve(loads[0]).u) <= 0.1
    assert {name for cycle in result.history for name in cycle.families} == {"mesh h", "mesh p"}


def test_it_looks_past_meshes_that_the_incumbent_holds():
    problem, v = poisson(bisected(l_shape(), 3))
    first = sr.refine(problem, unit_load(v), 0.3, candidates=AdaptiveMesh(), guarantee="exact")
    second = sr.refine(problem, unit_load(v), 1e-6, candidates=AdaptiveMesh(), incumbent=first.space, guarantee="exact")
    assert first.history and second.status == "converged"


def test_exchange_keeps_the_mesh():
    case = pdes.heat(fd.UnitSquareMesh(12, 12))
    candidates = [AdaptiveMesh(fd.UnitSquareMesh(1, 1), max_degree=2), Modes(3)]
    options = {"problem": case.problem(), "loads": case.loads(3), "tol": 0, "max_dim": 14}
    mixed = sr.refine(candidates=candidates, exchange=True, **options)
    assert mixed.space.dim <= 14 and mixed.residual <= sr.refine(candidates=candidates[0], **options).residual * (
        1 + 1e-9
    )


def test_bad_input(monkeypatch):
    problem, v = poisson(fd.UnitSquareMesh(6, 6))
    faults = {
        "does not cover": [AdaptiveMesh(fd.RectangleMesh(2, 2, 0.5, 1))],
        "has dimension 3": [AdaptiveMesh(fd.UnitCubeMesh(1, 1, 1))],
        "more than one": [AdaptiveMesh(), AdaptiveMesh()],
    }
    for cause, candidates in faults.items():
        with pytest.raises(ValueError, match=cause):
            sr.refine(problem, unit_load(v), candidates=candidates)
    with pytest.raises(ValueError, match="simplices"):
        AdaptiveMesh(fd.UnitSquareMesh(2, 2, quadrilateral=True))
    with pytest.raises(ValueError, match="max_degree must be at least 3"):
        AdaptiveMesh(degree=3, max_degree=2)
    with pytest.raises(ValueError, match="needs a mesh"):
        sr.refine(sr.Problem.from_matrix(np.eye(2)), np.ones(2), candidates=AdaptiveMesh())
    monkeypatch.setattr(hierarchical, "MAX_ENTRIES", 49 * 10)
    with pytest.raises(ValueError, match="a coarser mesh"):
        sr.refine(problem, unit_load(v), candidates=AdaptiveMesh())
    result = sr.refine(problem, unit_load(v), candidates=AdaptiveMesh(fd.UnitSquareMesh(2, 2)))
    assert result.status == "budget" and result.space.dim <= 10
