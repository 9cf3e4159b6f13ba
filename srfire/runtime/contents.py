"""All that a model is made of."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.guarantee import Guarantee
from .defects import Defects
from .formulas import Formulas
from .galerkin import ReducedSystem
from .least_squares import LeastSquaresSystem
from .packing import storable
from .parameters import Box


@storable("demands")
class Demands(NamedTuple):
    """The tolerances, each of which may be None. An output's is relative to its size, or to its `floor` if larger."""

    tol: float | None
    output_tols: list[float | None]
    floors: list[float]

    def allowed(self, outputs: NDArray) -> NDArray:
        """The absolute bounds that the outputs may have. Without a tolerance there is no limit."""
        tols = np.array(self.output_tols, float)
        return np.where(np.isnan(tols), np.inf, tols * np.maximum(np.abs(outputs), self.floors))

    @np.errstate(all="ignore")
    def excess(self, errors: NDArray, outputs: NDArray, bounds: NDArray) -> NDArray:
        """For each query, its largest bound as a multiple of what is allowed. Up to 1 it is covered."""
        found = np.where(errors == 0, 0, errors / (np.inf if self.tol is None else self.tol))
        if any(self.output_tols):
            found = np.maximum(found, np.where(bounds == 0, 0, bounds / self.allowed(outputs)).max(axis=1))
        return np.where(np.isnan(found), np.inf, found)


@storable("model")
@dataclass(frozen=True)
class Contents:
    """The answers take the first `dim` of the system's functions. `outputs` names its sides after the load.

    If the system's terms are interpolated, `defects` bounds how far they are from the user's forms. With a
    deformation, the `unfolded` formulas are all positive only where no cell is folded.
    """

    box: Box
    system: ReducedSystem | LeastSquaresSystem
    dim: int
    outputs: list[str]
    demands: Demands
    guarantee: Guarantee
    defects: Defects | None = None
    unfolded: Formulas | None = None

    def bounds(self, rows: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Against the user's forms: the relative errors, and the outputs and their bounds, indexed [query, output]."""
        solved = self.system.solve(rows)
        errors, bounds = self.system.relative_errors(solved, self.dim), solved.output_bounds
        if self.defects:
            least = self.system.least_norms(solved)
            errors, bounds = self.defects.widened(self.defects.sizes(rows), solved, least, errors, bounds)
        if self.unfolded:
            may_fold = ~(self.unfolded(rows) > 0).all(axis=1)
            errors[may_fold] = bounds[may_fold] = np.inf
        return errors, solved.outputs, bounds

    def checked(self) -> "Contents":
        """Of what a file holds. Raises a ValueError, a TypeError or a LookupError if the parts do not fit together."""
        outputs, demands = self.bounds(self.box.from_unit(np.full((1, self.box.size), 0.5)))[1], self.demands
        if not (
            self.dim in range(self.system.size + 1)
            and len(self.outputs) == len(demands.output_tols) == len(demands.floors) == outputs.shape[1]
        ):
            raise ValueError("the header does not fit the arrays")
        return self
