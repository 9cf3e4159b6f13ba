import numpy as np
import pytest

import srfire as sr
from srfire import geometry
from srfire.certify.margins import betting_margin, hoeffding_margin

from .. import pdes
from ..geometry.dense import SIZE, WHITENERS, draw, least_residuals, operator

MATRIX = pdes.spd_matrix(SIZE).toarray()
SOURCES = draw(float, 0, SIZE)[0] * 0.6 ** np.arange(SIZE)


def sample(seed, count):
    return SOURCES @ draw(float, seed, count)[0]


@pytest.fixture(scope="module")
def spaces():
    """A poor incumbent and a good proposal."""
    problem = sr.Problem.from_matrix(MATRIX)
    return sr.Space(problem, draw(float, 1, 4)[0]), sr.refine(problem, sample(2, 30), max_dim=4).space


def squared_errors(space, loads):
    basis = np.column_stack(space.functions())
    return pdes.galerkin_errors(MATRIX, basis, loads) / pdes.galerkin_errors(MATRIX, basis[:, :0], loads)


def test_a_better_space_is_accepted_and_a_worse_one_returns_the_incumbent_itself(spaces):
    poor, good, marking = *spaces, sample(3, 16)
    decision = sr.safe_transfer(poor, good, marking)
    assert decision.accepted and decision.certified and decision.space is good
    assert decision.improvement == pytest.approx(np.mean(squared_errors(poor, marking) - squared_errors(good, marking)))
    population = sample(4, 3000)
    assert (
        0
        < decision.improvement - decision.margin
        < np.mean(squared_errors(poor, population) - squared_errors(good, population))
    )
    back = sr.safe_transfer(good, poor.functions(), marking)
    assert not back.accepted and back.space is good and back.improvement == pytest.approx(-decision.improvement)


def test_each_margin(spaces):
    marking, weights = sample(3, 4), np.array([1, 2, 3, 4])
    hoeffding, plain = (sr.safe_transfer(*spaces, marking, 0.01, margin=name) for name in ("hoeffding", "plain"))
    assert not hoeffding.accepted and hoeffding.margin == pytest.approx(np.sqrt(2 * np.log(100) / 4))
    assert plain.accepted and not plain.certified and "no certificate" in plain.reason
    exact = sr.safe_transfer(*spaces, marking, margin="quadrature", weights=weights)
    falls = squared_errors(spaces[0], marking) - squared_errors(spaces[1], marking)
    assert exact.accepted and exact.certified and exact.margin < 1e-10
    assert exact.improvement == pytest.approx(np.average(falls, weights=weights))


def test_the_riesz_gate(spaces):
    poor, good = spaces
    for redundant in (good.functions()[:2], good.functions()[::-1], []):
        decision = sr.safe_transfer(good, redundant, sample(3, 16), margin="plain")
        assert (decision.accepted, decision.riesz_lower) == (False, 0) and "Riesz" in decision.reason
    first, *others = good.functions()
    nearly_dependent = [first, first + 1e-4 * others[0], *others[1:]]
    loose, strict = (sr.safe_transfer(poor, nearly_dependent, sample(3, 16), riesz_floor=f) for f in (0, 1e-6))
    assert loose.accepted and not strict.accepted and strict.space is poor and 0 < strict.riesz_lower < 1e-8


@pytest.mark.parametrize("margin", [betting_margin, hoeffding_margin])
@pytest.mark.parametrize(("gain", "count"), [(1.0, 12), (0.05, 30), (0.05, 100), (0.4, 40)])
def test_a_margin_errs_no_more_often_than_alpha(margin, gain, count):
    """The laws have mean zero, and the frequent small gain with a rare total loss is the hardest."""
    random, alpha, trials = np.random.default_rng(0), 0.1, 1000
    draws = np.where(random.random((trials, count)) < 1 / (1 + gain), gain, -1.0)
    rate = np.mean([samples.mean() > margin(samples, alpha) for samples in draws])
    assert rate <= alpha + 3 * np.sqrt(alpha / trials)
    assert np.mean(draws.mean(axis=1) > 0) > 3 * alpha  # so the plain gate would fail this test


