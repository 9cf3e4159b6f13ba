"""The prospective certificate for a computed block that stands in for an ideal one."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Prospect:
    """What is known of an ideal block Q and its computed version, in the ideal block's quotient coordinates.

    `riesz_lower` is A_C <= sigma_min(Q)^2, `construction_error` is eps_C >= |Q_computed - Q|, and
    `gain_fraction` is gamma, the share of the squared residual that the ideal block removes.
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
        if self.construction_error >= math.sqrt(self.riesz_lower):
            return math.inf
        distortion = self.construction_error / math.sqrt(self.riesz_lower)
        return math.sqrt(1 - self.gain_fraction) + distortion * math.sqrt(self.gain_fraction)

    @property
    def passes(self) -> bool:
        return self.contraction < 1
