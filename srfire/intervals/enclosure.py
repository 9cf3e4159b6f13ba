"""An expression as a piecewise polynomial and bounded remainders, and what follows from that on each cell or facet."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..linalg.dense import EPSILON
from .interval import Interval
from .lowering import Program
from .monomials import Monomials
from .pieces import Pieces, Regions
from .taylor import UP, Powers

_SUMS = 1 + 2.0**-30  # covers the rounding of a sum over millions of pieces


@dataclass(frozen=True)
class EnclosedPieces:
    """A batch of pieces, with each output's polynomial, remainder and range there.

    The pieces come last: coefficients[output, monomial], ranges[output], remainders[L^1 L^2 or L^inf, output].
    """

    pieces: Pieces
    coefficients: NDArray
    remainders: NDArray
    ranges: Interval

    def __getitem__(self, flags: NDArray) -> "EnclosedPieces":
        if flags.all():
            return self
        coefficients, remainders = self.coefficients[..., flags], self.remainders[..., flags]
        return EnclosedPieces(self.pieces[flags], coefficients, remainders, self.ranges[:, flags])

    def polynomial_means(self, basis: Monomials) -> NDArray:
        """Bounds on the polynomials' root mean squares."""
        count = self.coefficients.shape[1]
        rounding = 4 * count * EPSILON * np.abs(self.coefficients).sum(axis=1)
        return (np.linalg.norm(basis.root[:count, :count] @ self.coefficients, axis=1) + rounding) * UP


class EnclosedExpression:
    """An expression f as m + r, for a polynomial m on each piece of some cells or facets, and a bounded remainder r.

    Results are indexed like the flags that chose the cells or facets, and are zero where those are false. They are
    infinite where no bound is known, and NaN where f is undefined. Means are over the reference cell or facet.
    `accuracy` is about the relative size of what more subdivision could remove from r, and `converged` says that this
    is within the tolerance.
    """

    def __init__(
        self,
        program: Program,
        regions: Regions,
        basis: Monomials,
        batches: list[EnclosedPieces],
        measures: NDArray,
        accuracy: float,
        converged: bool,
    ) -> None:
        self._regions, self._basis, self._batches, self._measures = regions, basis, batches, measures
        self._shape, self._is_complex = program.shape, program.is_complex
        self.accuracy, self.converged = accuracy, converged
        self._owners = np.concatenate([batch.pieces.owners for batch in batches])
        self._fractions = np.concatenate([batch.pieces.fractions for batch in batches])

    def ranges(self) -> Interval:
        """Of each component of a real expression."""
        if self._is_complex:
            raise ValueError("a complex expression has no range: enclose its real part, or its modulus")
        ends = []
        for end, extreme, start in (("lower", np.minimum, np.inf), ("upper", np.maximum, -np.inf)):
            by_piece = np.concatenate([getattr(batch.ranges, end).T for batch in self._batches])
            by_region = np.full((len(self._measures), by_piece.shape[1]), start)
            with np.errstate(invalid="ignore"):
                extreme.at(by_region, self._owners, by_piece)
            ends.append(self._regions.spread(by_region.reshape(len(by_region), *self._shape)))
        return Interval(*ends)

    @np.errstate(all="ignore")
    def norms(self) -> NDArray:
        """Upper bounds on the physical L^2 norms of |f|."""
        basis, batches = self._basis, self._batches
        means = (np.minimum(b.polynomial_means(basis) + b.remainders[1], b.ranges.magnitude) for b in batches)
        return self._regions.spread(self._power_mean(means, 2) * np.sqrt(self._measures))

    @np.errstate(all="ignore")
    def remainders(self, power: int) -> NDArray:
        """Upper bounds on the mean of |r| if the power is 1, and on its root mean square if it is 2."""
        return self._regions.spread(self._power_mean((batch.remainders[power - 1] for batch in self._batches), power))

    def project(self, degree: int, points: NDArray) -> tuple[NDArray, NDArray]:
        """The L^2 projection p of m on the polynomials of a total degree, up to rounding.

        Returns p at some points of the reference cell or facet, as [..., component, point], and the real part of the
        mean of (m - p) (m - p)*, as [..., component, component].
        """
        basis, regions = self._basis, self._regions
        if not 0 <= degree <= basis.order:
            raise ValueError(f"degree must be between 0 and the enclosure's order {basis.order}, got {degree}")
        size, simplices = basis.counts[degree], regions.simplices()
        root = basis.root[:size, :size]
        reference = root @ self._monomials(simplices, size).T
        gram = np.einsum("kia,kib->ab", reference, reference) / len(simplices)
        moments = self._mean(
            np.einsum("aik,oik->aok", self._monomials(b.pieces.corners, size), root.T @ self._orthonormal(b)[:, :size])
            for b in self._batches
        )
        projections = np.linalg.solve(gram, moments.reshape(size, -1)).reshape(moments.shape)

        def rest(batch: EnclosedPieces) -> NDArray:
            monomials = self._monomials(batch.pieces.corners, size)
            own = np.einsum("aik,aok->oik", monomials, projections[..., batch.pieces.owners])
            difference = self._orthonormal(batch)
            difference[:, :size] -= root @ own
            return np.einsum("oik,pik->opk", difference, difference)

        values, rests = projections.T @ basis.at(points)[:size], self._mean(map(rest, self._batches)).T
        if self._is_complex:
            half = values.shape[1] // 2
            values, rests = values[:, :half] + 1j * values[:, half:], rests[:, :half, :half] + rests[:, half:, half:]
        return regions.spread(values), regions.spread(rests)

    def _orthonormal(self, batch: EnclosedPieces) -> NDArray:
        """The polynomials' coefficients in a basis that is orthonormal on each piece."""
        return self._basis.root[:, : batch.coefficients.shape[1]] @ batch.coefficients

    def _monomials(self, corners: NDArray, size: int) -> NDArray:
        """A region's first monomials on its pieces, indexed [the region's, the piece's, piece]."""
        basis = self._basis
        powers = Powers(basis, corners, basis.centre, np.zeros(len(corners)))
        return np.array([powers(exponent).padded(size) for exponent in basis.exponents[:size]])

    def _mean(self, by_batch: Iterable[NDArray]) -> NDArray:
        """Over each region's pieces, along the last axis."""
        weighted = np.concatenate(list(by_batch), axis=-1) * self._fractions
        rows = weighted.reshape(np.prod(weighted.shape[:-1], dtype=int), len(self._owners))
        sums = np.array([np.bincount(self._owners, row, len(self._measures)) for row in rows], float)
        return sums.reshape(*weighted.shape[:-1], len(self._measures))

    def _power_mean(self, by_batch: Iterable[NDArray], power: int) -> NDArray:
        """The outputs of a piece add in squares, or plainly for the first power."""
        return self._mean((part**power).sum(axis=0) for part in by_batch) ** (1 / power) * _SUMS
