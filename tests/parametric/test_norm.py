"""Reductions of forms that have no energy, against Firedrake's own solves."""

from dataclasses import replace
from functools import cache

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from firedrake import div, dot, dx, grad, inner
from mpi4py import MPI

import srfire as sr
from srfire.candidates import Hats, Responses
from srfire.runtime import load
from suites.models.in_norm import absorbing_room, resonant_room
from suites.models.varying import Varying, compare, one_by_one

pytestmark = pytest.mark.real_build


@cache
def channel():
    """Transport with parameters in the form, the load, the Dirichlet data and an output."""
    space = fd.FunctionSpace(fd.UnitSquareMesh(10, 10), "CG", 1)
    u, v, (x, y) = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    diffusion, angle, inflow = fd.Constant(1.0), fd.Constant(0.0), fd.Constant(1.0)
    wind = fd.as_vector([fd.cos(angle), fd.sin(angle)])
    a = (diffusion * inner(grad(u), grad(v)) + dot(wind, grad(u)) * v) * dx
    parameters = {
        "diffusion": sr.Range(diffusion, 0.03, 1, log=True),
        "angle": sr.Range(angle, 0, 1),
        "inflow": sr.Range(inflow, 1, 2),
    }
    bc, outputs = fd.DirichletBC(space, inflow**2 * y + 1, (1, 3)), {"mean": v * dx, "moment": inflow * x * v * dx}
    return Varying(a, angle * v * dx, bc, parameters, outputs, inner(grad(u), grad(v)) * dx)


@cache
def reduced_channel():
    return sr.reduce(channel().problem(), 1e-3, training=60)


@cache
def cavity():
    """Oseen's equations under a lid, with a pressure that is fixed only up to a constant."""
    mesh = fd.UnitSquareMesh(4, 4)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), (x, _) = fd.TrialFunctions(space), fd.TestFunctions(space), fd.SpatialCoordinate(mesh)
    viscosity, wind = fd.Constant(1.0), fd.Constant(1.0)
    a = (viscosity * inner(grad(u), grad(v)) + wind * dot(u.dx(0), v) - p * div(v) + q * div(u)) * dx
    lid = fd.DirichletBC(space.sub(0), fd.as_vector([x * (1 - x), 0]), 4)
    parameters = {"viscosity": sr.Range(viscosity, 0.2, 2), "wind": sr.Range(wind, 0, 3)}
    bcs, norm = [fd.DirichletBC(space.sub(0), 0, (1, 2, 3)), lid], (inner(grad(u), grad(v)) + p * q) * dx
    return Varying(a, 0, bcs, parameters, {"pressure": x * q * dx}, norm)


def test_a_term_on_the_dirichlet_boundary_alone_spoils_no_chart():
    forms, robin = channel(), fd.Constant(1.0)
    v, u = forms.a.arguments()
    parameters = forms.parameters | {"robin": sr.Range(robin, 1, 2)}
    forms = replace(forms, a=forms.a + robin * u * v * fd.ds(1), parameters=parameters, outputs={})
    result = sr.reduce(forms.problem(), 0.1, training=10)
    assert result.status == "converged" and effectivities(forms, result.model, 1).max() < 10


def effectivities(forms, model, count=4):
    """A false bound fails in `compare`."""
    return compare(forms, [model], forms.draw(np.random.default_rng(1), count, 2), "test")[0].effectivities


@pytest.mark.parallel([1, 2])
def test_transport_gets_true_and_sharp_bounds():
    result = reduced_channel()
    assert result.status == "converged" and result.error <= 1e-3 and result.model.dim < 30
    assert np.median(effectivities(channel(), result.model)) < 2


