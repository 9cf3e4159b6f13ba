from itertools import combinations

import numpy as np
import pytest

from srfire.schur.selection import select


def singles(count):
    return [np.array([i]) for i in range(count)]


def gain(columns, residual, picked):
    return np.sum((np.linalg.qr(columns[:, list(picked)])[0].T @ residual) ** 2)


@pytest.mark.parametrize("seed", range(20))
def test_the_batch_meets_its_target_has_nothing_to_spare_and_is_near_the_least_cost(seed):
    random = np.random.default_rng(seed)
    columns, residual, costs = random.normal(size=(12, 9)), random.normal(size=(12, 2)), random.uniform(1, 4, 9)
    target = 0.7 * gain(columns, residual, range(9))
    selection = select(columns, residual, singles(9), costs, target=target, room=9)
    picked = selection.blocks
    assert np.sum((np.hstack(selection.directions).T @ residual) ** 2) == pytest.approx(gain(columns, residual, picked))
    assert gain(columns, residual, picked) >= target
    assert all(gain(columns, residual, rest) < target for rest in combinations(picked, len(picked) - 1))
    subsets = [s for size in range(1, 10) for s in combinations(range(9), size) if gain(columns, residual, s) >= target]
    assert costs[picked].sum() <= 1.6 * min(costs[list(s)].sum() for s in subsets)


def test_one_dear_candidate_beats_a_cheap_one_that_still_needs_it():
    chosen = select(np.eye(2), np.array([[1.0], [3.0]]), singles(2), np.array([0.1, 5.0]), target=8, room=2)
    assert chosen.blocks == [1]


def test_a_greedy_step_takes_the_best_gain_per_cost_and_the_first_of_a_tie():
    residual = np.array([[3.0], [2.0], [2.0 + 1e-13]])
    assert select(np.eye(3), residual, singles(3), np.array([5.0, 1, 1]), target=0, room=3).blocks == [1]


def test_a_block_is_taken_whole_or_not_at_all():
    blocks, residual = [np.array([0, 1]), np.array([2])], np.array([[2.0], [2.0], [1.0]])
    assert select(np.eye(3), residual, blocks, np.ones(2), target=9, room=2).blocks == [0]
    assert select(np.eye(3), residual, blocks, np.ones(2), target=9, room=1).blocks == [1]
