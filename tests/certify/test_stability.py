"""The inf-sup constant, its gate, and the enclosures that need constants."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg

import srfire as sr
from srfire import geometry
from srfire.certify import InfSupGate, continuum_enclosure, residual_enclosure, two_level_enclosure

from .. import pdes
from ..geometry.dense import MASS, RIESZ, SIZE, draw, operator


def dense_inf_sup(matrix, functions, tests):
    coupling = tests.conj().T @ matrix @ functions
    gram = coupling.conj().T @ np.linalg.solve(tests.conj().T @ RIESZ @ tests, coupling)
    return np.sqrt(abs(scipy.linalg.eigvalsh(gram, functions.conj().T @ MASS @ functions)[0]))


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_constant_is_the_dense_eigenvalue_and_paired_tests_raise_it(dtype):
    matrix, (functions, tests) = operator(dtype), draw(dtype, 1, 5, 8)
    space = sr.Space(sr.Problem.from_matrix(matrix, geometry=geometry.TestNorm(RIESZ)), functions)
    whole, some = space.inf_sup(MASS), space.inf_sup(MASS, tests)
    assert (whole, some) == pytest.approx([dense_inf_sup(matrix, functions, y) for y in (np.eye(SIZE), tests)])
    assert space.inf_sup(MASS, tests[:, :4]) < 1e-12 < some < 0.5 * whole
    assert space.paired_tests(0.99 * some, MASS, tests) == []
    for least in (1.2 * some, 0.999 * whole):
        added = space.paired_tests(least, MASS, tests)
        assert 0 < len(added) <= 5 and dense_inf_sup(matrix, functions, np.column_stack([tests, *added])) >= least
    assert len(space.paired_tests(1.2 * some, MASS, tests)) < 5
    with pytest.raises(ValueError, match="whole test space gives"):
        space.paired_tests(1.01 * whole, MASS)
    with pytest.raises(ValueError, match="norm on the trial space"):
        sr.Space(sr.Problem.from_matrix(matrix, geometry=geometry.RawResidual()), functions).inf_sup(tests=tests)


@pytest.mark.parametrize("selection", [sr.Greedy(), sr.Bulk(0.9, screen=None)], ids=str)
@pytest.mark.parametrize("candidates", [None, draw(float, 2, 40)[0]], ids=["responses", "pool"])
def test_the_gate_keeps_the_space_stable(selection, candidates):
    matrix, (loads,) = operator(float), draw(float, 3, 20)
    problem = sr.Problem.from_matrix(matrix, geometry=geometry.TestNorm(RIESZ))
    options = {"tol": 0, "max_dim": 20, "candidates": candidates, "selection": selection}
    least = 1.3 * sr.refine(problem, loads, **options).space.inf_sup(MASS)
    gated = sr.refine(problem, loads, gate=InfSupGate(least, MASS), **options)
    assert (
        gated.space.dim > 0 and dense_inf_sup(matrix, np.column_stack(gated.space.functions()), np.eye(SIZE)) >= least
    )
    assert sr.refine(problem, loads, gate=InfSupGate(1e3, MASS), **options).status == "no_gain"


@pytest.mark.parallel([1, 2])
def test_the_constant_of_a_form_is_the_root_of_its_eigenvalue():
    case = pdes.laplace(pdes.square(cells=24))
    x, y = fd.SpatialCoordinate(case.space.mesh())
    space = sr.Space(case.problem(), [fd.sin(k * np.pi * x) * fd.sin(np.pi * y) for k in (1, 2)])
    assert space.inf_sup() == pytest.approx(np.sqrt(2) * np.pi, rel=1e-2)


def test_enclosures_hold_the_error_against_an_exact_solution():
    def solved(cells):
        case = pdes.laplace(fd.UnitIntervalMesh(cells))
        (x,) = fd.SpatialCoordinate(case.space.mesh())
        space = sr.Space(case.problem(), [fd.sin(np.pi * x)], guarantee="exact")
        load = fd.inner(2, fd.TestFunction(case.space)) * fd.dx
        full, reduced = case.reference(load), space.solve(load)
        errors = [np.sqrt(abs(fd.assemble(abs((x * (1 - x) - u).dx(0)) ** 2 * fd.dx))) for u in (full, reduced.u)]
        return reduced.error * np.sqrt(abs(case.energy(full))), *errors

    distance, discretization, error = solved(32)
    found = continuum_enclosure(distance, distance, discretization_error=2 / (np.pi * 32))  # h |f| / pi
    assert 0 < found.lower <= error <= found.upper and not found.abstained
    between_levels = np.sqrt(discretization**2 - solved(64)[1] ** 2)
    levels = two_level_enclosure(between_levels, saturation=0.5)
    assert levels.lower <= discretization <= levels.upper and levels.beats(found) is (levels.upper < found.lower)


def test_a_residual_encloses_the_error_by_the_extreme_singular_values():
    matrix, (error,) = operator(complex), draw(complex, 0, 1)
    values, residual = scipy.linalg.svdvals(matrix), np.linalg.norm(matrix @ error)
    found = residual_enclosure(residual, residual, inf_sup=values[-1], continuity=values[0])
    assert (found.lower, found.upper) == pytest.approx((residual / values[0], residual / values[-1]))
    assert found.lower < np.linalg.norm(error) < found.upper


def test_a_missing_constant_means_abstention():
    for found, missing in [
        (continuum_enclosure(1, 2), "discretization_error"),
        (residual_enclosure(1, 2, continuity=4), "inf_sup"),
        (two_level_enclosure(1), "saturation"),
    ]:
        assert found.missing == (missing,) and found.upper == np.inf
        assert found.abstained and not found.beats(two_level_enclosure(1e9, saturation=0.1))
    for bad in (
        lambda: two_level_enclosure(1, saturation=1),
        lambda: continuum_enclosure(2, 1, discretization_error=0),
        lambda: residual_enclosure(1, 2, inf_sup=3, continuity=2),
        lambda: residual_enclosure(1, 2, inf_sup=0),
    ):
        with pytest.raises(ValueError, match="must be"):
            bad()
