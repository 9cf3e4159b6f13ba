import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
import ufl
from firedrake import dx, grad, inner
from petsc4py import PETSc

import srfire as sr
from srfire.fem.form_operator import FormOperator
from srfire.systems import solver_choice

from .. import pdes

CG = {"ksp_type": "cg", "pc_type": "jacobi"}
SOLVERS = {
    "assembled": {"mat_type": "aij"},
    "lu": {"solver_parameters": {"ksp_type": "preonly", "pc_type": "lu"}},
    "cg": {"solver_parameters": CG},
    "gmres": {"solver_parameters": {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_gmres_restart": 200}},
    "gamg": {"solver_parameters": {"ksp_type": "cg", "pc": {"type": "gamg"}}},
    "python": {"solver_parameters": {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}},
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", SOLVERS.values(), ids=SOLVERS)
def test_every_solver_gives_the_same_space(options):
    case = pdes.case("inhomogeneous")
    loads = case.loads(6)
    result = sr.refine(case.problem(**options), loads, tol=1e-10)
    assert (result.status, result.space.dim) == ("converged", 6)
    solution = result.space.solve(loads[0])
    assert case.error(loads[0], solution.u) <= solution.error


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", [SOLVERS[name] for name in ("lu", "cg", "gamg")])
def test_a_nullspace_works_with_every_kind_of_solver(options):
    case = pdes.case("neumann")
    (load,) = case.loads(1)
    assert fd.errornorm(case.reference(load), case.problem(**options).solve(load)) < 1e-10


def test_a_mixed_nullspace():
    scalar = pdes.case("neumann").space
    space = scalar * scalar
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    form = (inner(grad(u), grad(v)) + inner(grad(u + p), grad(v + q))) * dx
    nullspace = fd.MixedVectorSpaceBasis(space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=space.comm)])
    case = pdes.Case(form, pdes.zero_on(space.sub(0)), nullspace)
    load = inner(1, v) * dx + inner(1, q.dx(0)) * dx
    assert case.error(load, case.problem().solve(load)) < 1e-10
    with pytest.raises(ValueError, match="nullspace"):
        case.problem().solve(inner(1, q) * dx)


@pytest.mark.parametrize(
    "parameters", [CG, {"pc_type": "mg"}, None], ids=["jacobi", "multigrid", "no memory for a factor"]
)
def test_an_iterative_solver_needs_no_fine_matrix(parameters, monkeypatch):
    case = pdes.laplace(fd.MeshHierarchy(pdes.square(cells=4), 2)[-1])
    loads = case.loads(50)
    sizes, build = [], fd.op2.Sparsity.__init__

    def record(self, dsets, *args, **kwargs):
        sizes.append(dsets[0].size * (dsets[0] is dsets[1]))  # the others are transfers between levels
        build(self, dsets, *args, **kwargs)

    with monkeypatch.context() as patch:
        patch.setattr(fd.op2.Sparsity, "__init__", record)
        patch.setattr(solver_choice, "TRIFLE", 0)
        patch.setenv("SRFIRE_MEMORY", "1MB")
        space = sr.refine(case.problem(solver_parameters=parameters), loads, tol=0.3).space
        assert max(sizes, default=0) <= 25
        FormOperator(case.form).assembled()
        assert max(sizes) == case.space.dim()
    assert case.error(loads[0], space.solve(loads[0]).u) <= 0.3


def test_options_prefix_reaches_petsc():
    options = PETSc.Options("mine_")
    settings = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}
    for name, value in settings.items():
        options[name] = value
    try:
        with pytest.raises(sr.SolverError, match="DIVERGED_(MAX_IT|ITS) after 2"):
            pdes.case("heat").problem(options_prefix="mine_")
    finally:
        for name in settings:
            del options[name]


def test_form_compiler_parameters_reach_every_kernel():
    mesh = pdes.square(cells=4)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v = pdes.arguments(space)
    weight, crude = fd.exp(5 * fd.SpatialCoordinate(mesh)[0]), {"quadrature_degree": 1}
    form, load, expected = weight * inner(grad(u), grad(v)) * dx, inner(weight**2, v) * dx, fd.Function(space)
    fd.solve(form == load, expected, bcs=pdes.zero_on(space), form_compiler_parameters=crude)
    reduced = sr.refine(sr.Problem(form, pdes.zero_on(space), form_compiler_parameters=crude), [load]).space
    assert reduced.guarantee == "probabilistic"
    assert fd.errornorm(expected, reduced.solve(load).u) < 1e-10


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("solver", [None, "lu", "cg", "gmres"])
@pytest.mark.parametrize(
    ("drift", "shift", "sign", "held", "cause"),
    [
        (1e-4, 0, 1, True, "not symmetric"),
        (0, -30, 1, True, "indefinite"),
        (0, 0, -1, True, "indefinite"),
        (0, 0, 1, False, "singular"),
        (0, np.nan, 1, True, "not finite"),
    ],
)
def test_a_form_that_is_not_coercive_is_refused(solver, drift, shift, sign, held, cause):
    space = pdes.case("neumann").space
    u, v = pdes.arguments(space)
    drift, shift, sign = map(fd.Constant, (drift, shift, sign))
    form = (sign * inner(grad(u), grad(v)) + drift * inner(u.dx(0), v) + shift * inner(u, v)) * dx
    with pytest.raises(ValueError, match=cause):
        sr.Problem(form, pdes.zero_on(space) * held, **SOLVERS.get(solver, {}))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "parameters",
    [
        CG | {"ksp_max_it": 3},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"pc_type": "nonsense"},
        {"pc_type": "ksp", "ksp_max_it": 0},
    ],
)
def test_a_solver_that_fails_is_named(parameters):
    with pytest.raises(sr.SolverError, match="solver"):
        pdes.case("heat").problem(solver_parameters=parameters)


