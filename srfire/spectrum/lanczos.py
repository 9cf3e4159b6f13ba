"""Enclose the whole spectra of symmetric pencils (H, N), with a stated probability, by Lanczos from random starts.

After k steps from a start x, the recurrence gives chi(N^-1 H) x = (the product of the betas) |x| v, where chi has the
Ritz values as its roots and v is a unit vector. So an eigenvalue whose vector has the component c in x satisfies
|c chi(eigenvalue)| <= |x| (the product of the betas). If c is Gaussian it is seldom small, and beyond the Ritz values
|chi| only grows. This needs no orthogonality between the steps, so none is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal

from ..linalg.blocks import Block, column_dots, root_dots
from ..linalg.dense import ratio

# One start would have to trust a component that is as small as rounding. An end fails only if both fall short.
STARTS, _LEAST_COMPONENT = 2, 1e-5
END_FAILURE = (_LEAST_COMPONENT * np.sqrt(2 / np.pi)) ** STARTS
_CLEARANCE = 1e-3  # of the spectrum's size. Rounding in a step moves a component by its own size over this distance.
_DISTANCES = _CLEARANCE * 1.1 ** np.arange(400)
_KEPT_STEPS, _MOST_STEPS, _STEPS_PER_LOOK = 24, 240, 4


class Ends(NamedTuple):
    """Each eigenvalue lies between `lower` and `upper`. Some are as low as `least`, and as high as `greatest`."""

    lower: float
    least: float
    greatest: float
    upper: float

    @property
    def size(self) -> float:
        return max(abs(self.least), abs(self.greatest))


def enclose_spectra(
    comm: MPI.Intracomm,
    apply: Callable[[Block], Block],
    invert: Callable[[Block], Block],
    starts: Block,
    suffices: Callable[[Ends], bool],
) -> tuple[list[Ends], Block]:
    """The ends for some H with one N, once each `suffices`, and for each H rough vectors of its two ends.

    A block has `STARTS` adjacent columns for each H, and `apply` multiplies them by it. `invert` solves with N. The
    `starts` are independent Gaussian loads whose covariance is at least N.
    """
    duals, earlier = starts, np.zeros(starts.shape)
    alphas, betas, kept = list[NDArray](), list[NDArray](), list[Block]()
    while True:
        vectors = invert(duals)
        betas.append(beta := root_dots(comm, vectors, duals))
        if alphas and (len(alphas) % _STEPS_PER_LOOK == 0):
            runs = [_ends(*pair) for pair in zip(np.transpose(alphas), np.transpose(betas), strict=True)]
            found = [_widest(runs[first : first + STARTS]) for first in range(0, len(runs), STARTS)]
            if len(alphas) >= _MOST_STEPS or all(map(suffices, found)):
                return found, _end_vectors(kept, np.array(alphas)[:, ::STARTS], np.array(betas)[1:, ::STARTS])
        vectors, duals = ratio(vectors, beta), ratio(duals, beta)
        if len(kept) < _KEPT_STEPS:
            kept.append(vectors[:, ::STARTS].copy())
        images = apply(vectors) - beta * earlier
        alphas.append(column_dots(comm, vectors, images))
        duals, earlier = images - alphas[-1] * duals, duals


def _ends(alphas: NDArray, betas: NDArray) -> Ends:
    """Of one start, whose norm is the first beta."""
    steps = int(np.argmin(np.append(betas[1:-1], 0) > 0)) + 1  # a zero ends the Krylov space
    values = eigvalsh_tridiagonal(alphas[:steps], betas[1:steps])
    distances = _DISTANCES * np.abs(values).max()
    with np.errstate(divide="ignore"):
        needed = np.log(betas[: steps + 1]).sum() - np.log(_LEAST_COMPONENT)
        below, above = (
            distances[np.log(gaps + distances[:, None]).sum(axis=1) >= needed].min(initial=np.inf)
            for gaps in (values - values[0], values[-1] - values)
        )
    return Ends(values[0] - below, values[0], values[-1], values[-1] + above)


def _widest(runs: list[Ends]) -> Ends:
    table = np.array(runs)
    return Ends(*table[:, :2].min(axis=0), *table[:, 2:].max(axis=0))


def _end_vectors(kept: list[Block], alphas: NDArray, betas: NDArray) -> Block:
    steps, columns = len(kept), []
    for number in range(alphas.shape[1]):
        mix = eigh_tridiagonal(alphas[:steps, number], betas[: steps - 1, number])[1][:, [0, -1]]
        columns.append(np.column_stack([block[:, number] for block in kept]) @ mix)
    return np.asfortranarray(np.hstack(columns))
