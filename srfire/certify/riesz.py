"""The successive Riesz bound: how stably the coefficients of all levels determine a function."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..linalg.blocks import Matrix
from ..linalg.dense import adjoint


@dataclass(frozen=True)
class RieszBounds:
    """lower |c|^2 <= |S c|^2 <= upper |c|^2 on the quotient, from the levels' own bounds.

    `levels` has the least and greatest eigenvalue of each level's D. `lower` is the paper's
    delta / K^2 and `upper` its Delta M^2.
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
