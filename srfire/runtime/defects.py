"""How far interpolated terms are from the user's forms, and what that adds to an answer's bounds.

A reduced system bounds its errors against the *surrogate*: the problem with the interpolants in place of the
coefficients. Each interpolated part has a *size* at a query, which is its factor times its interpolant's error, scaled
so that for a function w with the Dirichlet data gamma, and a v without,

    |a(w, v) - surrogate's| <= size N(w) |v|_X,    |l(w) - surrogate's| <= size N(w),

where N(w) = |w less its lifts|_X + |gamma| . lifts. That is a perturbation of a stable problem, whose effect is known.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .formulas import Formulas, Weights
from .interpolants import Coefficient
from .packing import storable
from .solved import Solved, or_infinite

FORM, LOAD = -1, 0  # as a part's `side`. The outputs follow.
_ROWS_AT_ONCE, _ENTRIES_AT_ONCE = 32, 2**15  # so that a formula's steps stay in the cache


@storable("enclosed error", low="C", high="C")
@dataclass(frozen=True)
class EnclosedError:
    """A `bound` that was proven offline for all rows between `low` and `high`."""

    bound: float
    low: NDArray
    high: NDArray

    def __call__(self, rows: NDArray) -> NDArray:
        return np.where(((self.low <= rows) & (rows <= self.high)).all(axis=1), self.bound, np.inf)


@storable("measured error", fields="MKP", scales="KP")
@dataclass(frozen=True)
class MeasuredError:
    """Each query reads the coefficient at all points, and sums its entries' largest errors in units of their `scales`.

    The `fields` are in the same units. Rounding may add the share `noise` of the amplitudes.
    """

    coefficient: Coefficient
    amplitudes: Weights
    fields: NDArray
    scales: NDArray
    noise: float

    @np.errstate(all="ignore")
    def __call__(self, rows: NDArray) -> NDArray:
        amplitudes, largest = self.amplitudes(rows), np.zeros((len(rows), len(self.scales)))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            step = _ENTRIES_AT_ONCE // len(rows[some])
            for points in (slice(first, first + step) for first in range(0, self.coefficient.points, step)):
                largest[some] = np.maximum(largest[some], self.misses(rows[some], amplitudes[some], points).max(axis=2))
        return (1 + self.noise) * largest.sum(axis=1) + self.noise * np.abs(amplitudes).sum(axis=1)

    def misses(self, rows: NDArray, amplitudes: NDArray, points: slice) -> NDArray:
        """Indexed [row, entry, point]."""
        found = self.coefficient.on(points)(rows)
        found /= self.scales[:, points]
        for entry in range(len(self.scales)):
            found[:, entry] -= amplitudes @ self.fields[:, entry, points]
        return np.abs(found, out=found)


@storable("defect", lifts="R")
@dataclass(frozen=True)
class Defect:
    """Of one interpolated part, which has so many `terms`."""

    side: int
    terms: int
    factor: Formulas
    error: EnclosedError | MeasuredError
    lifts: NDArray


@storable("defects")
@dataclass(frozen=True)
class Defects:
    parts: list[Defect]

    @property
    def reads_mesh(self) -> bool:
        return any(isinstance(part.error, MeasuredError) for part in self.parts)

    @np.errstate(all="ignore")
    def sizes(self, rows: NDArray) -> NDArray:
        """Indexed [query, part]."""
        return or_infinite(np.column_stack([np.abs(p.factor(rows)[:, 0]) * p.error(rows) for p in self.parts]))

    @np.errstate(all="ignore")
    def widened(
        self, sizes: NDArray, solved: Solved, least: NDArray, errors: NDArray, output_bounds: NDArray
    ) -> tuple[NDArray, NDArray]:
        """The relative `errors` and the `output_bounds`, from the surrogate, whose solution is at least `least`."""
        sides = np.array([part.side for part in self.parts])
        norms = solved.spread[:, None] * (solved.sizes + solved.errors)
        lifts = np.array([part.lifts for part in self.parts]).T
        whole = norms[:, :1] + np.abs(solved.coefficients[:, 0, : len(lifts)]) @ lifts  # each part's N
        of_form, gain = sizes * (sides == FORM), solved.reach * solved.spread
        # The true solution leaves this residual in the surrogate, and so lies within `drift` of the surrogate's.
        share = gain * of_form.sum(axis=1)
        residual = ((of_form * whole).sum(axis=1) + sizes @ (sides == LOAD)) / np.where(share < 1, 1 - share, np.nan)
        drift, whole = solved.reach * residual, whole + (gain * residual)[:, None]

        of_outputs = (sizes * whole) @ (sides[:, None] == np.arange(1, norms.shape[1]))
        output_bounds = output_bounds + residual[:, None] * norms[:, 1:] + of_outputs
        # The true energy differs from the surrogate's too, in both the error and the solution.
        moved = np.where(drift == 0, 0, drift / np.maximum(least, 0))
        lost = np.where(drift == 0, 0, (of_form * (whole / least[:, None]) ** 2).sum(axis=1))
        errors = np.sqrt(1 + share) * (errors + moved) / np.sqrt(np.maximum(1 - moved, 0) ** 2 - lost)
        return or_infinite(errors), or_infinite(output_bounds)
