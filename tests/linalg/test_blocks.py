import numpy as np
import pytest

from srfire.linalg.blocks import GrowingBlock, combine_in_place


@pytest.mark.parametrize("keep_views", [False, True])
def test_a_growing_block_keeps_its_columns_and_every_view_of_them(keep_views):
    whole = np.asfortranarray(np.random.default_rng(0).normal(size=(700, 60)))
    block, views, original = GrowingBlock(700, float), [], whole.copy()
    block.adopt(whole[:, :2])
    for start in range(2, 60, 2):
        views += [block.array] * keep_views
        block.append(np.ascontiguousarray(whole[:, start : start + 2]))
    assert np.array_equal(block.array, original) and block.array.flags.f_contiguous
    assert all(np.array_equal(view, original[:, : view.shape[1]]) for view in [whole, *views])


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_combination_in_place_is_the_product(order):
    random = np.random.default_rng(0)
    block, coefficients = np.array(random.normal(size=(700, 9)), order=order), random.normal(size=(9, 4))
    expected = block @ coefficients
    assert np.allclose(combine_in_place(block, coefficients), expected)
