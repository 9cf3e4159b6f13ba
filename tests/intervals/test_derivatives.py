"""Bounds on high derivatives, against Taylor coefficients from Cauchy's integral."""

import numpy as np
import pytest

from srfire.intervals import Interval
from srfire.intervals.derivatives import taylor_sizes
from srfire.parametric.reading.recording import Recorder

ORDER = 12


def recorded(tree):
    """A tree is a number, the name "t" or "x", or an operation and its operands."""
    recorder = Recorder()

    def place(node):
        if isinstance(node, tuple):
            return recorder.step(node[0], *map(place, node[1:]))
        return recorder.step("parameter", "tx".index(node)) if isinstance(node, str) else recorder.number(node)

    return recorder.formulas([place(tree)])


def sizes(tree, low, high):
    columns = [Interval(np.array([low]), np.array([high])), Interval(np.array([0.5]), np.array([0.6]))]
    return taylor_sizes(recorded(tree), columns, 0, 1.0 * (np.arange(ORDER) == 0)[:, None])[0, :, 0]


SHIFTED = ("sum", "t", "x")


@pytest.mark.parametrize(
    ("tree", "function"),
    [
        (("exp", ("product", -3, ("power", SHIFTED, 2))), lambda t, x: np.exp(-3 * (t + x) ** 2)),
        (("division", ("sin", "t"), SHIFTED), lambda t, x: np.sin(t) / (t + x)),
        (("power", SHIFTED, "t"), lambda t, x: (t + x) ** t),
        (("product", ("sqrt", SHIFTED), ("tanh", "t")), lambda t, x: np.sqrt(t + x) * np.tanh(t)),
        (("conditional", ("lt", "x", 0.55), ("ln", SHIFTED), "t"), lambda t, x: np.log(t + x) if x < 0.55 else t),
        (("max_value", ("abs", ("power", SHIFTED, 3)), 0.1), lambda t, x: (t + x) ** 3),
    ],
)
def test_the_bounds_hold_and_are_of_use(tree, function):
    bounds, circle = sizes(tree, 0.7, 0.8), 0.5 * np.exp(2j * np.pi * np.arange(128) / 128)
    found = [np.fft.fft(function(t + circle, x)) / 128 for t in (0.7, 0.75, 0.8) for x in (0.5, 0.6)]
    exact = np.abs(found).max(axis=0)[1 : ORDER + 1] * 2.0 ** np.arange(1, ORDER + 1)
    assert np.all(exact <= bounds + 1e-11) and np.all(bounds <= 4.0 ** np.arange(1, ORDER + 1) * exact.max())


@pytest.mark.parametrize(
    "tree",
    [
        ("abs", ("sum", SHIFTED, -1.3)),
        ("min_value", "t", 0.75),
        ("conditional", ("gt", SHIFTED, 1.3), 1, 0),
        ("conditional", ("and_condition", ("gt", "t", 0.75), ("gt", "x", 0)), "x", 0),
        ("sqrt", ("sum", "t", -0.7)),
        ("division", 1, ("sum", "t", -0.75)),
    ],
)
def test_a_kink_a_jump_or_a_pole_has_none(tree):
    assert np.isinf(sizes(tree, 0.7, 0.8)).all() and np.isfinite(sizes(tree, 0.9, 1.0)).all()
