"""A lower bound on the stability constant from the integrand: the least ratio of A to X at any quadrature point.

At a point, each is a small matrix on the derivatives of the functions. In coordinates that make X's the identity, the
ratio is the least eigenvalue of A's. Points whose terms are alike share a *cluster*, so the cost is not the mesh's.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .packing import storable

_ENTRIES_AT_ONCE = 2**18


@storable("clustered terms", middles="QCNN", slopes="QCDNN", radii="QC")
@dataclass(frozen=True)
class ClusteredTerms:
    """At every point of a cluster, a term's matrix is within its radius of its middle plus a sum of its slopes.

    Those have weights between -1 and 1 that all terms share, so where the terms cancel their slopes do too.
    """

    middles: NDArray
    slopes: NDArray
    radii: NDArray

    def __call__(self, thetas: NDArray) -> NDArray:
        step = max(_ENTRIES_AT_ONCE // self.middles[0].size, 1)
        return np.concatenate([self._least(thetas[start : start + step]) for start in range(0, len(thetas), step)])

    def _least(self, thetas: NDArray) -> NDArray:
        matrices = np.tensordot(thetas, self.middles, 1)
        if (order := matrices.shape[-1]) == 1:
            least = matrices[..., 0, 0]
        elif order == 2:
            first, second, coupling = matrices[..., 0, 0], matrices[..., 1, 1], matrices[..., 0, 1]
            least = (first + second) / 2 - np.hypot((first - second) / 2, coupling)
        else:
            least = np.linalg.eigvalsh(np.nan_to_num(matrices, posinf=0, neginf=0))[..., 0]
        least = least - np.sqrt(np.square(np.tensordot(thetas, self.slopes, 1)).sum(axis=(3, 4))).sum(axis=2)
        return (least - np.abs(thetas) @ self.radii).min(axis=1)


@storable("pointwise stability", slack="Q")
@dataclass(frozen=True)
class PointwiseStability:
    """The integrands are sums of independent `blocks`. Rounding may change a term by its `slack` times X."""

    blocks: list[ClusteredTerms]
    slack: NDArray

    def __call__(self, thetas: NDArray) -> NDArray:
        """For each row of theta. A bound that is not positive proves nothing."""
        return np.min([block(thetas) for block in self.blocks], axis=0) - np.abs(thetas) @ self.slack
