"""Interpolate a coefficient empirically: by its own values at some rows, matched at as many points.

Choosing both greedily is Gaussian elimination with complete pivoting, on the matrix of rows and points. Its factors are
Newton's form of the interpolant, whose amplitudes fall as its error does. The elimination sees only a few thousand
points. Those that it turns out to serve worst then join them.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.linalg.blas import dger, idamax

from ...linalg.clusters import Clusters
from ...linalg.dense import EPSILON, ratio
from ...linalg.parallel import all_reduce
from ...runtime.defects import MeasuredError
from ...runtime.formulas import Formulas
from ...runtime.interpolants import Coefficient, Interpolant
from ..reading.affine import AffineProblem
from ..reading.sampled import Sampled
from ..reading.separation import MAX_TERMS
from .envelopes import units_of

HELD = 300  # rows, which only tell when to stop
_COLUMNS, _JOINING = 1024, 128  # entries of the points that the elimination starts with, and that join it in a round
_ROUNDS, _TRIED = 3, 48  # in each round, so many rows are tried at all points
_AIM = 0.7  # of what is allowed, on the chosen points
_FLOOR = 64 * EPSILON  # of a row's largest value


class Fit(NamedTuple):
    """`error` is on this rank's points. `excess` is the most that it was found to be of what is allowed.

    If each value that the amplitudes come from is off by one unit, they are off by at most their `reaches`.
    """

    error: MeasuredError
    excess: float
    reaches: NDArray

    @property
    def is_at_limit(self) -> bool:
        """Of the terms. Otherwise, an excess above 1 is rounding's."""
        return self.excess > 1 and len(self.reaches) == MAX_TERMS


