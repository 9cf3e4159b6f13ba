"""Reductions, with their bounds against Firedrake's own solves."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from firedrake import dx, grad, inner

import srfire as sr
from srfire.candidates import Hats, Modes, Responses
from srfire.fem.form_operator import FormOperator
from srfire.parametric.space import growth, training
from srfire.parametric.space.sketches import sketch_for

from .cases import Case, blocks, cellwise, cooled, heated, reduced_blocks, reduced_heated, square, weighted

pytestmark = pytest.mark.real_build

LOOSE = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-4}


def test_the_bound_is_sharp_from_one_factorization():
    case, result = reduced_blocks()
    assert result.status == "converged" and result.error <= 1e-4 and np.median(case.effectivities(result.model)) < 1.5
    assert [set(cycle.families) for cycle in result.history] == [{"responses"}] * len(result.history)
    assert result.model.dim < result.model.dim + result.model.look_ahead <= result.history[-1].dimension
    assert max(result.output_errors.values()) < 1e-8  # of second order


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("options", [{}, {"solver_parameters": LOOSE}], ids=["direct", "loose"])
def test_parameters_may_stand_anywhere(options):
    case = heated(**options)
    result = sr.reduce(case.problem(), 1e-5, training=50)
    assert result.status == "converged" and np.median(case.effectivities(result.model, 6)) < 1.5
    assert len(set(fd.COMM_WORLD.allgather(result.error))) == 1


@pytest.mark.parallel(2)
def test_the_number_of_ranks_changes_nothing():
    alone, shared = reduced_blocks()[1], sr.reduce(blocks().problem(), 1e-4, training=200)
    assert shared.model.dim == alone.model.dim and shared.error == pytest.approx(alone.error, rel=1e-3)


def test_an_iterative_solver_assembles_nothing(monkeypatch):
    monkeypatch.setattr(FormOperator, "assembled", lambda self: pytest.fail("assembled"))
    assert sr.reduce(blocks(solver_parameters=LOOSE).problem(), 1e-2, training=20).status == "converged"


@pytest.mark.parametrize(
    ("case", "options"),
    [
        (lambda: blocks(low=1e-6, log=True), {"tol": 1e-4}),
        (lambda: blocks(6), {"tol": 1e-12}),
        (blocks, {"tol": 1e-4, "guarantee": "exact"}),
        (lambda: blocks(solver_parameters=LOOSE), {"tol": 1e-4, "guarantee": "exact"}),
    ],
    ids=["contrast", "twelve digits", "exact", "exact and loose"],
)
def test_bounds_hold_at_the_extremes(case, options):
    case = case()
    result = sr.reduce(case.problem(), training=100, **options)
    assert result.status == "converged"
    case.effectivities(result.model, 6)


@pytest.mark.parametrize(("level", "status"), [(1e4, "converged"), (1e12, "no_gain")])
def test_a_level_in_the_dirichlet_data_costs_only_its_last_digits(level, status):
    """Firedrake's own solve loses more, so the truth is that of the problem without the level."""
    case, result = heated(), sr.reduce(heated(level).problem(), 1e-6, training=50)
    assert result.status == status
    for values in case.values(3):
        answer, exact = result.model.solve(values), case.truth(values)
        error = fd.Function(exact.function_space(), val=answer.u.dat.data_ro - level - exact.dat.data_ro)
        assert case.energy(error) <= answer.error * case.energy(exact)
        offset = level * (1 + values["k"]) / 4
        missed = answer.outputs["sensor"] - offset - fd.assemble(fd.action(case.outputs["sensor"], exact))
        assert abs(missed) <= answer.output_bounds["sensor"]
    assert result.model.solve({"k": 2, "power": [0, 0], "wall": 0}).error == 0


