import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, inner

from srfire.fem.meshes.nesting import carry, refine_cells
from srfire.fem.meshes.simplices import corners
from srfire.fem.meshes.triangulation import Triangulation


def twice_refined(mesh):
    for _ in range(2):
        mesh = refine_cells(mesh, corners(mesh).mean(axis=1)[:, 0] < 0.4)
    return mesh


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("family", "degree", "dimension"), [("CG", 3, 2), ("DG", 0, 2), ("RT", 2, 2), ("CG", 1, 3)])
def test_a_carried_function_has_the_same_values(family, degree, dimension):
    coarse = fd.UnitSquareMesh(3, 3) if dimension == 2 else fd.UnitCubeMesh(2, 1, 1)
    function, fine = fd.Function(fd.FunctionSpace(coarse, family, degree)), twice_refined(coarse)
    function.dat.data[:] = np.random.default_rng(coarse.comm.rank).normal(size=function.dat.data.shape)
    points = np.random.default_rng(0).uniform(size=(40, dimension))
    before, after = (
        fd.PointEvaluator(m, points).evaluate(f) for m, f in ((coarse, function), (fine, carry(function, fine)))
    )
    assert after == pytest.approx(before, abs=1e-10)


@pytest.mark.parallel([1, 2])
def test_a_form_keeps_its_markers_and_its_moved_mesh():
    coarse = fd.UnitSquareMesh(3, 3)
    coarse.coordinates.dat.data[:] *= [0.5, 3]
    stored = coarse.topology_dm.getCoordinatesLocal().array.copy()
    x, fine = fd.SpatialCoordinate(coarse), twice_refined(coarse)
    form = carry(inner(x, fd.FacetNormal(coarse)) * ds(2) + x[1] * dx, fine)
    assert form.ufl_domain() is fine and fd.assemble(form) == pytest.approx(1.5 + 2.25)
    assert np.array_equal(coarse.topology_dm.getCoordinatesLocal().array, stored)


def test_a_mesh_that_moved_after_its_refinement_is_refused():
    coarse = fd.UnitSquareMesh(3, 3)
    fine = twice_refined(coarse)
    fine.coordinates.dat.data[:] += 0.1
    with pytest.raises(ValueError, match="not nested"):
        carry(fd.Function(fd.FunctionSpace(coarse, "CG", 1)), fine)


@pytest.mark.parallel([1, 2, 3])
def test_a_triangulation_is_the_same_on_any_partition_and_refines_the_marked_cell():
    shared, alone = (Triangulation.of(fd.UnitSquareMesh(3, 2, comm=comm)) for comm in (fd.COMM_WORLD, fd.COMM_SELF))
    assert np.array_equal(shared.points, alone.points) and np.array_equal(shared.cells, alone.cells)
    for cell in (0, 7):
        finer = shared.replica().refined(np.arange(12) == cell)
        parents = shared.locate(finer.points[finer.cells].mean(axis=1)).shares.indices
        assert np.count_nonzero(parents == cell) == 4 and len(parents) < 24


def test_hats_reproduce_linear_functions_and_shares_sum_to_one():
    triangulation = Triangulation.of(fd.UnitCubeMesh(2, 1, 2))
    points = np.vstack([np.random.default_rng(0).uniform(size=(30, 3)), triangulation.points])
    location = triangulation.locate(points)
    assert location.covered and location.shares.sum(axis=1) == pytest.approx(1)
    assert location.hats @ triangulation.points == pytest.approx(points)
    assert not triangulation.locate(points + 0.01).covered