def test_the_false_acceptance_rate_of_whole_decisions():
    """The proposal is a little better for most loads, and much worse for a rare one that outweighs them."""
    problem, random = sr.Problem.from_matrix(np.eye(3)), np.random.default_rng(0)
    incumbent, proposal = sr.Space(problem, np.eye(3)[:, [0]]), sr.Space(problem, np.eye(3)[:, [1]])
    atoms, law = np.array([[0, np.sqrt(0.1), np.sqrt(0.9)], [1, 0, 0]]).T, [0.9, 0.1]
    assert sr.safe_transfer(incumbent, proposal, atoms, margin="quadrature", weights=law).improvement < 0
    batches = [atoms[:, random.choice(2, 30, p=law)] for _ in range(200)]
    rates = {
        name: np.mean([sr.safe_transfer(incumbent, proposal, batch, 0.2, margin=name).accepted for batch in batches])
        for name in ("betting", "hoeffding", "plain")
    }
    assert rates["hoeffding"] <= rates["betting"] <= 0.2 < rates["plain"] and rates["betting"] > 0


def test_betting_needs_far_fewer_samples():
    samples = np.random.default_rng(0).uniform(0.05, 0.15, 1000)
    needed = [
        next(n for n in range(2, 1000) if samples[:n].mean() > m(samples[:n], 0.05))
        for m in (betting_margin, hoeffding_margin)
    ]
    assert needed[0] < needed[1] / 10


def test_loads_that_built_a_space_are_refused_for_marking(spaces, tmp_path):
    poor, good = spaces
    training, problem = sample(2, 30), good.problem
    reused = np.hstack([sample(3, 5), -7 * training[:, [11]]])
    good.save(tmp_path / "good.h5")
    for proposal in (good, sr.enrich(good, sample(5, 1), tol=1e-6), sr.Space(problem, sr.load(tmp_path / "good.h5"))):
        with pytest.raises(ValueError, match="marking load 5 was used to build the proposal"):
            sr.safe_transfer(poor, proposal, reused)
    with pytest.raises(ValueError, match="used to build the incumbent"):
        sr.safe_transfer(good, poor, reused, margin="plain")
    assert sr.safe_transfer(poor, good, training, margin="quadrature").accepted
    assert sr.safe_transfer(poor, good, np.hstack([training + 1e-4 * sample(6, 30), 0 * reused])).accepted


def test_a_transfer_in_a_complex_minimum_residual_geometry():
    matrix, (chosen, whiten) = operator(complex), WHITENERS["deflation"]
    problem = sr.Problem.from_matrix(matrix, geometry=chosen)
    first, second, marking = draw(complex, 1, 3, 3, 6)
    decision = sr.safe_transfer(sr.Space(problem, first), second, marking)
    before, after = (least_residuals(whiten(matrix), matrix, basis, marking) for basis in (first, second))
    assert decision.improvement == pytest.approx(np.mean(before**2 - after**2))


@pytest.mark.parallel([1, 2])
def test_the_opening_stage_replaces_the_incumbent_or_changes_nothing():
    case = pdes.case("stirred")
    problem, training = case.problem(geometry=geometry.Ideal()), case.loads(12)
    incumbent = sr.refine(problem, case.loads(3, seed=5), max_dim=6, candidates=[sr.candidates.Hats(3)]).space
    options = {"tol": 0, "max_dim": 8, "incumbent": incumbent, "candidates": [sr.candidates.Modes(4)]}
    plain = sr.refine(problem, training, **options)
    moved = sr.refine(problem, training, transfer=sr.Transfer(case.loads(8, seed=1), margin="plain", keep=2), **options)
    assert moved.transfer.accepted and moved.transfer.space.dim == 6 and moved.residual < 0.7 * plain.residual
    assert moved.space.assess(incumbent.functions()[:2], training).rank == 0
    stayed = sr.refine(problem, training, transfer=sr.Transfer(case.loads(2, seed=1)), **options)
    assert stayed.transfer.space is incumbent and stayed.errors == pytest.approx(plain.errors)
    with pytest.raises(ValueError, match="used to build the proposal"):
        sr.refine(problem, training, transfer=sr.Transfer(training[:3]), **options)
    with pytest.raises(ValueError, match="needs an incumbent"):
        sr.refine(problem, training, transfer=sr.Transfer(case.loads(2, seed=1)))


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"alpha": 0}, ValueError, "alpha"),
        ({"alpha": 1}, ValueError, "alpha"),
        ({"margin": "none"}, ValueError, "one of"),
        ({"weights": [1, 1]}, ValueError, "quadrature"),
        ({"marking": []}, ValueError, "no loads"),
        ({"incumbent": np.eye(SIZE)}, TypeError, "Space"),
        ({"proposal": lambda: sr.Space(sr.Problem.from_matrix(2 * MATRIX), [])}, ValueError, "another Problem"),
    ],
)
def test_bad_arguments_are_named(spaces, options, error, cause):
    given = {name: value() if callable(value) else value for name, value in options.items()}
    with pytest.raises(error, match=cause):
        sr.safe_transfer(**({"incumbent": spaces[0], "proposal": spaces[1], "marking": sample(3, 2)} | given))
