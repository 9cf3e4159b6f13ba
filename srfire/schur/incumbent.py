"""The current space, and what a block of candidates adds to it."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..linalg.blocks import Block, GrowingBlock, Matrix, column_scales, combine, inner, subtract_combination
from ..linalg.dense import partial_cholesky, ratio, squares
from .protocols import Geometry

REDUNDANT = 1e-10  # an innovation this small, relative to its candidate's own norm, is no new function
_TRUSTED_PIVOT = 1e-9  # a Gram matrix resolves squared lengths down to here; shorter columns are projected again
_ONE_PASS_CONDITION = 8.0  # Cholesky QR loses orthogonality as the square of the condition number


@dataclass(frozen=True)
class Innovation:
    """Candidates C split against an incumbent W as C / norms = W represented + basis coordinates.

    The basis is orthonormal and orthogonal to W. So the paper's Q is basis @ coordinates, its
    Schur complement D is coordinates* coordinates, and exact redundancy has no row.
    """

    basis: Block
    duals: Block
    coordinates: Matrix
    represented: Matrix
    norms: NDArray

    @property
    def rank(self) -> int:
        return len(self.coordinates)

    def widths(self) -> NDArray:
        """The singular values of Q for the candidates as given: their conditional Kolmogorov widths."""
        # Falling columns let the QR iteration keep the small singular values of a graded matrix.
        order = np.argsort(-self.norms)
        graded = (self.coordinates * self.norms)[:, order]
        return scipy.linalg.svd(graded, compute_uv=False, lapack_driver="gesvd")


class Incumbent:
    """An orthonormal basis W of the current space, with its duals N W."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._basis = GrowingBlock(geometry.local_size, geometry.dtype)
        self._duals = GrowingBlock(geometry.local_size, geometry.dtype)

    @classmethod
    def spanning(cls, geometry: Geometry, functions: Block) -> "Incumbent":
        incumbent = cls(geometry)
        innovation = incumbent.innovate(functions)
        incumbent.extend(innovation.basis, innovation.duals)
        return incumbent

    def copy(self) -> "Incumbent":
        """The same space, to be extended on its own. The columns so far are shared, and never written."""
        incumbent = Incumbent(self.geometry)
        incumbent.extend(self.basis, self.duals)
        return incumbent

    @property
    def dim(self) -> int:
        return self._basis.width

    @property
    def basis(self) -> Block:
        return self._basis.array

    @property
    def duals(self) -> Block:
        return self._duals.array

    def extend(self, basis: Block, duals: Block) -> None:
        """Add orthonormal directions that are orthogonal to the space. The arrays may be kept."""
        self._basis.adopt(basis)
        self._duals.adopt(duals)

    def truncate(self, dim: int) -> None:
        self._basis.width = self._duals.width = dim

    def project_out(self, functions: Block, passes: int = 2) -> Matrix:
        """Remove the space's part from the functions in place, and return that part's coordinates."""
        removed = np.zeros((self.dim, functions.shape[1]), functions.dtype)
        for _ in range(passes if self.dim else 0):
            coordinates = inner(self.geometry.comm, self.duals, functions)
            subtract_combination(functions, self.basis, coordinates)
            removed += coordinates
        return removed

    def innovate(self, candidates: Block) -> Innovation:
        """Split candidates into what the space represents and what is new.

        Each round orthonormalizes the columns that one Gram matrix tells apart, and projects the
        others explicitly, so no length is ever a difference of squares.
        """
        geometry, count = self.geometry, candidates.shape[1]
        scales = column_scales(geometry.comm, candidates)
        rest = np.divide(candidates, scales, order="F", dtype=geometry.dtype)
        geometry.admit(rest)
        represented = self.project_out(rest)
        found = Incumbent(geometry)
        coordinates = np.zeros((count, count), rest.dtype)
        pending, norms = np.arange(count), np.zeros(count)
        while pending.size:
            duals = geometry.dual(rest)
            gram = inner(geometry.comm, rest, duals)
            squared_lengths = gram.diagonal().real
            if found.dim == 0:
                norms = np.sqrt(np.maximum(squared_lengths + squares(represented, axis=0), 0))
            negligible = (REDUNDANT * norms[pending]) ** 2
            if np.any(squared_lengths < -negligible):
                raise ValueError("the form is indefinite: a function has negative energy")
            novel = squared_lengths > negligible
            pivots, factor = partial_cholesky(gram, np.maximum(negligible, _TRUSTED_PIVOT * squared_lengths))
            if not pivots.size:
                break
            first = found.dim
            factor = self._orthonormalize(rest, duals, pivots, factor, into=found)
            coordinates[first : found.dim, pending] = factor * novel
            novel[pivots] = False
            pending, rest = pending[novel], np.asfortranarray(rest[:, novel])
            subtract_combination(rest, found.basis[:, first:], factor[:, novel])
            coordinates[: found.dim, pending] += found.project_out(rest, passes=1)
            represented[:, pending] += self.project_out(rest, passes=1)
        coordinates = ratio(coordinates[: found.dim], norms)
        return Innovation(found.basis, found.duals, coordinates, ratio(represented, norms), norms * scales)

    def _orthonormalize(self, block: Block, duals: Block, pivots: NDArray, factor: Matrix, into: "Incumbent") -> Matrix:
        """Finish a Cholesky QR of the pivot columns, repeated if need be. Returns the block's coordinates."""
        triangle = factor[:, pivots]
        mix = np.zeros((block.shape[1], len(pivots)), factor.dtype)
        mix[pivots] = _inverse(triangle)
        basis = combine(block, mix)
        if np.linalg.cond(triangle / np.linalg.norm(triangle, axis=0)) <= _ONE_PASS_CONDITION:
            into.extend(basis, combine(duals, mix))
            return factor
        self.geometry.admit(basis)
        self.project_out(basis, passes=1)
        into.project_out(basis, passes=1)
        duals = self.geometry.dual(basis)
        correction = scipy.linalg.cholesky(inner(self.geometry.comm, basis, duals))
        into.extend(combine(basis, _inverse(correction)), combine(duals, _inverse(correction)))
        return correction @ factor


def _inverse(upper: Matrix) -> Matrix:
    return scipy.linalg.solve_triangular(upper, np.eye(len(upper)))
