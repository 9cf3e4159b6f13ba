"""Nonsymmetric, saddle-point and complex forms, against Firedrake's own solves."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner

import srfire as sr
from srfire import geometry
from srfire.candidates import Hats, Modes
from srfire.linalg.pairs import NATIVE_COMPLEX

from .. import pdes


def h1(space):
    u, v = pdes.arguments(space)
    return (inner(grad(u), grad(v)) + inner(u, v)) * dx


GEOMETRIES = {
    "test norm": lambda space: geometry.TestNorm(h1(space)),
    "raw": lambda space: geometry.RawResidual(),
    "ideal": lambda space: geometry.Ideal(),
    "deflation": lambda space: geometry.Deflation(5),
    "incomplete": lambda space: geometry.IncompleteFactorization(),
    "sketch": lambda space: geometry.AdjointSketch(96, 128),
}


def problem_of(case, name, **options):
    return case.problem(geometry=GEOMETRIES[name](case.space), **options)


def l2_error(case, load, solution):
    exact = case.reference(load)
    case.remove_nullspace(exact)
    return abs(fd.norm(fd.Function(case.space).assign(exact - solution)) / fd.norm(exact))


def dual_norm(case, functional):
    representative = pdes.Case(h1(case.space), [fd.homogenize(bc) for bc in case.bcs]).reference(functional)
    return abs(fd.norm(representative, "H1"))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize("pde", ["stirred", "magnetic"])
def test_every_geometry_converges_and_bounds_its_own_norm(pde, name):
    case = pdes.case(pde)
    result = sr.refine(problem_of(case, name), case.loads(50), tol=0.03)
    assert (result.status, result.space.guarantee) == ("converged", "probabilistic")
    (load,) = case.loads(1, seed=1, width=0.15)
    solution = result.space.solve(load)
    residual = fd.assemble(load - fd.action(case.form, solution.u))
    if name == "test norm":
        error = dual_norm(case, residual) / dual_norm(case, load)
    elif name == "raw":
        for functional in (residual, load):
            case.bcs[0].zero(functional)
        error = residual.dat.norm / load.dat.norm
    elif name in ("ideal", "sketch"):
        error = l2_error(case, load, solution.u)
    else:
        error = sr.Space(result.space.problem, result.space, guarantee="exact").solve(load).error
    assert error <= solution.error <= 4 * error
    assert l2_error(case, load, result.space.solve(load, tol=1e-9, fallback=True).u) < 1e-11


@pytest.mark.parametrize(("pde", "name"), [("stokes", "test norm"), ("stokes", "ideal"), ("induction", "sketch")])
def test_saddle_points_with_a_nullspace_and_complex_hcurl(pde, name):
    case = pdes.case(pde)
    problem, loads = problem_of(case, name), case.loads(4)
    result = sr.refine(problem, loads, tol=1e-9)
    assert (result.status, result.space.dim) == ("converged", 4)
    assert l2_error(case, loads[0], result.space.solve(loads[0]).u) < 1e-9
    mixed = sr.refine(problem, loads[:1], tol=0, max_dim=12, candidates=[Modes(3), Hats(1)])
    assert mixed.residual < 0.9


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", [name for name in GEOMETRIES if name != "incomplete"])
def test_ranks_agree_with_a_serial_run(name):
    def summary(case):
        result = sr.refine(problem_of(case, name), case.loads(50), tol=0, max_dim=10)
        return [result.error, result.residual, fd.norm(result.space.solve(case.loads(1, seed=2)[0]).u)]

    assert summary(pdes.case("magnetic")) == pytest.approx(summary(pdes.case("magnetic", serial=True)), rel=1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "parameters",
    [{"ksp_type": "gmres", "ksp_gmres_restart": 300}, {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}],
    ids=["matrix-free", "python"],
)
def test_iterative_solvers_and_dirichlet_data(parameters):
    case = pdes.stirred(pdes.square(cells=6), value=2)
    loads = case.loads(3)
    space = sr.refine(problem_of(case, "ideal", solver_parameters=parameters), loads, tol=1e-8).space
    solution = space.solve(loads[1])
    assert solution.covered and l2_error(case, loads[1], solution.u) < 1e-8


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("pde", "name", "guarantee"),
    [("magnetic", "sketch", None), ("magnetic", "test norm", "exact"), ("stirred", "deflation", None)],
)
def test_a_saved_space_answers_alike(pde, name, guarantee, shared_path):
    def answers(space):
        case = getattr(pdes, pde)(space.function_space.mesh())
        batch = space.solve_many(case.loads(2, seed=3, width=0.1))
        return [*batch.errors, *(fd.norm(solution.u) for solution in batch)]

    case = pdes.case(pde)
    space = sr.refine(problem_of(case, name), case.loads(8), guarantee=guarantee).space
    space.save(shared_path / "space.h5")
    assert answers(sr.load(shared_path / "space.h5")) == pytest.approx(answers(space), rel=1e-8)
    alone = answers(sr.load(shared_path / "space.h5", fd.COMM_SELF)) if case.space.comm.rank == 0 else None
    assert case.space.comm.bcast(alone) == pytest.approx(answers(space), rel=1e-8)


def test_an_exact_bound_that_cannot_be_stored_is_refused(tmp_path):
    with pytest.raises(ValueError, match="only in the energy or the TestNorm"):
        sr.Space(problem_of(pdes.case("stirred"), "raw"), [], guarantee="exact").save(tmp_path / "space.h5")


@pytest.mark.parallel([1, 2])
def test_outputs_are_exact_whatever_the_space():
    case, sensor = pdes.case("magnetic"), [(0.3, 0.4)]
    direction = None if NATIVE_COMPLEX else [1, 0]
    wells = sr.point_loads(case.space, [(0.7, 0.2), (0.5, 0.8)], direction)
    space = sr.refine(problem_of(case, "raw"), case.loads(2)).space
    readings = space.readout(sr.point_loads(case.space, sensor, direction))(wells, [1, 2j])
    load = fd.Cofunction(case.space.dual())
    stored = wells.toarray()
    load.dat.data_wo.reshape(-1).view(complex)[:] = np.ascontiguousarray(stored.T).view(complex).T @ [1, 2j]
    exact = np.ravel(fd.PointEvaluator(case.space.mesh(), sensor).evaluate(case.reference(load))).view(complex)
    assert abs(readings.values[0, 0] - exact[0]) <= readings.bounds[0, 0] < 1e-9 * abs(exact[0])


def test_a_changed_test_norm_is_noticed():
    case, weight = pdes.case("stirred"), fd.Constant(1.0, name="weight")
    space = sr.Space(case.problem(geometry=geometry.TestNorm(weight * h1(case.space))), [])
    weight.assign(2)
    with pytest.raises(ValueError, match="'weight' changed"):
        space.solve(case.loads(1)[0])


@pytest.mark.parallel([1, 2])
def test_bad_norms_and_resonances_are_refused_on_every_rank():
    case, cells = pdes.case("stirred"), 16
    for norm, error, cause in [
        (case.form, ValueError, "test norm is not symmetric"),
        (fd.Constant(-1) * h1(case.space), ValueError, "test norm .*indefinite"),
        (h1(pdes.case("heat").space), ValueError, "another function space"),
        (np.eye(2), TypeError, "bilinear form"),
    ]:
        with pytest.raises(error, match=cause):
            case.problem(geometry=geometry.TestNorm(norm))
    string = pdes.laplace(fd.UnitIntervalMesh(cells))
    cosine = np.cos(3 * np.pi / cells)
    string.form -= fd.Constant(6 * cells**2 * (1 - cosine) / (2 + cosine)) * inner(*pdes.arguments(string.space)) * dx
    with pytest.raises(ValueError, match="resonance"):
        problem_of(string, "raw")


def test_a_complex_form_is_the_complex_matrix():
    case, space = pdes.case("magnetic"), fd.FunctionSpace(pdes.case("magnetic").space.mesh(), "CG", 1)
    u, v = pdes.arguments(space)
    real, imaginary = (pdes.Case(f * dx).dense() for f in (inner(grad(u), grad(v)), inner(40 * u + 3 * u.dx(0), v)))
    problem = sr.Problem(case.form, geometry=geometry.RawResidual(), is_complex=True)
    block = np.random.default_rng(0).normal(size=(len(real), 2, 7)).transpose(0, 2, 1) @ [1, 1j]
    assert np.allclose(problem.operator.apply(block), (real + 1j * imaginary) @ block)
    assert np.allclose(problem.operator.apply_adjoint(block), (real - 1j * imaginary).T @ block)
    weights = fd.assemble(inner(1, v) * dx).dat.data_ro
    assert np.allclose(
        problem.read_loads(sr.complex_form(inner(1, v) * dx, inner(-2, v) * dx))[:, 0], (1 - 2j) * weights
    )
    x = fd.SpatialCoordinate(space.mesh())[0]
    assert sr.Space(problem, [x, 1j * fd.Function(space).interpolate(x).dat.data_ro]).dim == 1


@pytest.mark.real_build
def test_what_is_not_complex_is_refused():
    case, options = pdes.case("magnetic"), {"geometry": geometry.RawResidual(), "is_complex": True}
    for form, bcs, cause in [
        (pdes.case("stirred").form, None, "complex_space"),
        (pdes.case("elasticity").form, None, "does not commute with i"),
        (case.form, pdes.zero_on(case.space.sub(0)), "real and imaginary parts together"),
    ]:
        with pytest.raises(ValueError, match=cause):
            sr.Problem(form, bcs, **options)
    with pytest.raises(ValueError, match="same test and trial"):
        sr.complex_form(pdes.case("stirred").form, pdes.case("heat").form)
