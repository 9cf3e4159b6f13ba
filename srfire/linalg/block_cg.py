"""Block conjugate gradients (O'Leary, 1980): each column searches the directions of all, and so needs fewer steps.

The residuals of a block grow nearly dependent as it converges. So they are kept as R = W S, with a well-conditioned
*basis* W and small *weights* S (Dubrulle, 2001). To *deflate* is to go on with a narrower basis.
"""

from itertools import count

import numpy as np
from numpy.typing import NDArray

from .blocks import Block, Matrix, combine_in_place, inner, subtract_combination
from .dense import adjoint, column_norms, ratio
from .iteration import Equations, GramSpectrum, Progress, Reason

_WELL_CONDITIONED = 1e-4  # the least eigenvalue of the basis' scaled Gram matrix
_NEGLIGIBLE = 0.1  # of a column's limit; that much of its residual may be left behind in a deflation


def block_cg(equations: Equations, loads: Block, solutions: Block, progress: Progress) -> None:
    """Add the solutions for the loads to `solutions`. The operator and its preconditioner must be definite."""
    left: tuple[Block, Matrix] | None = np.array(loads, solutions.dtype, order="C"), np.eye(loads.shape[1])
    while left is not None:
        left = _iterate(equations, *left, solutions, progress)


def _iterate(
    equations: Equations, basis: Block, weights: Matrix, solutions: Block, progress: Progress
) -> tuple[Block, Matrix] | None:
    """Until all columns have converged, or until a deflation pays. Then it returns the new basis and weights."""
    comm, width, row_sizes = equations.comm, basis.shape[1], progress.stopping.row_sizes
    preconditioner = equations.preconditioner(width)
    corrections, directions, images = (np.empty_like(basis) for _ in range(3))
    inverse_energies = np.zeros((width, width))

    def precondition() -> None:
        equations.remove_nullspace(basis)
        preconditioner(basis, corrections)
        equations.remove_nullspace(corrections)

    for step in count():
        # Measure the residuals.
        if row_sizes is None:
            precondition()
        else:
            np.divide(basis, row_sizes[:, None], out=corrections)
        sizes = GramSpectrum.of(progress.finite(inner(comm, corrections, corrections)))
        residuals = sizes.root() @ weights
        if (excess := progress.excess(column_norms(residuals))).max() <= 1:
            break

        # A deflation loses the directions' conjugacy and so starts anew, which pays only early or for half the block.
        if width > 1 and progress.is_far_from_done(excess):
            needed = _needed_directions(residuals, excess, progress)
            if needed.shape[1] <= (width - 1 if step <= 1 else width // 2):
                weights = adjoint(needed) @ residuals * (excess > 1)
                progress.limits -= column_norms(residuals - needed @ weights) * (excess > 1)
                return basis @ (sizes.orthonormalizer() @ needed), weights

        # Find the next directions, conjugate to the last.
        progress.count_iteration(width)
        if row_sizes is not None:
            precondition()
        weights = _keep_independent(equations, basis, corrections, progress) @ weights
        if step:
            subtract_combination(corrections, directions, inverse_energies @ inner(comm, images, corrections))
        directions, corrections = corrections, directions

        # Take the step of least energy along them.
        equations.apply(directions, images)
        energies = GramSpectrum.of(progress.finite(inner(comm, directions, images)))
        if energies.is_indefinite or energies.values[-1] <= 0:
            raise progress.failure(Reason.DIVERGED_INDEFINITE_MAT)
        inverse_energies = energies.pseudo_inverse()
        lengths = inverse_energies @ inner(comm, directions, basis)
        subtract_combination(solutions, directions, -lengths @ weights)
        subtract_combination(basis, images, lengths)
    return None


def _needed_directions(residuals: Matrix, excess: NDArray, progress: Progress) -> Matrix:
    """An orthonormal basis for all that matters of the residuals which have not converged."""
    vectors, values, _ = np.linalg.svd(ratio(residuals, progress.limits)[:, excess > 1], full_matrices=False)
    return vectors[:, values > _NEGLIGIBLE]


def _keep_independent(equations: Equations, basis: Block, corrections: Block, progress: Progress) -> Matrix:
    """If need be, make the basis orthonormal in the preconditioner's norm. Returns the old one's coordinates in it."""
    coordinates = np.eye(basis.shape[1])
    for attempt in range(2):  # a Gram matrix resolves half the digits
        spectrum = GramSpectrum.of(progress.finite(inner(equations.comm, basis, corrections)))
        if attempt == 0 and spectrum.is_indefinite:
            raise progress.failure(Reason.DIVERGED_INDEFINITE_PC)
        if spectrum.values[0] > _WELL_CONDITIONED:
            break
        for block in (basis, corrections):
            combine_in_place(block, spectrum.orthonormalizer())
        coordinates = spectrum.root() @ coordinates
        if spectrum.values[0] > 100 * spectrum.noise:
            break
    return coordinates
