"""Discs that hold some eigenvalue of a symmetrizable matrix, from a residual alone."""

import math
from dataclasses import dataclass, field

import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from ..support.arguments import real_in
from ..systems.building import Bilinear
from .complement import Complement
from .pencil import read_pencil


@dataclass(frozen=True)
class ResidualRadii:
    """Some eigenvalue, not always the lowest, lies within either radius of `value`. Made by `residual_radii`.

    Attributes:
        value: the centre.
        weighted: |S^-1 r| / |S^-1 v|, plus the rounding.
        euclidean: `condition` |r| / |v|, plus the rounding. It may be infinite.
        condition: that of the symmetrizer S, its largest entry over its least.
        symmetrizer: this rank's part of the diagonal of S, whose largest entry is 1.
    """

    value: float
    weighted: float
    euclidean: float
    condition: float
    symmetrizer: NDArray = field(repr=False)


def residual_radii(matrix: Bilinear, vector: NDArray, value: float | None = None) -> ResidualRadii:
    """Bound the distance from a number to the nearest eigenvalue of A, with no gap and no factorization.

    If S^-1 A S is symmetric for a positive diagonal S, and r = A v - value v, then some eigenvalue lies within
    |S^-1 r| / |S^-1 v| of the value. That is at most the Bauer-Fike radius cond(S) |r| / |v|.

    Args:
        matrix: A, from SciPy or PETSc. It is Hermitian, or real with such an S, which is found from its entries.
        vector: v, an approximate eigenvector.
        value: the approximate eigenvalue. The default makes the weighted radius least.

    Returns:
        Both radii, and S.

    Raises:
        TypeError: if `matrix` is a form.
        ValueError: if there is no S, the vector is zero, an entry is not finite, or PETSc is a complex build.
    """
    if isinstance(matrix, ufl.Form):
        raise TypeError("residual_radii takes a SciPy or PETSc matrix, and not a form")
    pencil = read_pencil(matrix, vector, None, None)
    complement, comm = Complement(pencil), pencil.operator.comm
    centre = complement.rayleigh if value is None else real_in("value", value, -math.inf) / pencil.unit
    unit_vector = complement.vectors[:, :1]
    residual = pencil.operator.apply(unit_vector) - centre * unit_vector
    floor, weights = pencil.rounding * (1 + abs(centre)), np.exp(pencil.log_weights)[:, None]

    def norm(block: NDArray) -> np.longdouble:
        return np.sqrt(np.longdouble(comm.allreduce(np.sum(block**2))))

    with np.errstate(all="ignore"):  # the condition may be past any float
        condition = np.exp(-comm.allreduce(pencil.log_weights.min(initial=0), MPI.MIN))
        euclidean = float(pencil.unit * (condition * norm(weights * residual) / norm(weights * unit_vector) + floor))
        return ResidualRadii(
            value=pencil.unit * centre if value is None else float(value),
            weighted=float(pencil.unit * (norm(residual) + floor)),
            euclidean=math.inf if math.isnan(euclidean) else euclidean,
            condition=float(condition),
            symmetrizer=weights[:: pencil.vectors.shape[1], 0].astype(float),
        )
