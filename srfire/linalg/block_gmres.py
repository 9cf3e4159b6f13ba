"""Restarted block GMRES, preconditioned from the left: each column's residual is least over the directions of all.

A cycle starts from what matters of the residuals that have not converged. Directions that turn out dependent on the
earlier ones leave the block.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .blocks import Block, Matrix, chunks, combine, inner, subtract_combination
from .dense import adjoint, column_norms, range_basis, ratio
from .iteration import Equations, GramSpectrum, Progress, Reason

_NEGLIGIBLE = 0.1  # of a column's limit; that much of its residual may stay out of a cycle
_DEPENDENT = 1e-14  # a direction this much shorter than the column that it came from is rounding
_MOST_PASSES = 5


def block_gmres(equations: Equations, loads: Block, solutions: Block, progress: Progress) -> None:
    """Write the solutions for the loads to `solutions`, which must start as zero."""
    products = _Products(equations)
    pending, residuals = np.arange(loads.shape[1]), loads
    while True:
        start, coordinates = _orthonormalized(equations, products.precondition(residuals), progress)
        if (excess := _excess(coordinates, pending, progress, loads.shape[1])).max() <= 1:
            return
        pending, coordinates = pending[excess > 1], coordinates[:, excess > 1]
        needed = range_basis(ratio(coordinates, progress.limits[pending]), _NEGLIGIBLE)
        target = adjoint(needed) @ coordinates
        limits = progress.limits[pending] - column_norms(coordinates - needed @ target)
        corrections, converged = _cycle(equations, products.both, combine(start, needed), target / limits, progress)
        solutions[:, pending] += corrections * limits
        if not (pending := pending[~converged]).size:
            return
        residuals = loads[:, pending] - products.apply(solutions[:, pending])


def _excess(coordinates: Matrix, pending: NDArray, progress: Progress, count: int) -> NDArray:
    sizes = np.zeros(count)
    sizes[pending] = column_norms(coordinates)
    return progress.excess(sizes)[pending]


def _cycle(
    equations: Equations, apply: Callable[[Block], Block], start: Block, target: Matrix, progress: Progress
) -> tuple[Block, NDArray]:
    """Corrections for the residuals `start` @ `target`, and which of them leave a length of at most 1.

    The Arnoldi matrix H is kept as `rotation` H = `triangle`.
    """
    most = start.shape[1] * (progress.stopping.restart + 1)
    basis = np.empty((len(start), most), start.dtype, order="F")
    rotation, triangle = np.eye(most, dtype=start.dtype), np.zeros((most, most), start.dtype)
    used, end = 0, start.shape[1]  # the operator has been applied to the first `used` of `end` basis functions
    basis[:, :end] = start
    for _ in range(progress.stopping.restart):
        progress.count_iteration(end - used)
        new, coordinates = _orthonormalized(equations, apply(basis[:, used:end]), progress, basis[:, :end])
        basis[:, end : (grown := end + new.shape[1])] = new
        columns = rotation[:grown, :grown] @ coordinates
        turn, columns[used:] = scipy.linalg.qr(columns[used:])
        rotation[used:grown, :grown] = adjoint(turn) @ rotation[used:grown, :grown]
        triangle[:grown, used:end] = columns
        used, end = end, grown
        rotated = rotation[:end, : len(target)] @ target
        if (converged := column_norms(rotated[used:]) <= 1).all():
            break
    if not triangle.diagonal()[:used].all():
        raise progress.failure(Reason.DIVERGED_BREAKDOWN)
    return combine(basis[:, :used], scipy.linalg.solve_triangular(triangle[:used, :used], rotated[:used])), converged


def _orthonormalized(
    equations: Equations, block: Block, progress: Progress, basis: Block | None = None
) -> tuple[Block, Matrix]:
    """Orthonormal columns Q that extend the basis, and the C with block = [basis, Q] C. It overwrites the block."""
    comm, basis = equations.comm, block[:, :0] if basis is None else basis
    along, across = np.zeros((basis.shape[1], block.shape[1]), block.dtype), np.eye(block.shape[1])
    for _ in range(_MOST_PASSES):
        equations.remove_nullspace(block)  # on each pass, since the last one may have magnified its rounding
        overlap = inner(comm, basis, block)
        subtract_combination(block, basis, overlap)
        spectrum = GramSpectrum.of(progress.finite(inner(comm, block, block)))
        along = along + overlap @ across
        if block.shape[1] > 1 and spectrum.values[0] < 100 * spectrum.noise:
            block, coordinates = _column_by_column(equations, block, progress, basis)
            return block, np.pad(along, ((0, block.shape[1]), (0, 0))) + coordinates @ across
        across, change = spectrum.root() @ across, spectrum.orthonormalizer()
        if np.all(column_norms(across) <= _DEPENDENT * column_norms(along)):
            return block[:, :0], along
        block = combine(block, change)
        # Rounding grows by as much as the pass has cancelled, so one that cancels little is the last.
        if spectrum.values[0] > 0.01 and np.linalg.norm(overlap @ change) < 10:
            break
    return block, np.vstack([along, across])


def _column_by_column(equations: Equations, block: Block, progress: Progress, basis: Block) -> tuple[Block, Matrix]:
    """The same for columns so nearly dependent that their Gram matrix cannot tell which ones to drop."""
    extended, coordinates = basis, np.zeros((basis.shape[1] + block.shape[1], block.shape[1]), block.dtype)
    for column in chunks(block.shape[1], 1):
        new, found = _orthonormalized(equations, block[:, column].copy(), progress, extended)
        extended, coordinates[: len(found), column] = np.hstack([extended, new]), found
    return extended[:, basis.shape[1] :], coordinates[: extended.shape[1]]


class _Products:
    """With the operator and its preconditioner, for blocks of changing widths."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._width = equations, 0

    def apply(self, block: Block) -> Block:
        images = np.empty(block.shape, block.dtype)
        self._equations.apply(np.ascontiguousarray(block), images)
        return images

    def precondition(self, block: Block) -> Block:
        if block.shape[1] != self._width:
            self._width, self._preconditioner = block.shape[1], self._equations.preconditioner(block.shape[1])
        corrections = np.empty(block.shape, block.dtype)
        self._preconditioner(np.ascontiguousarray(block), corrections)
        return corrections

    def both(self, block: Block) -> Block:
        return self.precondition(self.apply(block))
