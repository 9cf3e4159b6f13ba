import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from petsc4py import PETSc
from pyop2.configuration import configuration
from slepc4py import SLEPc

from srfire.fem import form_operator
from srfire.fem.form_operator import FormOperator
from srfire.linalg.operators import MatrixOperator, as_dense_mat, multiply

from .. import pdes


def convection():
    space = fd.FunctionSpace(pdes.square(cells=5), "CG", 1)
    u, v = pdes.arguments(space)
    return pdes.Case(inner(grad(u), grad(v)) * dx + inner(5 * u.dx(0), v) * dx, pdes.zero_on(space, 1))


def zeros_beside_arguments():
    mesh = pdes.square(cells=3)
    u, v = pdes.arguments(fd.FunctionSpace(mesh, "CG", 1))
    left = fd.SpatialCoordinate(mesh)[0] < 0.5
    return pdes.Case(inner(fd.as_vector([u, 0]), grad(v)) * dx + inner(fd.conditional(left, u, 0), v) * dx)


def stokes():
    mesh = pdes.square(cells=3)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    form = (inner(grad(u), grad(v)) - inner(p, fd.div(v)) + 2 * inner(fd.div(u), q)) * dx
    return pdes.Case(form, pdes.zero_on(space.sub(0).sub(1)))


def symmetric_tensors():
    u, v = pdes.arguments(fd.TensorFunctionSpace(pdes.square(cells=2), "CG", 1, symmetry=True))
    return pdes.Case((inner(u, v) + inner(fd.tr(u), fd.tr(v))) * dx)


def random_block(operator, width):
    return np.random.default_rng(operator.comm.rank).normal(size=(operator.local_size, width))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "build", [convection, zeros_beside_arguments, stokes, symmetric_tensors, lambda: pdes.case("dg")]
)
def test_block_products_and_adjoints_match_the_assembled_matrix(build):
    case = build()
    matrix = fd.assemble(case.form, bcs=case.bcs, mat_type="aij").petscmat
    for operator in (FormOperator(case.form, case.bcs), MatrixOperator(matrix)):
        for width in (0, 1, 35, 7):
            block = random_block(operator, width)
            before = block.copy()
            assert np.allclose(operator.apply(block), multiply(matrix, block), atol=1e-11)
            assert np.allclose(operator.apply_adjoint(block), multiply(matrix, block, transpose=True), atol=1e-11)
            assert np.array_equal(block, before)


@pytest.mark.parallel([1, 3])
def test_the_shell_serves_petsc():
    case = convection()
    operator = FormOperator(case.form, case.bcs)
    shell, matrix = operator.mat, operator.assembled()
    (x, ax), (y, ay) = shell.createVecs(), shell.createVecs()
    x.array[:], y.array[:] = random_block(operator, 2).T
    shell.mult(x, ax)
    for adjoint in (shell.multTranspose, shell.multHermitian):
        adjoint(y, ay)
        assert ax.dot(y) == pytest.approx(x.dot(ay))
    assert ax.dot(y) != pytest.approx(x.dot(matrix @ y))
    assert np.allclose(shell.getDiagonal().array, matrix.getDiagonal().array)

    block = np.asfortranarray(random_block(operator, 9))
    product = shell.matMult(as_dense_mat(operator.comm, block))
    assert np.allclose(product.getDenseArray(), multiply(matrix, block))

    ksp = PETSc.KSP().create(operator.comm)
    ksp.setOperators(shell)
    ksp.pc.setType("jacobi")
    ksp.setTolerances(rtol=1e-12)
    ksp.solve(ax, y)
    assert np.allclose(y.array, x.array)


def test_slepc_finds_the_largest_eigenvalue_of_the_shell():
    case = pdes.case("heat")
    solver = SLEPc.EPS().create()
    solver.setOperators(FormOperator(case.form, case.bcs).mat)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.solve()
    assert solver.getEigenvalue(0).real == pytest.approx(np.linalg.eigvalsh(case.dense())[-1])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("miscompiled", [{32}, {8, 20, 32}], ids=["one width", "every width"])
def test_a_miscompiled_block_kernel_is_not_used(miscompiled, monkeypatch):
    def apply(folded, block, result, sound=form_operator._Folded.apply):
        sound(folded, block, result)
        if folded.width in miscompiled and fd.COMM_WORLD.rank == 0:
            result[:, 3] *= 1.001

    monkeypatch.setattr(form_operator._Folded, "apply", apply)
    monkeypatch.setattr(form_operator, "_SOUND_KERNELS", set())
    assert_block_product_is_the_matrixs(convection().form)


def test_the_width_that_gcc_12_miscompiles_on_hexahedra_gives_the_right_product(monkeypatch):
    monkeypatch.setitem(configuration, "cflags", "-O3")
    monkeypatch.setattr(form_operator, "WIDTH", 16)
    u, v = pdes.arguments(fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2, quadrilateral=True), 2), "CG", 1))
    assert_block_product_is_the_matrixs(inner(grad(u), grad(v)) * dx(degree=2))


def assert_block_product_is_the_matrixs(form):
    operator = FormOperator(form)
    block = np.random.default_rng(0).normal(size=(operator.local_size, 12))
    assert operator.apply(block) == pytest.approx(multiply(operator.assembled(), block))
