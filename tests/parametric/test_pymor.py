"""Problems and models in pyMOR's hands, by its own algorithms, against Firedrake's solves."""

import importlib.util

import firedrake as fd
import numpy as np
import pytest

import srfire as sr
from srfire.support.optional import import_pymor

from .cases import blocks, heated, reduced_heated
from .test_interpolation import bump

if not importlib.util.find_spec("pymor"):
    pytest.skip("needs pymor", allow_module_level=True)
pymor = import_pymor()
pymor.set_log_levels({"pymor": "ERROR"})
pytestmark = pytest.mark.real_build


def distance(case, field, values):
    exact = case.truth(values)
    return case.energy(fd.Function(exact.function_space()).assign(exact - field)) / case.energy(exact)


def output(case, values):
    return fd.assemble(fd.action(case.outputs["sensor"], case.truth(values)))


@pytest.mark.parallel([1, 2])
def test_its_greedy_method_certifies_our_problem():
    case = blocks()
    full = case.problem().to_pymor()
    least = pymor.ExpressionParameterFunctional("min(k) / 0.55", full.parameters)
    reductor = pymor.CoerciveRBReductor(full, product=full.reference_product, coercivity_estimator=least)
    training = full.parameters.space(0.1, 1).sample_uniformly(2)
    reduced = pymor.rb_greedy(full, reductor, training, max_extensions=8)["rom"]
    for values in case.values(2):
        solution = reduced.solve(mu := full.parameters.parse(values))
        error = (full.solve(mu) - reductor.reconstruct(solution)).norm(full.reference_product)[0]
        assert error <= reduced.estimate_error(mu)[0] <= 10 * error
        assert distance(case, full.as_function(reductor.reconstruct(solution), mu), values) < 0.1


@pytest.mark.parallel([1, 2])
def test_its_pod_compresses_solutions_with_dirichlet_data():
    case = heated()
    full, snapshots = (model := case.problem().to_pymor()), model.solution_space.empty()
    *training, values = case.values(13)
    for own in training:
        snapshots.append(full.solve(own))
    modes, sizes = pymor.pod(snapshots, product=full.reference_product, rtol=1e-6)
    whole = snapshots.to_numpy()
    assert np.sum(sizes**2) == pytest.approx(snapshots.norm2(full.reference_product).sum())
    assert snapshots.norm() == pytest.approx(np.linalg.norm(whole, axis=0))
    assert snapshots.dofs([3, 160]) == pytest.approx(whole[[3, 160]])
    assert snapshots.amax()[0].tolist() == np.abs(whole).argmax(axis=0).tolist()
    reductor = pymor.StationaryRBReductor(full, modes, product=full.reference_product)
    reduced = reductor.reduce()
    assert distance(case, full.as_function(reductor.reconstruct(reduced.solve(values)), values), values) < 0.05
    assert full.output(values)[0, 0] == pytest.approx(output(case, values))


def test_its_gradients_are_ours():
    (case, result), values = reduced_heated(), {"k": 2.0, "power": [1.0, -0.5], "wall": 0.3}
    ours = result.model.solve(values).gradients["sensor"]
    for model in case.problem().to_pymor(), result.model.to_pymor():
        found = model.output_d_mu(values)
        assert [found["k", 0], found["power", 1]] == pytest.approx([ours["k"], ours["power"][1]], rel=1e-3)


def test_what_is_not_affine_is_exact():
    case, values = bump(), {"at": 0.45, "power": 0.7}
    full = case.problem().to_pymor()
    solution, mu = full.solve(values), full.parameters.parse(values)
    assert distance(case, full.as_function(solution, mu), values) < 1e-12
    assert (full.operator.apply(solution, mu) - full.rhs.as_range_array(mu)).norm()[0] < 1e-12
    assert full.output(mu)[0, 0] == pytest.approx(output(case, values))


@pytest.mark.parametrize("has_norm", [False, True])
def test_a_reduced_model_keeps_its_answers_and_its_bounds(has_norm):
    case, result = reduced_heated()
    model = sr.reduce(case.problem(norm=case.a), 1e-3, training=20).model if has_norm else result.model
    reduced = model.to_pymor()
    for values in case.values(2):
        answer, field = model.solve(values), reduced.as_function(reduced.solve(values), values)
        assert fd.errornorm(answer.u, field) < 1e-10 and reduced.estimate_error(values)[0] == pytest.approx(
            answer.error
        )
        miss = abs(reduced.output(values)[0, 0] - output(case, values))
        assert miss <= reduced.estimate_output_error(values)[0, 0] < 1e-3
    assert len(pymor.pod(pymor.cat_arrays([reduced.solve(own) for own in case.values(4)]))[0]) == 4
