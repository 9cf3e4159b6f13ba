"""The error estimates that steer a run. They are not its certificate, which must be independent of them."""

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import chunks, combine, inner
from ..linalg.dense import column_norms, ratio
from ..linalg.noise import Stream, seed_sequence
from ..problem import LoadFamily, Problem
from ..schur.residuals import Residuals
from ..support.guarantee import Guarantee

_FEW_LOADS = 48  # up to here, solving every load costs about as much as drawing probes
_PROBES = 16


class Steering:
    """Each load's norm and error: exact for a few loads or without square roots, else estimated by probes.

    The scales make the objective the weighted mean of the squared relative errors, so that the
    size of a load changes nothing.
    """

    def __init__(
        self, problem: Problem, family: LoadFamily, guarantee: Guarantee, *, tol: float, seed: int, dim: int
    ) -> None:
        self._geometry = geometry = problem.geometry
        loads, count = family.block, len(family.law)
        self.exact = guarantee == Guarantee.EXACT or count <= _FEW_LOADS or not geometry.has_probes
        if self.exact:
            self._meter, norms = geometry.meter(loads, accuracy=tol / 100), np.zeros(count)
            for part in chunks(count):
                ones = np.ones(count)[part]
                norms[part] = self._meter(part, ones, np.zeros((geometry.local_size, len(ones)), geometry.dtype))
        else:
            self._probes = geometry.probes(_PROBES, seed_sequence(seed, Stream.STEERING, dim))[0]
            self._sketch = inner(geometry.comm, self._probes, loads)
            norms = column_norms(self._sketch)
        norms = np.hypot(norms, problem.lift_norm)
        self.scales = ratio(np.sqrt(family.law), norms)
        self.lift_errors = ratio(np.array(problem.lift_error), norms)  # relative to each solution
        self._lift_norms = self.scales * problem.lift_norm

    def errors(self, residuals: Residuals) -> NDArray:
        """The dual norms of the scaled residuals."""
        incumbent, coefficients = residuals.incumbent, residuals.coefficients
        if not self.exact:
            overlap = inner(self._geometry.comm, self._probes, incumbent.images)
            return column_norms(self._sketch * self.scales - overlap @ coefficients)
        errors = np.zeros(residuals.count)
        for part in chunks(residuals.count):
            errors[part] = self._meter(part, self.scales[part], combine(incumbent.basis, coefficients[:, part]))
        return errors

    def solution_norms(self, residuals: Residuals, errors: NDArray) -> NDArray:
        """The norms of the full solutions, in the same scale."""
        return np.hypot(np.hypot(column_norms(residuals.coefficients), errors), self._lift_norms)
