import numpy as np
import pytest

from srfire.support.arguments import probabilities, real_in, whole_at_least


def test_numpys_numbers_pass_and_a_flag_is_no_number():
    assert real_in("x", np.float32(0.5), 0, 1) == 0.5 and whole_at_least("n", np.int8(3), 0) == 3
    for check in (real_in, whole_at_least):
        with pytest.raises(TypeError, match="size must be a"):
            check("size", True, 0)


def test_weights_of_any_magnitude_give_probabilities():
    assert np.allclose(probabilities([1e308, 1e308, 0], 3), [0.5, 0.5, 0])
