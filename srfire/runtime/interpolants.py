"""The weights of interpolated terms.

A *coefficient* is a function of the parameters and of some *data* that vary with position. The discrete problem sees it
only at quadrature points, and it has an *entry* for each product of derivatives that it multiplies. Its empirical
interpolant is a sum of fixed fields, whose *amplitudes* come from its values at a few of those points.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .formulas import Formulas, Weights
from .packing import storable


@storable("coefficient", data="DP")
@dataclass(frozen=True)
class Coefficient:
    """The `formulas` read a row, and then a column of `data`, which is indexed [datum, point]."""

    formulas: Formulas
    data: NDArray

    @property
    def points(self) -> int:
        return self.data.shape[1]

    def on(self, points: NDArray | slice) -> "Coefficient":
        return Coefficient(self.formulas, self.data[:, points])

    def __call__(self, rows: NDArray) -> NDArray:
        """Indexed [row, entry, point]."""
        found = np.empty((len(rows), self.formulas.width, self.points))
        for entry, values in enumerate(self.formulas.of_columns([*rows.T[:, :, None], *self.data])):
            found[:, entry] = values
        return found

    def derivatives(self, rows: NDArray) -> NDArray:
        """Indexed [row, entry, point, column of the row]."""
        pairs = np.hstack([np.repeat(rows, self.points, axis=0), np.tile(self.data.T, (len(rows), 1))])
        found = self.formulas.derivatives(pairs, rows.shape[1])
        return found.reshape(len(rows), self.points, self.formulas.width, rows.shape[1]).transpose(0, 2, 1, 3)


@storable("interpolant", entries="M", mixing="MM")
@dataclass(frozen=True)
class Interpolant:
    """The amplitudes are the coefficient's values times `mixing`. Each of its points gives one of the `entries`."""

    coefficient: Coefficient
    entries: NDArray
    mixing: NDArray

    @property
    def width(self) -> int:
        return len(self.entries)

    @property
    def footprint(self) -> int:
        return self.width * self.coefficient.formulas.footprint

    def __call__(self, rows: NDArray) -> NDArray:
        return self.coefficient(rows)[:, self.entries, np.arange(self.width)] @ self.mixing

    def derivatives(self, rows: NDArray) -> NDArray:
        return self.mixing.T @ self.coefficient.derivatives(rows)[:, self.entries, np.arange(self.width)]


@storable("joined weights", order="W")
@dataclass(frozen=True)
class JoinedWeights:
    """Those of the affine terms, and then each set of `amplitudes` times its own of the `factors`, in some `order`."""

    affine: Formulas
    amplitudes: list[Weights]
    factors: list[Formulas]
    order: NDArray

    @property
    def width(self) -> int:
        return len(self.order)

    @property
    def footprint(self) -> int:
        return max(self.width, self.affine.footprint, *(own.footprint for own in self.amplitudes))

    @np.errstate(all="ignore")
    def __call__(self, rows: NDArray) -> NDArray:
        products = (factor(rows) * own(rows) for own, factor in zip(self.amplitudes, self.factors, strict=True))
        return np.hstack([self.affine(rows), *products])[:, self.order]

    @np.errstate(all="ignore")
    def derivatives(self, rows: NDArray) -> NDArray:
        products = (
            factor(rows)[:, :, None] * own.derivatives(rows) + own(rows)[:, :, None] * factor.derivatives(rows)
            for own, factor in zip(self.amplitudes, self.factors, strict=True)
        )
        return np.hstack([self.affine.derivatives(rows), *products])[:, self.order]
