"""A model of the rounding in an operator's entries and products."""

from collections.abc import Callable

import numpy as np

from .blocks import Block
from .dense import EPSILON
from .noise import check_normals

# Relative to the terms that a row adds up. Against extended precision, linear elements show up to 0.7 EPSILON.
PRODUCT_ROUNDING = 4 * EPSILON
_SAMPLES, _FEW = 4, 8


def random_signs(rows: range, count: int = 1) -> Block:
    return np.sign(check_normals(rows, count))


def term_sizes(apply: Callable[[Block], Block], functions: Block, rows: range) -> Block:
    """About |B| |functions|, by products in which random weights keep a row's terms from cancelling."""
    count = functions.shape[1]
    samples = _SAMPLES if count <= _FEW else 1  # a wide block's columns sample the rows for one another
    terms = apply(np.tile(functions, samples) * check_normals(rows, samples * count))
    return np.abs(terms).reshape(len(terms), samples, count).mean(axis=1)