def test_a_tolerance_below_rounding_ends_with_true_bounds():
    case = blocks(low=1e-4, log=True)
    result = sr.reduce(case.problem(), 1e-15, training=30)
    assert result.status == "no_gain" and "rounding" in result.reason and result.error < 1e-7
    for values in case.values(6):
        case.check(result.model.solve(values), values)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "case",
    [
        lambda: weighted(lambda x, y: 1, lambda x, y: fd.cos(7 * x), -0.95, 0.95),
        lambda: weighted(lambda x, y: 1, lambda x, y: fd.conditional(x + 2 * y < 1, 1, 0), -0.999, 9),
        lambda: weighted(lambda x, y: 2, lambda x, y: -x, 0.1, 2),
        cooled,
        lambda: cooled(-0.1, 0.1),
    ],
    ids=["indefinite", "a coefficient of both signs", "negative", "vanishing", "absent at the centre"],
)
def test_the_stability_bound_is_found_beyond_min_theta(case):
    case = case()
    result = sr.reduce(case.problem(), 1e-4, training=50)
    assert result.status == "converged" and np.median(case.effectivities(result.model, 6)) < 4


def test_the_stability_bound_is_below_the_dense_eigenvalue_in_and_out_of_the_box():
    for case in (cooled(), weighted(lambda x, y: 1, lambda x, y: fd.cos(7 * x), -0.9, 0.9), blocks(6)):
        contents = sr.reduce(case.problem(), 1e-2, training=20).model._contents
        box, system = contents.box, contents.system

        def matrix(row, case=case, box=box):
            for name, value in box.named(row).items():
                case.parameters[name].constant.assign(value)
            free = np.setdiff1d(np.arange(case.bcs.function_space().dim()), case.bcs.nodes)
            return fd.assemble(case.a).petscmat[:, :][np.ix_(free, free)]

        centre = matrix(box.from_unit(np.full(box.size, 0.5)))
        rows = box._low + (box._high - box._low) * np.random.default_rng(0).uniform(-0.5, 2, (12, box.size))
        for row, bound in zip(rows, system.stability(system.weights(rows)[0]), strict=True):
            assert bound <= scipy.linalg.eigvalsh(matrix(row), centre)[0]


@pytest.mark.parallel([1, 2])
def test_a_form_that_loses_definiteness_in_the_box_is_refused():
    with pytest.raises(ValueError, match="not positive definite at mu = -1.5,"):
        sr.reduce(weighted(lambda x, y: 1, lambda x, y: x, -1.5, 3).problem(), training=20)


def test_a_refusal_says_whose_value_it_is_and_whether_rounding_is_the_cause():
    with pytest.raises(ValueError, match="not positive definite .* the training values include"):
        sr.reduce(blocks().problem(), training=[{"k": [-1, 1, 1, 1]}])
    with pytest.raises(ValueError, match="singular to rounding.* the ranges include"):
        sr.reduce(blocks(low=1e-15, log=True).problem(), training=5)


def test_a_coefficient_that_is_undefined_in_the_box_is_refused():
    case = weighted(lambda x, y: 1, lambda x, y: x, 0, 1)
    case.load = fd.ln(case.parameters["mu"].constant) * case.load
    with pytest.raises(ValueError, match="not finite at mu = 0"):
        sr.reduce(case.problem(), training=20)


def test_values_outside_the_box_get_true_bounds_or_none():
    case, result = reduced_blocks()
    near, far, negative = ({"k": [first, 0.5, 0.5, 0.5]} for first in (1.02, 1e5, -0.1))
    for values, is_covered in [(near, True), (far, False)]:
        answer = result.model.solve(values)
        assert answer.covered == is_covered
        case.check(answer, values)
    for values in (negative, {"k": [0, 1, 1, 1]}):
        answer = result.model.solve(values)
        assert not answer.covered and answer.error == answer.output_bounds["mean"] == np.inf


def test_a_zero_solution_has_a_zero_error():
    model = reduced_heated()[1].model
    answer = model.solve({"k": 2, "power": [0, 0], "wall": 0})
    assert answer.covered and answer.error == answer.outputs["sensor"] == answer.output_bounds["sensor"] == 0
    assert not answer.u.dat.data_ro.any()
    nothing = sr.reduce(replace(blocks(), load=0, outputs={}).problem(), training=5)
    assert (nothing.status, nothing.error, nothing.model.dim) == ("converged", 0, 0)