def test_gradients_are_those_of_the_models_outputs():
    """In a space so small that neither fit is near to making the outputs stationary."""
    model = sr.reduce(channel().problem(), output_tol=1e-6, max_dim=5, training=20).model
    values = {"diffusion": 0.1, "angle": 0.4, "inflow": 1.3}
    gradients = model.solve(values).gradients
    for name, value in values.items():
        ahead, behind = (model.solve(values | {name: value + step}).outputs for step in (1e-6, -1e-6))
        for output in ahead:
            assert gradients[output][name] == pytest.approx((ahead[output] - behind[output]) / 2e-6, rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_a_saved_or_exported_model_answers_alike(tmp_path):
    folder, model = MPI.COMM_WORLD.bcast(tmp_path), reduced_channel().model
    values = next(one_by_one(channel().draw(np.random.default_rng(2), 1)))
    model.save(folder / "channel.h5")
    model.export(folder / "channel.npz")
    answer, saved = model.solve(values), sr.load(folder / "channel.h5").solve(values)
    for other in (saved, load(folder / "channel.npz").solve(values)):
        assert other.error == pytest.approx(answer.error) and other.outputs == pytest.approx(answer.outputs)
        assert other.gradients["mean"] == pytest.approx(answer.gradients["mean"])
    assert fd.norm(saved.u) == pytest.approx(fd.norm(answer.u))


def test_a_fallback_covers_what_the_model_does_not():
    values = {"diffusion": 0.004, "angle": -2.0, "inflow": 5.0}
    model, full = reduced_channel().model, channel().full(values)
    answer = model.solve(values, fallback=True)
    assert not model.solve(values).covered and answer.fell_back
    assert full.error_of(answer.u) <= answer.error < 1e-8
    assert abs(answer.outputs["moment"] - full.outputs["moment"]) <= answer.output_bounds["moment"] < 1e-7


def test_families_compete_for_the_errors():
    families = [Responses(cost=100), Hats(), sr.FullSolutions(1)]
    result = sr.reduce(channel().problem(), 3e-2, candidates=families, training=10)
    assert result.status == "converged" and {"full solutions", "hats"} <= set().union(
        *(c.families for c in result.history)
    )
    effectivities(channel(), result.model, 1)


def test_a_norm_without_probes_gives_the_exact_guarantee():
    forms = channel()
    v, u = forms.a.arguments()
    forms = replace(forms, outputs={}, norm=forms.norm + 1e-2 * inner(fd.jump(grad(u)), fd.jump(grad(v))) * fd.dS)
    result = sr.reduce(forms.problem(), 3e-2, training=10)
    assert result.status == "converged" and result.model.guarantee == "exact"
    effectivities(forms, result.model, 1)


def test_a_sweep_is_covered_between_resonances_and_not_at_them():
    forms = resonant_room(10, MPI.COMM_WORLD)
    forms = replace(forms, parameters={"k": replace(forms.parameters["k"], high=9)})
    free = np.setdiff1d(np.arange(forms.space.dim()), forms.bc.nodes)
    matrices = []
    for k in (0, 1):
        forms.assign({"k": k})
        matrices.append(fd.assemble(forms.a).petscmat[:, :][np.ix_(free, free)])
    resonances = np.sqrt(scipy.linalg.eigvalsh(matrices[0], matrices[0] - matrices[1])[:3])
    assert resonances[-1] < 9

    result = sr.reduce(forms.problem(), 1e-4)
    assert "resonance" in result.reason and all(f"k = {k:.6g}"[:9] in result.reason for k in resonances)
    ks = np.linspace(3, 9, 500)
    assert result.model.solve_many({"k": ks[np.abs(ks[:, None] - resonances).min(axis=1) > 0.02]}).covered.all()
    assert not result.model.solve_many({"k": np.outer(resonances, [1, 1 - 1e-9, 1 + 1e-9]).ravel()}).covered.any()
    compare(
        forms, [result.model], {"k": np.outer(resonances, 1 + np.array([-1e-2, 2e-3, -1e-4, 1e-6])).ravel()}, "near"
    )
    with pytest.raises(ValueError, match=r"at k = 5\.\d+ the operator is singular"):
        result.model.solve({"k": resonances[0]}, fallback=True)


def test_a_complex_form_is_reduced_in_its_real_form():
    forms = absorbing_room(6, MPI.COMM_WORLD)
    forms = replace(forms, parameters=forms.parameters | {"k": replace(forms.parameters["k"], high=4.5)})
    result = sr.reduce(forms.problem(), 1e-2, training=30)
    assert result.status == "converged" and np.median(effectivities(forms, result.model)) < 2.5


@pytest.mark.parallel([1, 2])
def test_a_saddle_point_problem_may_have_a_nullspace():
    forms, space = cavity(), cavity().space
    nullspace = fd.MixedVectorSpaceBasis(space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=space.comm)])
    arguments = {"parameters": forms.parameters, "outputs": forms.outputs, "norm": forms.norm}
    problem = sr.ParametricProblem(forms.a, 0, forms.bc, **arguments, nullspace=nullspace)
    result = sr.reduce(problem, 1e-3, training=30)
    assert result.status == "converged"
    for values in one_by_one(forms.draw(np.random.default_rng(3), 2, 1)):
        exact, answer = fd.Function(space), result.model.solve(values)
        forms.assign(values)
        pivoting = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}
        fd.solve(
            forms.a == fd.Cofunction(space.dual()), exact, forms.bc, nullspace=nullspace, solver_parameters=pivoting
        )
        with exact.subfunctions[1].dat.vec as pressure:
            pressure.shift(-pressure.sum() / pressure.size)
        squares = [
            fd.assemble(fd.action(fd.action(forms.norm, f), f))
            for f in (fd.Function(space).assign(exact - answer.u), exact)
        ]
        assert answer.error / 20 < np.sqrt(squares[0] / squares[1]) <= answer.error
        miss = abs(answer.outputs["pressure"] - fd.assemble(fd.action(forms.outputs["pressure"], exact)))
        assert miss <= answer.output_bounds["pressure"] < 1e-5


def test_a_wrong_or_missing_nullspace_is_refused():
    forms, space = cavity(), cavity().space
    with pytest.raises(ValueError, match="singular to rounding .* declare its nullspace"):
        sr.reduce(forms.problem(), training=10)
    wrong = fd.Function(space)
    wrong.subfunctions[1].dat.data_wo[0] = 1
    problem = sr.ParametricProblem(
        forms.a, 0, forms.bc, parameters=forms.parameters, norm=forms.norm, nullspace=[wrong]
    )
    with pytest.raises(ValueError, match="not in the form's kernel"):
        sr.reduce(problem)
    wrong.subfunctions[1].assign(1)
    arguments = {"parameters": forms.parameters, "norm": forms.norm, "nullspace": [wrong]}
    with pytest.raises(ValueError, match="the load violates the nullspace"):
        sr.reduce(sr.ParametricProblem(forms.a, forms.outputs["pressure"], forms.bc, **arguments))
