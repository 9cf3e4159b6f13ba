"""Local waves, fundamental solutions and optical paths against their formulas, and the shadow against plain runs."""

import firedrake as fd
import numpy as np
import pytest
import scipy.special

import srfire as sr
from srfire.candidates import (
    FundamentalSolutions,
    HarmonicModes,
    Hats,
    Interfaces,
    LocalWaves,
    Modes,
    OpticalModes,
    PartitionWaves,
    Quadtree,
    Responses,
)
from srfire.fem.sampling import node_coordinates

from .. import pdes


def magnetic():
    case = pdes.case("magnetic")
    space = fd.FunctionSpace(case.space.mesh(), "CG", 1)
    problem = case.problem(geometry=sr.geometry.RawResidual(), mat_type="aij")
    return problem, *node_coordinates(space)[: space.dof_dset.size].T


@pytest.mark.parallel([1, 2])
def test_the_waves_are_their_formulas():
    problem, x, y = magnetic()
    wave = np.exp(9j * y)
    local = LocalWaves(9, [(0, 1)], 0, 1).functions(problem)
    assert local.shape[1] == 5
    assert local[:, 3] == pytest.approx(-wave * np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y) * (x > 0.5) * (y < 0.5))
    slowed = LocalWaves(12, [(0, 1)], 1, 1, index=fd.SpatialCoordinate(problem.function_space.mesh())[0])
    assert slowed.functions(problem)[:, 2] == pytest.approx(local[:, 3])
    assert PartitionWaves(9, [(0, 1)], 2).functions(problem).sum(axis=1) == pytest.approx(wave * np.minimum(2 * x, 1))
    outgoing = scipy.special.hankel1(0, 9 * np.sqrt((x - 0.3) ** 2 + (y - 0.6) ** 2 + 0.01)) * np.sin(np.pi * x / 2)
    found = FundamentalSolutions(9, (0.3, 0.6), 0.1).functions(problem)
    assert found == pytest.approx(np.column_stack([outgoing, outgoing.conj()]))
    steps = Interfaces(fd.SpatialCoordinate(problem.function_space.mesh())[0], 0.4, 0.1).functions(problem)
    assert steps == pytest.approx((1 + np.tanh(np.outer(x - 0.4, [10, -10]))) * (x > 0)[:, None])
    for family, message in [(FundamentalSolutions(9, (1, 2, 3)), "centres"), (LocalWaves(9, levels=30), "limit")]:
        with pytest.raises(ValueError, match=message):
            family.functions(problem)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["magnetic", "stirred"])
def test_the_factored_products_are_those_of_the_columns(name):
    problem = pdes.case(name).problem(geometry=sr.geometry.RawResidual(), mat_type="aij")
    family, duals = PartitionWaves([5, 9], 3, 3), problem.read_loads(pdes.case(name).loads(2))
    expected = problem.comm.allreduce(family.functions(problem).conj().T @ duals)
    assert family.proposal(problem).pool.products(duals) == pytest.approx(expected)


def test_local_waves_keep_to_the_trees_cells():
    problem, loads = magnetic()[0], pdes.case("magnetic").loads(1)
    waves = LocalWaves(9, [(0, 1)], 1, 2)
    assert sr.refine(problem, loads, 0, candidates=waves, selection=sr.Greedy()).space.dim == 20
    assert sr.refine(problem, loads, 0, candidates=[Quadtree(1, 1, 1), waves], selection=sr.Greedy()).space.dim == 6 + 4


@pytest.mark.parallel([1, 2])
def test_optical_paths_integrate_the_index():
    case = pdes.laplace(pdes.square())
    problem, position = case.problem(mat_type="aij"), fd.SpatialCoordinate(case.space.mesh())
    x, y = node_coordinates(case.space)[: case.space.dof_dset.size].T
    expected = np.sin(np.pi * (x + y * x**2) / (1 + y)) * np.sin(np.pi * (y + x * y**2) / (1 + x))
    found = OpticalModes(1, 1 + 2 * position[0] * position[1]).functions(problem)
    assert found[:, 0] == pytest.approx(expected, abs=1e-9)
    with pytest.raises(ValueError, match="positive"):
        OpticalModes(1, position[0] - 0.5).functions(problem)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family", [OpticalModes(4, 1.7), HarmonicModes(4)], ids=["optical", "harmonic"])
def test_a_constant_coefficient_gives_the_plain_modes_and_the_quotient_says_so(family):
    case = pdes.laplace(pdes.square(cells=10))
    problem = case.problem(mat_type="aij")
    found = sr.Space(problem, Modes(4).functions(problem)).assess(family.functions(problem), case.loads(1))
    assert found.rank == 0 and found.expected_gain == 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("count", [2, 60])
@pytest.mark.parametrize(
    "lure, deployed", [(Modes(3, cost=1e-9), True), (Responses(), False)], ids=["modes", "responses"]
)
def test_the_shadow_deploys_the_better_of_two_plain_runs_for_less_work(count, lure, deployed):
    case, tree = pdes.case("heat"), Quadtree(0, 3)
    problem, loads = case.problem(mat_type="aij"), case.loads(2, width=0.05) * (count // 2)
    options = {"tol": 0, "max_dim": 9, "selection": sr.Greedy(), "gate": sr.certify.InfSupGate(1e-6)}
    plain = [sr.refine(problem, loads, candidates=families, **options) for families in ([tree], [tree, lure])]
    result = sr.refine(problem, loads, candidates=[tree, lure], shadow=[tree], **options)
    assert result.shadow.deployed == deployed
    for found, expected in ((result, plain[not deployed]), (result.shadow.other, plain[deployed])):
        assert found.space.solve_many(loads).array == pytest.approx(expected.space.solve_many(loads).array)
    assert plain[1].applications < result.applications < plain[0].applications + plain[1].applications - 100
    with pytest.raises(ValueError, match="very families"):
        sr.refine(problem, loads, candidates=[tree], shadow=[Hats()])
