"""The eigenproblem -u'' + Pe u' + V u = lambda u on (0, 1), by centred differences."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray


def sine_potential(x: NDArray) -> NDArray:
    return 12 * np.sin(2 * np.pi * x)


class Convection:
    """`matrix` is A. Its symmetric form and its eigenvalues come from formulas and LAPACK, for the audits."""

    def __init__(self, size: int, peclet: float, potential: Callable[[NDArray], NDArray] = sine_potential) -> None:
        self.peclet, self.points = peclet, np.arange(1, size + 1) / (size + 1)
        diffusion, drift = float(size + 1) ** 2, peclet * (size + 1) / 2
        below, above, self._diagonal = -diffusion - drift, -diffusion + drift, 2 * diffusion + potential(self.points)
        self.matrix = scipy.sparse.diags_array([below, self._diagonal, above], offsets=[-1, 0, 1], shape=(size, size))
        # Errors go down to the rounding of the matrix, so the audit needs more digits than that.
        self._beside = -np.sqrt(np.longdouble(below) * above)
        self._weights = np.sqrt(np.longdouble(below) / above) ** np.arange(size)
        self.weights = self._weights.astype(float)  # the symmetrizer

    @cached_property
    def symmetric(self) -> scipy.sparse.dia_array:
        diagonals = [float(self._beside), self._diagonal, float(self._beside)]
        return scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1], shape=self.matrix.shape)

    @cached_property
    def eigenvalues(self) -> NDArray:
        """The lowest two."""
        bands = self.symmetric.diagonal(), self.symmetric.diagonal(1)
        modes = scipy.linalg.eigh_tridiagonal(*bands, select="i", select_range=(0, 1))[1]
        return np.array([self._quotient(mode.astype(np.longdouble)) for mode in modes.T])

    def sines(self, family: str, count: int) -> NDArray:
        """Plain for "p", and times the gauge exp(Pe x / 2) for "c"."""
        gauge = np.exp(self.peclet * self.points / 2) if family == "c" else np.ones_like(self.points)
        return gauge[:, None] * np.sin(np.pi * np.outer(self.points, np.arange(1, count + 1)))

    def ritz_vector(self, basis: NDArray) -> NDArray:
        """The lowest, in the inner product that makes A symmetric."""
        orthonormal = np.linalg.qr(basis / self.weights[:, None])[0]
        return self.weights * (orthonormal @ np.linalg.eigh(orthonormal.T @ (self.symmetric @ orthonormal))[1][:, 0])

    def error(self, vector: NDArray) -> float:
        """Of its Rayleigh quotient in that inner product."""
        return float(self._quotient(vector / self._weights) - self.eigenvalues[0])

    def _quotient(self, y: NDArray) -> np.longdouble:
        return (np.sum(self._diagonal * y**2) + 2 * self._beside * np.sum(y[1:] * y[:-1])) / np.sum(y**2)