def test_bad_arguments_are_named():
    case, other = pdes.case("heat"), pdes.case("neumann")
    for arguments, options, error, cause in [
        ((np.eye(2),), {}, TypeError, "from_matrix"),
        ((fd.TestFunction(case.space) * dx,), {}, ValueError, "bilinear"),
        ((case.form, pdes.zero_on(other.space)), {}, ValueError, "another function space"),
        ((case.form, [0]), {}, TypeError, "DirichletBC"),
        ((case.form,), {"mat_type": "dense-ish"}, ValueError, "mat_type"),
        ((case.form,), {"nullspace": other.nullspace}, ValueError, "not in the kernel"),
        ((case.form, fd.DirichletBC(case.space, fd.Constant(np.inf), 1)), {}, ValueError, "boundary data"),
    ]:
        with pytest.raises(error, match=cause):
            sr.Problem(*arguments, **options)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("changed", ["conductivity", "Constant", "coordinates", "boundary data"])
def test_a_change_after_building_is_never_a_mixed_answer(changed, shared_path):
    value = fd.Constant(1.0)
    case = pdes.heat(pdes.square(cells=4), value=value)
    constant = next(iter(ufl.algorithms.analysis.extract_type(case.form, fd.Constant)))
    held = {"conductivity": case.form.coefficients()[0], "Constant": constant, "boundary data": value}
    data = held.get(changed, case.space.mesh().coordinates).dat.data
    problem, loads = case.problem(), case.loads(3)
    space = sr.refine(problem, loads).space
    answer = space.solve(loads[0])
    everywhere = changed in ("Constant", "boundary data")
    factor = 2 if everywhere or case.space.comm.rank == 0 else 1
    data *= factor
    for use in (
        lambda: space.solve(loads[0], fallback=True),
        lambda: sr.refine(problem, loads),
        lambda: sr.enrich(space, loads),
        lambda: space.assess([answer.u], loads),
        lambda: space.save(shared_path / "space.h5"),
    ):
        with pytest.raises(ValueError, match=f"{changed}.* changed"):
            use()
    data /= factor
    assert space.solve(loads[0]).error == answer.error


def test_a_matrix_problem_keeps_its_own_copy():
    matrix, load = pdes.spd_matrix(30), np.arange(30)
    problem, expected = sr.Problem.from_matrix(matrix), np.linalg.solve(matrix.toarray(), load)
    matrix.data *= 2
    assert np.allclose(sr.refine(problem, load).space.solve(load, fallback=True).u, expected)


@pytest.mark.parallel([1, 3])
def test_a_petsc_matrix_takes_local_or_whole_arrays():
    case = pdes.case("heat")
    (load,) = case.loads(1)
    case.bcs[0].zero(load)
    problem = sr.Problem.from_matrix(fd.assemble(case.form, bcs=case.bcs).petscmat)
    space, expected = sr.refine(problem, [load.dat.data_ro]).space, case.reference(load).dat.data_ro
    assert np.allclose(space.solve(load.dat.data_ro).u, expected)
    assert np.allclose(space.solve(np.concatenate(problem.comm.allgather(load.dat.data_ro))).u, expected)


def test_bad_matrices_are_named():
    for matrix, error, cause in [
        (scipy.sparse.eye_array(3, 4), ValueError, "square"),
        (np.array([[2.0, 1], [0, 2]]), ValueError, "not symmetric"),
        (np.array([[1.0, 2], [2, 1]]), ValueError, "indefinite"),
        (np.array([[1.0, -1], [-1, 1]]), ValueError, "singular"),
        (scipy.sparse.csr_array((2, 2)), ValueError, "singular"),
        (1j * np.eye(2), ValueError, "not symmetric"),
        ("A", TypeError, "SciPy"),
    ]:
        with pytest.raises(error, match=cause):
            sr.Problem.from_matrix(matrix)
