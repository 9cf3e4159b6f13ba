"""Each certificate against the quantity that it bounds, in seeded random trials."""

import math

import numpy as np
import pytest

from srfire.certify import Prospect, ranked_gain
from srfire.certify.coverage import cycles_needed

trials = pytest.mark.parametrize("seed", range(40))


def of_norm(matrix, norm):
    return matrix * (norm / np.linalg.norm(matrix, 2))


@trials
def test_the_margin_holds_the_true_gain(seed):
    random = np.random.default_rng(seed)
    block, products = random.normal(size=(12, 3)), random.normal(size=3)
    gram, noise = block.T @ block, random.normal(size=(3, 3))
    gram_error, product_error = 0.2 * random.random() * np.linalg.eigvalsh(gram)[0], 0.2 * random.random()
    found = ranked_gain(
        gram + of_norm(noise + noise.T, gram_error),
        products + of_norm(random.normal(size=3), product_error),
        gram_error=gram_error,
        product_error=product_error,
    )
    assert abs(found.gain - products @ np.linalg.solve(gram, products)) <= found.margin < math.inf


def test_the_margin_has_the_papers_value_and_orders_gains():
    found = ranked_gain(np.array([[2.5]]), np.array([3.0]), gram_error=0.5, product_error=0.1)
    assert (found.gain, found.margin) == pytest.approx((3.6, 0.61 / 2 + 9 * 0.5 / (2 * 1.5)))
    assert found.beats(ranked_gain(np.eye(1), np.ones(1), gram_error=0, product_error=0))
    assert not found.beats(ranked_gain(np.eye(1), np.array([1.5]), gram_error=0, product_error=0))
    assert ranked_gain(np.eye(1), np.ones(1), gram_error=0.5, product_error=0).margin == math.inf


@trials
def test_the_prospective_contraction_bounds_the_computed_blocks(seed):
    random = np.random.default_rng(seed)
    ideal = random.normal(size=(15, 3))
    residual = ideal @ random.normal(size=3) + 0.3 * random.normal(size=15)
    least = np.linalg.svd(ideal, compute_uv=False)[-1]
    error = 0.5 * random.random() * least

    def ratio(block):
        return np.sqrt(np.linalg.lstsq(block, residual)[1][0]) / np.linalg.norm(residual)

    prospect = Prospect(least**2, error, 1 - ratio(ideal) ** 2)
    assert ratio(ideal + of_norm(random.normal(size=(15, 3)), error)) <= prospect.contraction < math.inf


def test_the_prospective_gate():
    assert Prospect(4, 0.5, 0.64).contraction == pytest.approx(0.6 + 0.25 * 0.8)
    assert not Prospect(1, 1, 1).passes
    assert not Prospect(1, 0.5, 0.1).passes
    with pytest.raises(ValueError, match="gain fraction"):
        Prospect(1, 0, 1.5)


def test_cycles_needed_is_the_first_that_the_envelope_allows():
    cycles = cycles_needed(2.0, 1e-3, alpha=0.5, theta=0.6)
    assert 2 * 0.7 ** (cycles / 2) <= 1e-3 < 2 * 0.7 ** ((cycles - 1) / 2)
    assert (cycles_needed(1, 2, 0.5, 0.5), cycles_needed(1, 0.1, 0, 0.5)) == (0, math.inf)
