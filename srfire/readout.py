"""Linear outputs of local loads, at a cost that does not depend on the size of the mesh."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .certify.error import Guarantee, ProbeBound
from .linalg.blocks import Matrix, inner
from .linalg.dense import adjoint, column_norms
from .online import ReducedModel
from .unknowns import LoadBlock, Loads, dense


@dataclass(frozen=True)
class Readings:
    """`values` has outputs by loads, each within `bounds` of the full solution's.

    `errors` and `covered` are those of the loads' fields, which are never formed.
    """

    values: Matrix
    bounds: Matrix
    errors: NDArray
    covered: NDArray
    guarantee: Guarantee


class Readout:
    """Maps loads straight to some outputs. It keeps answering for the operator that it was built from.

    By Galerkin orthogonality an output's error is at most the error of the load times the error of
    the output taken as a load. So a space that was refined for both gives bounds of second order.
    """

    def __init__(self, model: ReducedModel, outputs: Loads, tol: float) -> None:
        self._model, self._tol = model, tol
        comm = model.unknowns.comm
        functionals = np.array(dense(model.unknowns.loads(outputs)), order="F")
        self._offsets = adjoint(inner(comm, model.lift[:, None], functionals))
        model.constraints.impose(functionals)
        coefficients = inner(comm, model.basis, functionals)
        self._weights = adjoint(coefficients)
        self._output_errors = model.bound(functionals, coefficients)
        self._output_norms = np.hypot(column_norms(coefficients), self._output_errors)
        probes = [model.bound.probes] if isinstance(model.bound, ProbeBound) else []
        # Contiguous rows, so that a load with few entries reads few cache lines.
        self._tests = np.ascontiguousarray(np.hstack([model.basis, *probes]))

    def __call__(self, loads: Loads, rates: ArrayLike | None = None) -> Readings:
        """The outputs for each load, or for each column of `rates`, which combines the loads as wells.

        The cost is independent of the mesh if `loads` is a sparse block and the guarantee is probabilistic.
        """
        model, dim = self._model, self._model.basis.shape[1]
        block = model.unknowns.loads(loads)
        mix = None if rates is None else _checked_rates(rates, block)
        model.constraints.require_compatible(block, mix)
        products = inner(model.unknowns.comm, self._tests, block)
        if mix is not None:
            products = products @ mix
        coefficients = products[:dim]
        if isinstance(model.bound, ProbeBound):
            absolute = model.bound.from_products(products[dim:])
        else:
            absolute = model.bound(block if mix is None else block @ mix, coefficients)
        errors = model.relative(absolute, coefficients)
        sizes = column_norms(coefficients) + absolute + model.lift_norm
        rounding = model.floor * (np.outer(self._output_norms, sizes) + np.abs(self._offsets))
        bounds = np.outer(self._output_errors, absolute) + rounding
        values = self._weights @ coefficients + self._offsets
        return Readings(values, bounds, errors, errors <= self._tol, model.bound.guarantee)


def _checked_rates(rates: ArrayLike, loads: LoadBlock) -> Matrix:
    mix = np.asarray(rates, dtype=loads.dtype)
    if mix.ndim not in (1, 2) or len(mix) != loads.shape[1]:
        raise ValueError(f"rates need a row for each of the {loads.shape[1]} loads, but have shape {mix.shape}")
    if not np.isfinite(mix).all():
        raise ValueError("the rates are not finite")
    return mix if mix.ndim == 2 else mix[:, None]