class Interpolator:
    """Of one part, whose `units` some rows show."""

    def __init__(self, problem: AffineProblem, part: Sampled, rows: NDArray) -> None:
        self.part, self._comm = part, problem.reference.comm
        self.units = units_of(problem, part, spaced(rows, _TRIED))
        self._chosen = self.clusters.members
        self.noise = self._noise(spaced(rows, _TRIED))

    @cached_property
    def clusters(self) -> Clusters:
        data = self.part.coefficient.data
        low, high = data.min(axis=1, keepdims=True, initial=np.inf), data.max(axis=1, keepdims=True, initial=-np.inf)
        most = max(_COLUMNS // len(self.part.carriers), _JOINING) // self._comm.size
        return Clusters.of(ratio(data - low, high - low), max(most, 1))

    def largest(self, rows: NDArray) -> NDArray:
        """About the coefficient's size at each row, in its units."""
        return np.abs(self._samples(rows, *self._gathered())).max(axis=1, initial=0)

    def fit(self, rows: NDArray, allowed: NDArray) -> Fit:
        """With the fewest terms whose error at each row is within what is allowed. The last are `HELD` out of it."""
        floors = max(_FLOOR, self.noise) * self.largest(rows)
        weights = ratio(np.full(len(rows), len(self.part.carriers)), np.maximum(allowed, floors))
        for _ in range(_ROUNDS):
            error, excess, reaches = self._eliminated(rows, weights)
            if excess > 1:
                break
            tried = spaced(np.arange(len(rows) - HELD, len(rows)), _TRIED)
            misses = self._misses(error, rows[tried], weights[tried])
            if (excess := max(excess, float(all_reduce(self._comm, misses.max(initial=0), MPI.MAX)))) <= 1:
                break
            worst = np.argsort(-misses, kind="stable")[: max(_JOINING * 16 // self._comm.size, 1)]
            self._chosen = np.union1d(self._chosen, spaced(worst, max(_JOINING // self._comm.size, 1)))
        return Fit(error, max(excess, float(ratio(floors, allowed).max())), reaches)

    def frozen(self, row: NDArray) -> MeasuredError:
        """One term that does not vary: the coefficient at this row."""
        fields = self.part.coefficient(row[None]) / self.units.scales
        one = Formulas([("number", 1.0)], [0])
        return MeasuredError(self.part.coefficient, one, fields, self.units.scales, self.noise)

    def whole(self, error: MeasuredError) -> MeasuredError:
        """On the points of all ranks."""

        def joined(array: NDArray) -> NDArray:
            return array if self._comm.size == 1 else np.concatenate(self._comm.allgather(array), axis=-1)

        coefficient = replace(error.coefficient, data=joined(error.coefficient.data))
        return replace(error, coefficient=coefficient, fields=joined(error.fields), scales=joined(error.scales))

    def _gathered(self) -> tuple[Coefficient, NDArray]:
        """The coefficient and its scales on the chosen points of all ranks."""
        own = self.part.coefficient.data[:, self._chosen], self.units.scales[:, self._chosen]
        data, scales = map(np.hstack, zip(*self._comm.allgather(own), strict=True))
        return replace(self.part.coefficient, data=data), scales

    def _samples(self, rows: NDArray, coefficient: Coefficient, scales: NDArray) -> NDArray:
        parts = [coefficient(some) / scales for some in np.array_split(rows, len(rows) // 64 + 1)]
        samples = np.concatenate(parts).reshape(len(rows), scales.size)
        self.part.require_finite(rows, samples)
        return samples

    def _noise(self, rows: NDArray) -> float:
        """The share by which rounding moves the coefficient, as when coordinates lie far from the origin."""
        coefficient, scales = self._gathered()
        signs = np.random.default_rng(0).choice([-1, 1], coefficient.data.shape)
        moved = replace(coefficient, data=coefficient.data * (1 + 4 * EPSILON * signs))
        with np.errstate(invalid="ignore"):
            before, after = self._samples(rows, coefficient, scales), (moved(rows) / scales).reshape(len(rows), -1)
        changes = np.nan_to_num(np.abs(after - before)).max(axis=1, initial=0)
        return len(scales) * (
            _FLOOR
            + 4 * self.part.mismatch
            + 2 * float(np.median(ratio(changes, np.abs(before).max(axis=1, initial=0))))
        )

    def _eliminated(self, rows: NDArray, weights: NDArray) -> Fit:
        coefficient, scales = self._gathered()
        pivots = _pivots(weights[:, None] * self._samples(rows, coefficient, scales))
        entries, points = np.unravel_index(pivots.columns, scales.shape)
        # Each amplitude is the interpolant's error so far at its point, and each field that error's shape.
        upper = scipy.linalg.solve_triangular(pivots.upper, np.eye(len(points)), unit_diagonal=True)
        interpolant = Interpolant(coefficient.on(points), entries, upper / scales[entries, points][:, None])
        own, chosen = self.part.coefficient, rows[pivots.rows]
        fields = np.empty((len(chosen), *self.units.scales.shape))
        for strip in self.part.strips(chosen) if len(chosen) else ():
            snapshots = own.on(strip)(chosen) / self.units.scales[:, strip] * weights[pivots.rows, None, None]
            flat = snapshots.reshape(len(chosen), -1)
            solved = scipy.linalg.solve_triangular(pivots.lower, flat, lower=True, check_finite=False)
            fields[:, :, strip] = solved.reshape(snapshots.shape)
        self.part.require_finite(chosen, fields)
        return Fit(
            MeasuredError(own, interpolant, fields, self.units.scales, self.noise),
            pivots.left,
            np.abs(upper).sum(axis=0),
        )

    def _misses(self, error: MeasuredError, rows: NDArray, weights: NDArray) -> NDArray:
        """At each of this rank's points, the largest weighted error."""
        amplitudes, found = error.amplitudes(rows), np.empty(error.coefficient.points)
        for strip in self.part.strips(rows):
            found[strip] = (weights[:, None] * error.misses(rows, amplitudes, strip).max(axis=1)).max(axis=0)
        return found


class _Pivots(NamedTuple):
    """On its `rows` and `columns` a matrix is `lower` times `upper`. Elsewhere it is off by at most `left`."""

    rows: NDArray
    columns: NDArray
    lower: NDArray
    upper: NDArray
    left: float


def _pivots(matrix: NDArray) -> _Pivots:
    """The matrix is overwritten. Its last rows are `HELD` out."""
    rows, columns, lower, upper = list[int](), [], [], []
    flat, width, left = matrix.reshape(-1), matrix.shape[1], 0.0
    while flat.size:
        end = (len(matrix) - HELD) * width
        row, column = divmod(int(idamax(flat[:end])), width)
        pivot = matrix[row, column]
        left = max(abs(pivot), abs(flat[end + idamax(flat[end:])]))
        if left <= _AIM or abs(pivot) < _AIM * 1e-3 or len(rows) == MAX_TERMS:
            break
        rows.append(row)
        columns.append(column)
        lower.append(matrix[:, column].copy())
        upper.append(matrix[row] / pivot)
        dger(-1.0, upper[-1], lower[-1], a=matrix.T, overwrite_a=True)
    count = len(rows)
    square = np.reshape(lower, (count, len(matrix)))[:, rows].T, np.reshape(upper, (count, width))[:, columns]
    return _Pivots(np.array(rows, int), np.array(columns, int), *square, float(left))


def spaced(rows: NDArray, most: int) -> NDArray:
    """At most so many, evenly spread from the first to the last."""
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).round().astype(int)]
