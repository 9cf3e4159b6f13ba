from itertools import combinations

import numpy as np
import pytest

import srfire as sr
from srfire.certify import oracle


def random_case(seed, sizes):
    random = np.random.default_rng(seed)
    root = random.normal(size=(14, 14))
    matrix, incumbent = root @ root.T + np.eye(14), random.normal(size=(14, 2))
    pool = [random.normal(size=(14, size)) * 10.0 ** random.integers(-3, 3) for size in sizes]
    loads = random.normal(size=(14, 2))

    def gain(members):
        basis = np.hstack([incumbent, *(pool[i] for i in members)])
        return np.mean(np.sum(loads * (basis @ np.linalg.solve(basis.T @ matrix @ basis, basis.T @ loads)), axis=0))

    space = sr.Space(sr.Problem.from_matrix(matrix), incumbent)
    return space, pool, loads, lambda members: gain(members) - gain([])


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("chosen", [2, [5, 0]])
def test_both_certificates_hold_for_greedy_and_for_careless_choices(seed, chosen):
    space, pool, loads, gain = random_case(seed, [1, 2, 1, 1, 2, 1])
    found = space.near_oracle(pool, loads, chosen)
    best = max(map(gain, combinations(range(6), 2)))
    assert (found.gain, found.oracle_gain, found.pool_gain) == pytest.approx((gain(found.chosen), best, gain(range(6))))
    assert found.factor * best - found.penalty <= found.gain and found.share * best <= found.gain
    if chosen == 2:
        first = max(range(6), key=lambda i: gain([i]))
        assert found.chosen == (first, max(set(range(6)) - {first}, key=lambda i: gain([first, i])))
        assert found.penalty == 0


def test_the_constants_of_three_vectors_by_hand():
    space = sr.Space(sr.Problem.from_matrix(np.eye(3)), [])
    pool = [np.array([5.0, 0, 0]), np.array([0.6, 0.8, 0]), np.array([0, 0, 0.1])]
    found = space.near_oracle(pool, np.array([1.0, 0, 2]), 2, ranking_error=0.01)
    assert found.chosen == (2, 0) and found.riesz_lower == pytest.approx(0.4)
    assert (found.factor, found.penalty, found.share) == pytest.approx((1 - 0.8**2, 0.8 * 0.08 + 0.02, 1))


def test_a_pool_too_large_to_enumerate_keeps_valid_certificates(monkeypatch):
    space, pool, loads, _ = random_case(0, [1] * 8)
    exact = space.near_oracle(pool, loads, 2)
    monkeypatch.setattr(oracle, "MAX_SUBSETS", 10)
    found = space.near_oracle(pool, loads, 2)
    assert found.oracle_gain is None and 0 < found.riesz_lower < exact.riesz_lower and found.share == exact.share


@pytest.mark.parametrize("chosen", [0, 4, [0, 0], [3], [-1], []])
def test_an_impossible_choice_is_refused(chosen):
    space, pool, loads, _ = random_case(0, [1] * 3)
    with pytest.raises(ValueError, match="cho"):
        space.near_oracle(pool, loads, chosen)
