"""The tree's cells against the functions that it admits, and budgets in cost."""

import firedrake as fd
import numpy as np
import pytest

import srfire as sr
from srfire.candidates import Hats, Modes, Quadtree

from .. import pdes


def refined(case, family, dim, **options):
    options = {"selection": sr.Greedy(), "guarantee": "exact"} | options
    return sr.refine(case.problem(mat_type="aij"), case.loads(1, width=0.05), 1e-9, dim, family, **options)


def test_the_space_is_the_piecewise_linear_one_of_the_leaves():
    case = pdes.laplace(fd.UnitIntervalMesh(64))
    result = refined(case, Quadtree(1, 6, degree=1), 9)
    ends = np.unique(result.history[-1].mesh.cells)
    assert [len(cycle.mesh.cells) for cycle in result.history] == list(range(3, 11))
    x, (load,) = case.space.mesh().coordinates.dat.data_ro.real, case.loads(1, width=0.05)
    # In one dimension the Galerkin solution interpolates the full one.
    full = case.reference(load).dat.data_ro.real[np.argsort(x)]
    assert result.space.solve(load).u.dat.data_ro == pytest.approx(np.interp(x, ends, full[(64 * ends).astype(int)]))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", [{}, {"selection": sr.Bulk()}, {"exchange": True}])
def test_the_leaves_tile_the_box_and_the_space_is_polynomial_on_each(options):
    case = pdes.laplace(pdes.square(cells=32))
    result = refined(case, Quadtree(1, 4, degree=2), 30, **options)
    cells = result.history[-1].mesh.cells
    assert np.prod(cells[:, 1] - cells[:, 0], axis=1).sum() == pytest.approx(1) and len(cells) > 4
    assert {name for cycle in result.history for name in cycle.families} == {"h", "p"}
    if "exchange" in options:  # a swap may leave a bubble without the split that offered it
        return
    comm = case.space.comm
    points = np.vstack(comm.allgather(case.space.mesh().coordinates.dat.data_ro.real))
    values = np.concatenate(comm.allgather(sum(f.dat.data_ro.real for f in result.space.functions())))
    for low, high in cells:
        inside = ((points > low - 1e-9) & (points < high + 1e-9)).all(axis=1)
        table = np.polynomial.polynomial.polyvander2d(*((points[inside] - low) / (high - low)).T, [2, 2])
        assert table @ np.linalg.lstsq(table, values[inside])[0] == pytest.approx(values[inside], abs=1e-10)


def test_a_full_tree_holds_the_whole_space_and_misuse_is_refused():
    assert refined(pdes.laplace(pdes.square(cells=8)), Quadtree(0, 3, degree=1), None).status == "converged"
    with pytest.raises(ValueError, match="'quadtree' would be past the limit"):
        refined(pdes.case("heat"), Quadtree(2, 30), 20)
    case = pdes.case("quadratic")
    with pytest.raises(ValueError, match="only refine"):
        sr.BorderedSpace(case.problem(), fd.FunctionSpace(case.space.mesh(), "CG", 1)).enrich(
            case.loads(1), 2, Quadtree()
        )


@pytest.mark.parametrize("selection", [sr.Greedy(), sr.Bulk()])
def test_a_budget_in_cost_is_spent_and_never_passed(selection):
    families = [Hats(3, cost=0.1), Modes(3, cost=0.7), sr.candidates.Responses(cost=50)]
    result = refined(pdes.case("heat"), families, None, max_cost=2.3, selection=selection)
    assert result.status == "budget" and result.work == pytest.approx(2.3)
    assert refined(pdes.case("heat"), families, None, max_cost=0).space.dim == 0
    with pytest.raises(ValueError, match="max_cost"):
        refined(pdes.case("heat"), families, 5, max_cost=1, exchange=True)
