"""A lower bound on the stability constant: the largest alpha with A >= alpha X, for A = sum of theta_q A_q.

X is the operator at the centre of the box. The bound holds for any theta, inside the box or not.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .packing import storable

_ENTRIES_AT_ONCE = 2**18


@storable("stability", lower="Q", upper="Q", slack="Q", anchors="AQ", constants="A")
@dataclass(frozen=True)
class Stability:
    """Each term lies between `lower` X and `upper` X, up to `slack` X, which answers for rounding.

    An *anchor* is a theta whose stability constant is known to be at least its entry of `constants`. The first is X's.
    For any t >= 0, A is t times an anchor's operator plus sum (theta_q - t anchor_q) A_q, and each of those is bounded.
    The best t is one at which a difference vanishes. This is a successive constraint bound, one constraint at a time.
    If the terms have a sign and no other end is known, it is the least of theta_q / anchor_q: the *min-theta* bound.
    """

    lower: NDArray
    upper: NDArray
    slack: NDArray
    anchors: NDArray
    constants: NDArray

    @property
    def is_min_theta(self) -> bool:
        return bool(np.isinf(self.upper[0] - self.lower[0]))

    def __call__(self, thetas: NDArray) -> NDArray:
        """For each row of theta. A bound that is not positive proves nothing."""
        if self.is_min_theta:
            found = (thetas / self.anchors[0]).min(axis=1)
        else:
            step = max(_ENTRIES_AT_ONCE // (self.anchors.size * thetas.shape[1]), 1)
            found = np.concatenate([self._by_anchors(thetas[i : i + step]) for i in range(0, len(thetas), step)])
        return found - np.abs(thetas) @ self.slack

    @np.errstate(divide="ignore", invalid="ignore")
    def _by_anchors(self, thetas: NDArray) -> NDArray:
        multiples = thetas[:, None, :] / self.anchors  # [row, anchor, choice of t]
        multiples = np.where(np.isfinite(multiples) & (multiples > 0), multiples, 0)
        differences = thetas[:, None, None, :] - multiples[..., None] * self.anchors[:, None, :]
        rest = np.maximum(differences, 0) @ self.lower + np.minimum(differences, 0) @ self.upper
        # A difference is at most theta plus the anchor's multiple, and the slack answers for both.
        constants = self.constants - np.abs(self.anchors) @ self.slack
        return (multiples * constants[:, None] + rest).max(axis=(1, 2))
