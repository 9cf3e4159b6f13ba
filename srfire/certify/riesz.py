"""The successive Riesz bound: how stably the coefficients of all levels determine a function.

A *level* is a block of functions that was added to all the blocks before it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..linalg.blocks import Matrix
from ..linalg.dense import adjoint


@dataclass(frozen=True)
class RieszBounds:
    """The stability of some blocks that were added in turn: lower |c|^2 <= |S c|^2 <= upper |c|^2.

    S takes the coefficients c of all the blocks to their function, and combinations that add nothing to the earlier
    blocks are left out. Made by `Space.riesz_bounds`, and by a run for its own space.

    Attributes:
        lower, upper: the paper's delta / K^2 and Delta M^2, or 0 if no block adds anything. Here delta and Delta are
            the extremes of `levels`, and M and K are the norms of the block elimination and of its inverse.
        levels: for each block that adds something, the least and the greatest nonzero eigenvalue of the Gram matrix of
            its part orthogonal to the earlier ones.
    """

    lower: float
    upper: float
    levels: tuple[tuple[float, float], ...]


def successive_riesz(levels: Sequence[tuple[Matrix, Matrix]]) -> RieszBounds:
    """Bounds from each level's coordinates in the earlier levels' directions and in its own."""
    levels = [(old, new) for old, new in levels if len(new)]
    if not levels:
        return RieszBounds(0.0, 0.0, ())
    size = sum(len(new) for _, new in levels)
    synthesis, inverses, extremes = [], [], []
    for old, new in levels:
        left, widths, right = np.linalg.svd(new, full_matrices=False)
        on_quotient = np.vstack([old, new]) @ adjoint(right)
        synthesis.append(np.pad(on_quotient, ((0, size - len(on_quotient)), (0, 0))))
        inverses.append(adjoint(left / widths))
        extremes.append((float(widths[-1] ** 2), float(widths[0] ** 2)))
    stretches = scipy.linalg.svdvals(scipy.linalg.block_diag(*inverses) @ np.hstack(synthesis))
    lower = min(least for least, _ in extremes) * stretches[-1] ** 2
    upper = max(greatest for _, greatest in extremes) * stretches[0] ** 2
    return RieszBounds(float(lower), float(upper), tuple(extremes))
