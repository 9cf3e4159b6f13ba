"""The transfers of the block V-cycle, against Firedrake's own."""

import firedrake as fd
import numpy as np
import pytest

from srfire.fem.multigrid import coarser_problem, prolongation
from srfire.fem.row_kernels import RowMatrix


def on_triangles():
    return fd.VectorFunctionSpace(fd.MeshHierarchy(fd.UnitSquareMesh(3, 3), 1)[-1], "CG", 2)


def on_layers():
    mesh = fd.ExtrudedMeshHierarchy(fd.MeshHierarchy(fd.UnitIntervalMesh(6), 1), 1, base_layer=3)[-1]
    return fd.FunctionSpace(mesh, "CG", 1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make_space", [on_triangles, on_layers])
def test_a_block_is_prolonged_as_firedrake_prolongs_each_column(make_space):
    space = make_space()
    fine = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx, [fd.DirichletBC(space, 0, 1)]
    form, (bc,) = coarse = coarser_problem(*fine)
    function, width = fd.Function(form.arguments()[0].function_space()), 32 + 16 + 8 + 4 + 2 + 1
    function.dat.data_wo[:] = np.random.default_rng(space.comm.rank).normal(size=function.dat.data_ro.shape)
    block = np.outer(function.dat.data_ro, np.arange(1, width + 1))
    bc.zero(function)
    expected = np.outer(fd.prolong(function, fd.Function(space)).dat.data_ro, np.arange(1, width + 1))

    found = np.empty_like(expected)
    RowMatrix(prolongation(coarse, fine)).apply_into(block, found)
    assert found == pytest.approx(expected, abs=1e-10)
