"""The novelty, stability and exact gain of one block of candidates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import Block, inner
from ..linalg.dense import column_norms, ratio, squares
from ..schur.incumbent import Incumbent
from .ranking import rounded_gain


@dataclass(frozen=True)
class Assessment:
    """What one block of candidates would add to a space. Made by `Space.assess`.

    With Q the block's part orthogonal to the space, D = Q* Q and b = Q* r for a residual r, the gain is <b, D^-1 b>.

    Attributes:
        rank: the number of dimensions that the block would add.
        widths: the nonzero singular values of Q, falling.
        riesz_lower, riesz_upper: the least and the greatest nonzero eigenvalue of D, or 0 if nothing is new.
        gain: for each load, the fall in the squared error, in absolute terms.
        margin: for each load, the allowance for rounding in `gain`.
        expected_gain: the mean of `gain`, with the loads' weights.
    """

    rank: int
    widths: NDArray
    riesz_lower: float
    riesz_upper: float
    gain: NDArray
    margin: NDArray
    expected_gain: float


def assess(incumbent: Incumbent, functions: Block, loads: Block, law: NDArray) -> Assessment:
    """`loads` are those of the normal equations, and `law` their probabilities."""
    geometry = incumbent.geometry
    innovation = incumbent.innovate(functions)
    products = innovation.products(geometry.comm, loads)
    # The loads' own norms would cost solves, so rounding is taken relative to the part that is seen.
    sizes = np.hypot(column_norms(products), column_norms(inner(geometry.comm, incumbent.basis, loads)))
    unit_loads = ratio(products, sizes).T
    margins = [rounded_gain(innovation.coordinates, unit, geometry.rounding).margin for unit in unit_loads]
    gain, widths = squares(products, axis=0), innovation.widths()
    riesz_lower, riesz_upper = (float(widths[-1] ** 2), float(widths[0] ** 2)) if innovation.rank else (0.0, 0.0)
    margin, expected_gain = sizes**2 * margins, float(law @ gain)
    return Assessment(innovation.rank, widths, riesz_lower, riesz_upper, gain, margin, expected_gain)
