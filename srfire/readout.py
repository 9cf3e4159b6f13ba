"""Linear outputs of local loads, at a cost that does not depend on the size of the mesh."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .certify.error import ROUNDING_SAFETY, Guarantee, ProbeBound
from .linalg.blocks import Matrix, inner, largest_entries
from .linalg.dense import adjoint
from .linalg.parallel import all_reduce
from .online import ReducedModel
from .problem import Problem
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
    Other geometries have no such product, so there each output gets an adjoint solve, and is exact up to rounding.
    """

    def __init__(self, model: ReducedModel, outputs: Loads, tol: float, problem: Problem | None) -> None:
        self._model, self._tol = model, tol
        comm = model.unknowns.comm
        functionals = np.array(dense(model.unknowns.loads(outputs)), order="F")
        self._offsets = adjoint(inner(comm, model.lift[:, None], functionals))
        model.constraints.impose(functionals)
        rows = [model.tests, *([model.bound.probes] if isinstance(model.bound, ProbeBound) else [])]
        self._first_adjoint, self._is_galerkin = sum(block.shape[1] for block in rows), problem is None
        if problem is None:
            coefficients = inner(comm, model.basis, functionals)
            self._weights = adjoint(coefficients)
            self._output_errors, self._output_norms = model.bound(functionals, coefficients)
        else:
            rows.append(problem.geometry.respond(functionals, accuracy=0, adjoint=True))
            error = max(problem.geometry.solve_error * problem.system.direct, problem.geometry.rounding)
            self._output_errors = ROUNDING_SAFETY * error * largest_entries(comm, rows[-1])
        # Contiguous rows, so that a load with few entries reads few cache lines.
        self._tests = np.ascontiguousarray(np.hstack(rows))

    def __call__(self, loads: Loads, rates: ArrayLike | None = None) -> Readings:
        """The outputs for each load, or for each column of `rates`, which combines the loads as wells.

        The cost is independent of the mesh if `loads` is a sparse block and the guarantee is probabilistic.
        """
        model, dim = self._model, self._model.basis.shape[1]
        block = model.equations.loads(loads)
        mix = None if rates is None else _checked_rates(rates, block)
        model.constraints.require_compatible(block, mix)
        products = inner(model.unknowns.comm, self._tests, block)
        if mix is not None:
            products = products @ mix
        coefficients = products[:dim]
        if isinstance(model.bound, ProbeBound):
            found = model.bound.from_products(products[dim : self._first_adjoint], coefficients)
        else:
            found = model.bound(block if mix is None else block @ mix, coefficients)
        if self._is_galerkin:
            values, rounding = self._weights @ coefficients, model.floor * (2 * found.sizes + model.lift_norm)
            bounds = np.outer(self._output_errors, found.absolute) + np.outer(self._output_norms, rounding)
        else:
            values, totals = products[self._first_adjoint :], all_reduce(model.unknowns.comm, abs(block).sum(axis=0))
            bounds = np.outer(self._output_errors, totals if mix is None else totals @ np.abs(mix))
        errors, bounds = model.relative(found), bounds + model.floor * np.abs(self._offsets)
        return Readings(values + self._offsets, bounds, errors, errors <= self._tol, model.bound.guarantee)


def _checked_rates(rates: ArrayLike, loads: LoadBlock) -> Matrix:
    mix = np.asarray(rates)
    if not np.can_cast(mix.dtype, loads.dtype, "same_kind"):
        raise TypeError(f"the rates must be numbers of the problem's type, {loads.dtype}, but are {mix.dtype}")
    if mix.ndim not in (1, 2) or len(mix) != loads.shape[1]:
        raise ValueError(f"rates need a row for each of the {loads.shape[1]} loads, but have shape {mix.shape}")
    if not np.isfinite(mix).all():
        raise ValueError("the rates are not finite")
    return mix if mix.ndim == 2 else mix[:, None]