@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_the_scale_of_the_load_and_of_the_form_change_nothing(scale):
    case, usual = reduced_blocks()
    scaled = replace(case, a=fd.Constant(scale**-0.5) * case.a, load=fd.Constant(scale) * case.load)
    result = sr.reduce(scaled.problem(), 1e-4, training=200)
    assert result.status == "converged" and abs(result.model.dim - usual.model.dim) <= 1


def test_gradients_are_those_of_the_reduced_outputs():
    case, result = reduced_heated()
    model, (values,) = sr.reduce(case.problem(), 0.2, training=5).model, case.values(1)
    for name, gradient in model.solve(values).gradients["sensor"].items():
        for index in np.ndindex(np.shape(gradient)):
            step = np.zeros(np.shape(gradient))
            step[index] = 1e-6
            ends = [model.solve(values | {name: values[name] + sign * step}).outputs["sensor"] for sign in (1, -1)]
            assert gradient[index] == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-6)

    def misfit(row):
        answer = result.model.solve(values | {"wall": row[0]})
        offset = answer.outputs["sensor"] - result.model.solve(values | {"wall": 0.7}).outputs["sensor"]
        return offset**2, [2 * offset * answer.gradients["sensor"]["wall"]]

    assert scipy.optimize.minimize(misfit, [0.3], jac=True, bounds=[(0, 1)], tol=1e-14).x == pytest.approx([0.7])


def test_an_output_tolerance_takes_fewer_functions_and_is_met():
    case = blocks(16)
    problem = case.problem()
    goal, field = sr.reduce(problem, output_tol={"corner": 1e-5}, training=100), sr.reduce(problem, 1e-5, training=100)
    assert goal.status == "converged" and goal.output_errors["corner"] <= 1e-5
    assert goal.model.look_ahead == 0 and goal.model.dim < 0.8 * (field.model.dim + field.model.look_ahead)
    case.effectivities(goal.model, 6)
    assert not goal.model.solve(next(case.values(1)), tol=1e-9).covered


def test_retries_catch_up_with_the_probes_growing_factor(monkeypatch):
    """The steering's bounds are a third of the true ones, so that the first attempts at a certificate fail."""

    def hopeful(*arguments):
        sketch = sketch_for(*arguments)
        return lambda loads: tuple(part / 3 for part in sketch(loads))

    monkeypatch.setattr(growth, "sketch_for", hopeful)
    assert sr.reduce(blocks().problem(), output_tol=1e-2, training=50).status == "converged"


def test_an_output_that_changes_sign_can_meet_its_tolerance():
    case = heated()
    result = sr.reduce(case.problem(), 1e-1, output_tol=1e-6, training=100)
    assert result.status == "converged" and result.error <= 1e-1 and result.output_errors["sensor"] <= 1e-6
    case.effectivities(result.model, 3)


@pytest.mark.parametrize("max_dim", [0, 3])
def test_a_budget_is_kept_and_named(max_dim):
    case, dims = blocks(), []
    result = sr.reduce(case.problem(), 1e-6, max_dim=max_dim, training=20, progress=dims.append)
    assert (result.status, result.model.dim) == ("budget", max_dim) and "max_dim" in result.reason
    assert dims == [cycle.dimension for cycle in result.history]
    for values in case.values(3):
        assert case.check(result.model.solve(values), values) < 1.5


def test_a_users_own_samples_give_a_smaller_model_for_their_law():
    (case, whole_box), random = reduced_blocks(), np.random.default_rng(1)
    samples, fresh = 0.1 + 0.9 * random.beta(75, 75, (2, 100, 4))
    samples[0], weights = [-1, 1, 1, 1], np.append(0, random.random(99))
    result = sr.reduce(case.problem(), 1e-4, training={"k": samples}, weights=weights)
    assert result.status == "converged" and result.model.dim < 0.8 * whole_box.model.dim
    assert result.model.solve_many({"k": fresh}).covered.mean() > 0.97
    assert sr.reduce(case.problem(), 1e-8, training=[{"k": samples[1]}]).model.dim == 1


def test_fresh_values_follow_a_users_samples_out_of_the_box():
    samples, fresh = np.random.default_rng(0).uniform(2, 30, (2, 200, 4))
    result = sr.reduce(reduced_blocks()[0].problem(), 1e-4, training={"k": samples[:8]})
    assert result.status == "converged" and result.model.solve_many({"k": fresh}).covered.mean() > 0.9


