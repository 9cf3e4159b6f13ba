"""From the user's forms to terms, on the spaces that `Problem` takes; and bad input."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake import curl, div, dS, ds, dx, grad, inner, sym

import srfire as sr
from srfire.fem.element_roots import is_sum_over_cells
from srfire.fem.forms import l2_form
from srfire.fem.quadrature import with_fixed_quadrature

from .cases import Case, blocks, cellwise, heated, quarters, square, weighted

pytestmark = pytest.mark.real_build


def elastic():
    """A vector space of degree 2, with parameters in Lamé's constants, a traction, and one component's data."""
    space = fd.VectorFunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 2)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    (young, nu, shift, pull) = map(fd.Constant, (1, 0, 0, [0, 0]))
    a = young / (1 + nu) * (inner(sym(grad(u)), sym(grad(v))) + nu / (1 - 2 * nu) * div(u) * div(v)) * dx
    ranges = {"E": sr.Range(young, 1, 9), "nu": sr.Range(nu, 0, 0.45), "shift": sr.Range(shift, 0.1, 1)}
    bcs = [fd.DirichletBC(space, (0, 0), 1), fd.DirichletBC(space.sub(0), shift, 2)]
    return Case(a, inner(pull, v) * ds(4), bcs, ranges | {"pull": sr.Range(pull, [-1, 0], [1, 2])})


def magnetic():
    space = fd.FunctionSpace(fd.UnitSquareMesh(5, 5), "N1curl", 1)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    (x, y) = fd.SpatialCoordinate(space.mesh())
    mu = fd.Constant(1)
    a = (inner(curl(u), curl(v)) / fd.conditional(x < 0.4, mu, 1) + inner(u, v)) * dx
    load = inner(fd.as_vector([y, 1]), v) * dx
    return Case(a, load, fd.DirichletBC(space, (0, 0), "on_boundary"), {"mu": sr.Range(mu, 0.01, 100, log=True)})


def penalized():
    """Interior penalty has no cell matrices, so its bounds are exact and its stability comes from factorizations."""
    space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "DG", 1)
    u, v, n, mu = fd.TrialFunction(space), fd.TestFunction(space), fd.FacetNormal(space.mesh()), fd.Constant(1)
    jump, mean = (lambda w: fd.jump(w, n)), (lambda w: fd.avg(grad(w)))
    inside = mu * inner(jump(u), jump(v)) - inner(mean(u), jump(v)) - inner(jump(u), mean(v))
    return Case(inner(grad(u), grad(v)) * dx + inside * dS + u * v * ds, v * dx, None, {"mu": sr.Range(mu, 30, 900)})


def unevenly_integrated():
    """Firedrake takes one degree for all that it integrates on a cell, and no degree integrates a jump exactly."""
    plain, mu = fd.UnitSquareMesh(5, 5, quadrilateral=True), fd.Constant([1, 1])
    mesh = fd.RelabeledMesh(plain, [fd.Function(fd.FunctionSpace(plain, "DQ", 0), val=np.arange(25.0) % 2)], [7])
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    a = fd.conditional(x < 0.47, mu[0], 1) * inner(grad(u), grad(v)) * dx + mu[1] * fd.exp(y) ** 2 * u * v * dx(7)
    return Case(a, v * dx, fd.DirichletBC(space, 0, 1), {"mu": sr.Range(mu, 0.1, 10)})


def floating():
    case = blocks()
    space, v = case.a.arguments()[0].function_space(), case.a.arguments()[0]
    load = cellwise(space, quarters(space)[0] - quarters(space)[3]) * v * dx
    nullspace = fd.VectorSpaceBasis(constant=True, comm=space.comm)
    return replace(case, load=load, bcs=None, outputs={"drop": load}, options={"nullspace": nullspace})


@pytest.mark.parametrize(
    ("make", "terms"), [(elastic, 2), (magnetic, 2), (penalized, 2), (unevenly_integrated, 3), (floating, 4)]
)
def test_the_model_is_of_the_users_own_form(make, terms):
    case = make()
    problem = case.problem()
    result = sr.reduce(problem, 1e-6, training=50)
    assert problem.terms == terms and result.status == "converged"
    assert result.model.guarantee == ("exact" if make is penalized else "probabilistic")
    case.effectivities(result.model, 3)


def test_each_block_of_a_mixed_form_keeps_its_own_quadrature():
    scalar, _, _, (x, _) = square(4)
    v, q = fd.TestFunctions(scalar * fd.FunctionSpace(scalar.mesh(), "CG", 2))
    form = (fd.conditional(x < 0.3, 1, 0) * v + q) * dx
    fixed, usual = (np.concatenate(fd.assemble(f).dat.data_ro) for f in (with_fixed_quadrature(form, None), form))
    assert fixed == pytest.approx(usual, abs=1e-15)


def test_hexahedra_have_no_cell_matrices_unless_they_are_extruded():
    layered = fd.ExtrudedMesh(fd.UnitSquareMesh(1, 1, quadrilateral=True), 1)
    spaces = [fd.FunctionSpace(mesh, "CG", 1) for mesh in (fd.UnitCubeMesh(1, 1, 1, hexahedral=True), layered)]
    assert [is_sum_over_cells(l2_form(space)) for space in spaces] == [False, True]


def test_the_terms_of_a_floating_problems_load_may_balance_each_other():
    case = floating()
    (v, _), k = case.a.arguments(), case.parameters["k"].constant
    first, second, sink, _ = quarters(v.function_space())
    case.load = (fd.erf(k[0]) * first + k[1] * second - (fd.erf(k[0]) + k[1]) * sink) * v * dx
    case.effectivities(sr.reduce(case.problem(), 1e-4, training=20).model, 3)
    sink.assign(2 * sink)
    with pytest.raises(ValueError, match=r"at k = \[.*\] the load violates the nullspace"):
        case.problem()


def test_dirichlet_data_are_checked_against_their_terms():
    case = weighted(lambda x, y: 1, lambda x, y: x, 1, 2)
    space, mu = case.bcs.function_space(), case.parameters["mu"].constant
    case.bcs = fd.DirichletBC(space, 1 / fd.conditional(fd.SpatialCoordinate(space.mesh())[0] < 0.5, mu, 0), 2)
    with pytest.raises(ValueError, match="the Dirichlet data is NaN or infinite"):
        case.problem()


def test_nothing_is_taped(tmp_path):
    case = blocks(comm=fd.COMM_SELF)
    (values,) = case.values(1)
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            problem = case.problem()
            model = sr.reduce(problem, max_dim=1, training=5).model
            answer, exact = model.solve(values, fallback=True).u, problem.solve(values)
            model.save(tmp_path / "model.h5")
            assert sr.load(tmp_path / "model.h5", fd.COMM_SELF).dim == 1 and pyadjoint.annotate_tape()
        finally:
            pyadjoint.pause_annotation()
    assert not tape.get_blocks() and answer.dat.data_ro == pytest.approx(exact.dat.data_ro)


@pytest.mark.parallel([1, 2])
def test_a_function_of_a_sum_over_indicators_has_a_term_for_each_region():
    case = blocks()
    (v, u), k = case.a.arguments(), case.parameters["k"].constant
    exponent = sum(k[i] * part for i, part in enumerate(quarters(v.function_space())))
    case.a = fd.exp(exponent) / exponent * inner(grad(u), grad(v)) * dx
    problem = case.problem()
    assert problem.terms == 4
    case.effectivities(sr.reduce(problem, 1e-4, training=20).model, 3)


def test_terms_with_equal_parts_merge_and_an_empty_one_goes():
    (space, u, v, _), p, q = square(), fd.Constant(1.0), fd.Constant(1.0)
    first, second, *_ = quarters(space)
    weights = [(1, 1), (p, 2), (p**2, 0), (q, first + second), (fd.exp(q), 3 * first + 3 * second)]
    a = sum(factor * cellwise(space, part) * inner(grad(u), grad(v)) * dx for factor, part in weights)
    case = replace(blocks(), a=a, load=cellwise(space, 1) * v * dx, bcs=fd.DirichletBC(space, 0, 1), outputs={})
    case.parameters = {"p": sr.Range(p, -0.4, 1), "q": sr.Range(q, 0, 1)}
    problem = case.problem()
    assert problem.terms == 2
    case.effectivities(sr.reduce(problem, 1e-4, training=20).model, 3)


def test_assembled_loads_and_point_sensors_are_terms_too():
    case, rate = blocks(), fd.Constant(1.0)
    space = case.a.arguments()[0].function_space()
    case.parameters["rate"], case.outputs = sr.Range(rate, 1, 3), {"point": sr.point_loads(space, [0.25, 0.75])}
    case.load, form = rate * fd.assemble(case.load), rate * case.load
    problem = case.problem()
    (values,), model = case.values(1), sr.reduce(problem, 1e-5, training=20).model
    answer, exact = model.solve(values), replace(case, load=form).truth(values)
    assert (
        abs(fd.PointEvaluator(space.mesh(), [[0.25, 0.75]]).evaluate(exact)[0] - answer.outputs["point"])
        <= answer.output_bounds["point"]
        < 1e-8
    )
    assert problem.solve(values).dat.data_ro == pytest.approx(exact.dat.data_ro)


def test_an_output_may_be_written_in_the_trial_function():
    case = blocks()
    (v, u), (values,) = case.a.arguments(), case.values(1)
    case.outputs = {"test": case.load, "trial": fd.replace(case.load, {v: u})}
    outputs = sr.reduce(case.problem(), training=5).model.solve(values).outputs
    assert outputs["trial"] == pytest.approx(outputs["test"])


def test_the_constants_keep_their_values_and_are_not_read():
    case = heated()
    constants = [given.constant for given in case.parameters.values()]
    for constant in constants:
        constant.assign(np.full(constant.ufl_shape, np.nan))
    (values,), problem = case.values(1), case.problem()
    answer = sr.reduce(problem, max_dim=1, training=5).model.solve(values, tol=1e-9, fallback=True)
    problem.solve(values)
    assert all(np.isnan(constant.values()).all() for constant in constants)
    case.check(answer, values)


def test_a_change_to_other_data_is_refused():
    case = weighted(lambda x, y: 1, lambda x, y: x, 0, 1)
    problem = case.problem()
    case.load.coefficients()[0].assign(2)
    with pytest.raises(ValueError, match="changed after"):
        sr.reduce(problem)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        (lambda k: {"k": sr.Range(k, 1, 1)}, ValueError, "range of 'k' is empty"),
        (lambda k: {"k": sr.Range(k, [1, 1, 3, 1], 2)}, ValueError, "range of 'k' is reversed"),
        (lambda k: {"k": sr.Range(k, 0, 1, log=True)}, ValueError, "'k' is logarithmic"),
        (lambda k: {"k": sr.Range(k, 1, np.inf)}, ValueError, "'k' is not finite"),
        (lambda k: {"k": sr.Range(k, [1, 2], 3)}, ValueError, "'k' must be one number"),
        (lambda k: {"k": sr.Range(k, "1", 3)}, TypeError, "'k' must be real"),
        (lambda k: {"k": (k, 1, 2)}, TypeError, "'k' must be a name with"),
        (lambda k: {"k": sr.Range(k[0], 1, 2)}, TypeError, "'k' must be a name with"),
        (lambda k: {"k": sr.Range(k, 1, 2), "again": sr.Range(k, 1, 2)}, ValueError, "'k' and 'again'"),
        (lambda k: {"k": sr.Range(k, 1, 2), "spare": sr.Range(fd.Constant(1), 1, 2)}, ValueError, "'spare' is in no"),
        (lambda k: {"k": sr.Range(k, -2, 1)}, ValueError, r"at k = \[-0.5, .*not symmetric positive definite"),
        (lambda k: {}, ValueError, "no parameters"),
    ],
)
def test_a_bad_parameter_is_named(change, error, cause):
    case = blocks()
    with pytest.raises(error, match=cause):
        case.problem(parameters=change(case.parameters["k"].constant))


def test_bad_forms_are_named():
    case = weighted(lambda x, y: 1, lambda x, y: x, -0.5, 0.5)
    (v, u), mu = case.a.arguments(), case.parameters["mu"].constant
    x = fd.SpatialCoordinate(case.a.ufl_domain())[0]
    for change, error, cause in [
        ({"a": case.a + mu * u.dx(0) * v * dx}, ValueError, "not symmetric at every value: its term in 'mu'"),
        ({"bcs": case.bcs.reconstruct(g=fd.exp(mu * x))}, ValueError, r"data is not affine in mu: .*exp\(x\[0\] \* mu"),
        ({"outputs": {"sum": case.a}}, ValueError, "the output 'sum' must be a linear form"),
        ({"outputs": {"sum": "v*dx"}}, TypeError, "the output 'sum' must be a linear form"),
        ({"a": case.load}, TypeError, "bilinear"),
    ]:
        with pytest.raises(error, match=cause):
            replace(case, **change).problem()
