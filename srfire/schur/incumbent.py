"""The current space, and what a block of candidates adds to it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray

from ..linalg.blocks import (
    Block,
    GrowingBlock,
    Matrix,
    column_scales,
    combine_in_place,
    inner,
    subtract_combination,
)
from ..linalg.dense import adjoint, partial_cholesky, ratio, squares
from .protocols import InnerProduct

REDUNDANT = 1e-10  # an innovation this small, relative to its candidate's own norm, is no new function
_TRUSTED_PIVOT = 1e-9  # a Gram matrix resolves squared lengths down to here; shorter columns are projected again
_ONE_PASS_CONDITION = 8.0  # Cholesky QR loses orthogonality as the square of the condition number


@dataclass(frozen=True)
class Innovation:
    """Candidates C split against an incumbent W as C / norms = W represented + U coordinates.

    U = functions @ mix is orthonormal and orthogonal to W, and is formed only on demand. So the
    paper's Q is U coordinates, its Schur complement D is coordinates* coordinates, and exact
    redundancy has no row.
    """

    functions: Block
    duals: Block
    mix: Matrix
    coordinates: Matrix
    represented: Matrix
    norms: NDArray

    @property
    def rank(self) -> int:
        return len(self.coordinates)

    def take_directions(self, within: Matrix | None = None) -> tuple[Block, Block]:
        """U, or U @ within, and its duals. This uses up `functions` and `duals`, so it can be called once."""
        mix = self.mix if within is None else self.mix @ within
        return combine_in_place(self.functions, mix), combine_in_place(self.duals, mix)

    def products(self, comm: MPI.Intracomm, loads: Block) -> Matrix:
        """U* loads."""
        return adjoint(self.mix) @ inner(comm, self.functions, loads)

    def widths(self) -> NDArray:
        """The singular values of Q for the candidates as given: their conditional Kolmogorov widths."""
        # Falling columns let the QR iteration keep the small singular values of a graded matrix.
        order = np.argsort(-self.norms)
        graded = (self.coordinates * self.norms)[:, order]
        return scipy.linalg.svd(graded, compute_uv=False, lapack_driver="gesvd")


class Incumbent:
    """An orthonormal basis W of the current space, with its duals N W."""

    def __init__(self, geometry: InnerProduct) -> None:
        self.geometry = geometry
        self._basis = GrowingBlock(geometry.local_size, geometry.dtype)
        self._duals = GrowingBlock(geometry.local_size, geometry.dtype)

    @classmethod
    def spanning(cls, geometry: InnerProduct, functions: Block) -> "Incumbent":
        incumbent = cls(geometry)
        incumbent.absorb(functions)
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

    @property
    def images(self) -> Block:
        """B W, which costs a product unless the geometry is the energy."""
        return self.geometry.images(self.basis, self.duals)

    def extend(self, basis: Block, duals: Block) -> None:
        """Add orthonormal directions that are orthogonal to the space. The arrays may be kept."""
        self._basis.adopt(basis)
        self._duals.adopt(duals)

    def absorb(self, functions: Block) -> Innovation:
        """Add all that is new in the functions."""
        innovation = self.innovate(functions)
        self.extend(*innovation.take_directions())
        return innovation

    def arnoldi(self, block: Block, apply: Callable[[Block], Block]) -> Iterator[None]:
        """Add a block, and then the image of what was new, and so on. It pauses after each step that adds something."""
        while new := self.absorb(block).rank:
            yield
            block = apply(self.basis[:, -new:])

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
        del candidates  # often a temporary, and as large as the rest
        geometry.admit(rest)
        represented = self.project_out(rest)
        found = Incumbent(geometry)
        coordinates = np.zeros((count, count), rest.dtype)
        pending, norms = np.arange(count), np.zeros(count)

        def split(functions: Block, duals: Block, mix: Matrix) -> Innovation:
            unit = ratio(coordinates[: mix.shape[1]], norms)
            return Innovation(functions, duals, mix, unit, ratio(represented, norms), norms * scales)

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
            mix = np.zeros((len(pending), len(pivots)), factor.dtype)
            mix[pivots] = _inverse(factor[:, pivots])
            block, others = rest, np.setdiff1d(np.flatnonzero(novel), pivots)
            rest = np.asfortranarray(rest[:, others])
            if np.linalg.cond(factor[:, pivots] / np.sqrt(squared_lengths[pivots])) > _ONE_PASS_CONDITION:
                del duals
                block, duals, correction = self._orthogonalize_again(combine_in_place(block, mix), found)
                mix, factor = _inverse(correction), correction @ factor
            first = found.dim
            coordinates[first : first + len(pivots), pending] = factor * novel
            if first == 0 and not others.size:
                return split(block, duals, mix)
            found.extend(combine_in_place(block, mix), combine_in_place(duals, mix))
            pending = pending[others]
            subtract_combination(rest, found.basis[:, first:], factor[:, others])
            coordinates[: found.dim, pending] += found.project_out(rest, passes=1)
            represented[:, pending] += self.project_out(rest, passes=1)
        return split(found.basis, found.duals, np.eye(found.dim))

    def _orthogonalize_again(self, block: Block, found: "Incumbent") -> tuple[Block, Block, Matrix]:
        """The second pass of a Cholesky QR: the projected block, its duals and its Cholesky factor."""
        self.geometry.admit(block)
        self.project_out(block, passes=1)
        found.project_out(block, passes=1)
        duals = self.geometry.dual(block)
        return block, duals, scipy.linalg.cholesky(inner(self.geometry.comm, block, duals))


def _inverse(upper: Matrix) -> Matrix:
    return scipy.linalg.solve_triangular(upper, np.eye(len(upper)))