def test_the_status_rests_on_values_that_training_never_saw(monkeypatch):
    monkeypatch.setattr(training, "_MOST_CORNERS", 1)
    monkeypatch.setattr(training.Training, "worst", lambda self, *_: self.rows[:0])
    case = blocks()
    result = sr.reduce(case.problem(), 1e-3, training=1)
    assert result.status == "converged" and result.model.dim > 8
    assert result.model.solve_many({"k": np.random.default_rng(7).uniform(0.1, 1, (500, 4))}).covered.mean() > 0.98


@pytest.mark.parallel([1, 2])
def test_families_compete_with_residuals_and_full_solutions():
    case = blocks()
    families = [Modes(3, cost=1e-3), Hats(2, cost=1e-3), Responses(), sr.FullSolutions(2)]
    result = sr.reduce(case.problem(), 1e-2, candidates=families, training=20)
    used = {name for cycle in result.history for name in cycle.families}
    assert result.status == "converged" and used & {"modes", "hats"} and used & {"responses", "full solutions"}
    case.effectivities(result.model, 3)
    assert sr.reduce(case.problem(), 1e-2, candidates=[Modes(2)], training=20).status == "no_gain"


def test_a_contest_takes_the_candidate_of_the_greatest_exact_gain():
    """At one value the full solution gains all there is, though a response gains more in the reference's energy."""
    case, values = blocks(), [{"k": [0.1, 1, 0.1, 0.3]}]
    case.outputs = {}
    result = sr.reduce(case.problem(), 1e-9, candidates=[Responses(), sr.FullSolutions()], training=values)
    assert [cycle.families for cycle in result.history] == [{"full solutions": 1}]
    assert result.history[0].realised_gain == pytest.approx(1)


def test_full_solutions_join_when_the_reference_stalls(monkeypatch):
    monkeypatch.setattr(growth, "_LARGE", 0)
    monkeypatch.setattr(growth, "_PATIENCE", 1)
    result = sr.reduce(weighted(lambda x, y: 1e-4, lambda x, y: x**4, 1e-4, 1).problem(), 1e-4, training=20)
    assert result.status == "converged" and any("full solutions" in cycle.families for cycle in result.history)


def test_thirty_parameters():
    (space, u, v, (x, y)), k = square(10), fd.Constant([1.0] * 30)
    numbers = cellwise(space, x).dat.data_ro * 5 // 1 + 5 * (cellwise(space, y).dat.data_ro * 6 // 1)
    parts = [fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0), val=1.0 * (numbers == i)) for i in range(30)]
    a = sum(k[i] * part for i, part in enumerate(parts)) * inner(grad(u), grad(v)) * dx
    case = Case(a, cellwise(space, 1) * v * dx, fd.DirichletBC(space, 0, "on_boundary"), {"k": sr.Range(k, 0.5, 2)})
    result = sr.reduce(case.problem(), 3e-2, training=200)
    assert result.status == "converged" and result.model.dim < 81  # the free unknowns
    case.effectivities(result.model, 3)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"tol": -1}, ValueError, "tol"),
        ({"output_tol": {"mena": 1e-3}}, ValueError, "no output 'mena'"),
        ({"output_tol": 0}, ValueError, "output_tol"),
        ({"max_dim": 1.5}, TypeError, "max_dim"),
        ({"training": 0}, ValueError, "training values"),
        ({"training": 1e3}, TypeError, "training values must be a whole number"),
        ({"training": 10**7}, ValueError, "past the limit"),
        ({"training": {"k": np.ones((3, 2))}}, ValueError, "'k'"),
        ({"training": {"k": np.ones((3, 4))}, "weights": [1, 2]}, ValueError, "3 training values"),
        ({"weights": [1, 2]}, ValueError, "samples of your own"),
        ({"guarantee": "majorant"}, ValueError, "discrete solution"),
    ],
)
def test_bad_arguments_are_named(options, error, cause):
    with pytest.raises(error, match=cause):
        sr.reduce(reduced_blocks()[0].problem(), **options)
