"""A weighted family of loads, and what the current space leaves of them."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..linalg.blocks import Block, Matrix, combine, inner, subtract_combination
from .incumbent import Incumbent


class Residuals:
    """The residuals R = (F - N W W* F) diag(scales), which are never formed.

    The engine minimises the sum of their squared dual norms. With scales that are the square roots
    of probabilities, a gain is the expected gain tr(D^+ Q* Sigma Q) under that law. `loads` are the F of
    the normal equations, and `sources` the problem's own, if those differ.
    """

    def __init__(self, incumbent: Incumbent, loads: Block, scales: NDArray, sources: Block | None = None) -> None:
        self.incumbent = incumbent
        self.loads, self.sources = loads, loads if sources is None else sources
        self.scales = scales
        self.coefficients = self._test(incumbent.basis)

    @property
    def count(self) -> int:
        return self.loads.shape[1]

    def _test(self, functions: Block) -> Matrix:
        """functions* F diag(scales)."""
        return inner(self.incumbent.geometry.comm, functions, self.loads) * self.scales

    def products(self, functions: Block) -> Matrix:
        """functions* R."""
        overlap = inner(self.incumbent.geometry.comm, functions, self.incumbent.duals)
        return self._test(functions) - overlap @ self.coefficients

    def mixtures(self, mix: Matrix) -> Block:
        """The problem's own residuals, times a mix. A sparse mix costs a sum of a few loads a column."""
        scaled = self.scales[:, None] * mix
        is_sparse = self.sources.flags.f_contiguous and np.count_nonzero(mix) < 0.08 * mix.size
        mixed = combine(self.sources, scipy.sparse.csc_array(scaled) if is_sparse else scaled)
        subtract_combination(mixed, self.incumbent.images, self.coefficients @ mix)
        return mixed

    def accept(self, basis: Block, duals: Block, coefficients: Matrix) -> None:
        """Extend the space by directions whose products with the loads are known."""
        self.incumbent.extend(basis, duals)
        self.coefficients = np.vstack([self.coefficients, coefficients])

    def absorb(self, functions: Block) -> None:
        """Extend the space by all that is new in some functions."""
        basis, duals = self.incumbent.innovate(functions).take_directions()
        self.accept(basis, duals, self.products(basis))

    def recompute(self, start: int) -> None:
        """Take the products of the directions from `start` on straight from the loads."""
        self.coefficients[start:] = self._test(self.incumbent.basis[:, start:])

    def truncate(self, dim: int) -> None:
        self.incumbent.truncate(dim)
        self.coefficients = self.coefficients[:dim]
