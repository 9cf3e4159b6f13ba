"""The prospective certificate for a computed block that stands in for an ideal one.

It is *prospective* because it promises an improvement before the enlarged problem is solved.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..linalg.blocks import Block
from ..linalg.dense import adjoint
from ..schur.incumbent import REDUNDANT, Incumbent
from ..schur.quotient import Quotient


@dataclass(frozen=True)
class Prospect:
    """What is known of an ideal block of candidates, and of the computed block that stands in for it.

    Let Q be the ideal block's part orthogonal to the space, and Q_computed the other's, both in Q's quotient
    coordinates. If eps_C < sqrt(A_C), adding the computed block multiplies the residual's norm by at most rho_cert =
    sqrt(1 - gamma) + sqrt(gamma) eps_C / sqrt(A_C).

    Args:
        riesz_lower: A_C <= sigma_min(Q)^2.
        construction_error: eps_C >= |Q_computed - Q|.
        gain_fraction: gamma, the share of the squared residual that the ideal block removes.

    Raises:
        ValueError: if a bound is negative, or gamma is outside [0, 1].
    """

    riesz_lower: float
    construction_error: float
    gain_fraction: float

    def __post_init__(self) -> None:
        if not (self.riesz_lower >= 0 and self.construction_error >= 0 and 0 <= self.gain_fraction <= 1):
            raise ValueError(f"a prospect needs nonnegative bounds and a gain fraction in [0, 1], got {self}")

    @property
    def contraction(self) -> float:
        """rho_cert, a bound on the residual's ratio after to before. Infinite if the block may be unstable."""
        return self.ratio_bound if self.distortion < 1 else math.inf

    @property
    def distortion(self) -> float:
        """eps_C / sqrt(A_C). Below one, the computed block is stable."""
        return self.construction_error / math.sqrt(self.riesz_lower) if self.riesz_lower else math.inf

    @property
    def ratio_bound(self) -> float:
        """The formula of rho_cert. It bounds the ratio for an unstable block too, but is then at least one."""
        if not self.gain_fraction:
            return 1.0
        return math.sqrt(1 - self.gain_fraction) + self.distortion * math.sqrt(self.gain_fraction)

    @property
    def passes(self) -> bool:
        """Whether the computed block is stable, and certain to lessen the residual: rho_cert < 1."""
        return self.contraction < 1


def prospects(
    incumbent: Incumbent, ideal: Quotient, defects: Block, squared_residual: float, ranks: range
) -> Iterator[Prospect]:
    """For each number of the ideal block's leading directions. `defects` are the computed functions less the ideal."""
    errors = incumbent.innovate(defects @ ideal.coordinates(ranks[-1]))
    for rank in ranks:
        leading = errors.coordinates[:, :rank] * errors.norms[:rank]
        # What `innovate` drops as redundant, and the rounding in the ideal block's own innovation.
        floor = REDUNDANT * np.linalg.norm(errors.norms[:rank]) + incumbent.geometry.rounding * math.sqrt(rank)
        error = math.sqrt(max(np.linalg.eigvalsh(adjoint(leading) @ leading)[-1], 0)) + floor
        share = min(ideal.gain(rank) / squared_residual, 1.0) if squared_residual else 0.0
        yield Prospect(float(ideal.widths[rank - 1] ** 2), construction_error=float(error), gain_fraction=share)
