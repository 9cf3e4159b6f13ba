"""Linear outputs of local loads, at a cost that does not depend on the size of the mesh."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..certify.certificate import Certificate
from ..certify.error import Errors, ProbeBound
from ..fem.unknowns import LoadBlock, Loads, dense
from ..geometry.base import ROUNDING_SAFETY
from ..linalg.blocks import Block, Matrix, inner, largest_entries
from ..linalg.dense import adjoint
from ..problem import Problem
from ..support.guarantee import Guarantee
from .online import ReducedModel
from .solution import Tolerances


@dataclass(frozen=True)
class Readings:
    """Some outputs for some loads, whose fields are never formed.

    Attributes:
        values: indexed [output, load].
        bounds: on the distance of each value from the full solution's.
        errors, covered, guarantee, norm: those of the loads' fields, as in `Batch`.
    """

    values: Matrix
    bounds: Matrix
    errors: NDArray
    covered: NDArray
    guarantee: Guarantee
    norm: str


class Readout:
    """Maps loads straight to some outputs. Made by `Space.readout`, it keeps answering for the operator of that time.

    By Galerkin orthogonality an output's error is at most the error of the load times the error of
    the output taken as a load. So a space that was refined for both gives bounds of second order.
    Other geometries have no such product, so there each output gets an adjoint solve, and is exact up to rounding.
    """

    def __init__(self, model: ReducedModel, outputs: Loads, tolerances: Tolerances, problem: Problem | None) -> None:
        self._model, self._tolerances, self._is_galerkin = model, tolerances, problem is None
        comm, bound, scale = model.unknowns.comm, model.certificate.bound, model.certificate.scale
        functionals = np.array(dense(model.unknowns.loads(outputs)), order="F")
        self._offsets = adjoint(inner(comm, model.lift[:, None], functionals))
        self._offset_errors = scale.floor * np.abs(self._offsets)
        model.constraints.impose(functionals)
        rows = [model.tests, *([bound.probes] if isinstance(bound, ProbeBound) else [])]
        self._first_adjoint = sum(block.shape[1] for block in rows)
        if problem is None:
            coefficients = inner(comm, model.basis, functionals)
            self._weights, self._as_loads = adjoint(coefficients), bound(functionals, coefficients)
            self._offset_errors += scale.lift_error * self._as_loads.sizes[:, None]
        else:
            rows.append(self._solve_adjoints(problem, functionals))
            self._offset_errors += problem.boundary.output_errors(comm, rows[-1])[:, None]
        # Contiguous rows, so that a load with few entries reads few cache lines.
        self._tests = np.ascontiguousarray(np.hstack(rows))

    def _solve_adjoints(self, problem: Problem, functionals: Block) -> Block:
        """An output is then off by its row of `_adjoint_errors` times the sums of |F| with the `_load_weights`."""
        geometry, system = problem.geometry, problem.system
        weights, algebraic, floor = [np.ones(system.equations.local_size)], [], geometry.judge.floor
        if system.is_exact:
            adjoints = geometry.respond(functionals, accuracy=0, adjoint=True)
            floor = max(floor, ROUNDING_SAFETY * geometry.solve_error)
        else:
            adjoints, errors = geometry.solve_checked(functionals, geometry.rounding, adjoint=True)
            weights, algebraic = [*weights, geometry.load_weights], [errors]
        moved = geometry.respond(system.rounding_of(adjoints, adjoint=True), accuracy=0.1, adjoint=True)
        rounding = largest_entries(problem.comm, floor * np.abs(adjoints) + np.abs(moved))
        self._load_weights, self._adjoint_errors = np.column_stack(weights), np.column_stack([rounding, *algebraic])
        return adjoints

    def __call__(self, loads: Loads, rates: ArrayLike | None = None) -> Readings:
        """Read the outputs. With a sparse block and a probabilistic guarantee, the cost is independent of the mesh.

        Args:
            loads: as for `Space.solve_many`.
            rates: combinations of the loads, as of wells, indexed [load, combination]. They then stand for the loads.

        Returns:
            The outputs, with their bounds.

        Raises:
            TypeError, ValueError: for a bad load, or rates of the wrong shape or type.
        """
        model, dim, comm = self._model, self._model.basis.shape[1], self._model.unknowns.comm
        bound, scale = model.certificate.bound, model.certificate.scale
        block = model.equations.loads(loads)
        mix = None if rates is None else _checked_rates(rates, block)
        model.constraints.require_compatible(block, mix)
        products = _mixed(inner(comm, self._tests, block), mix)
        coefficients = products[:dim]
        if isinstance(bound, ProbeBound):
            found = bound.from_products(products[dim : self._first_adjoint], coefficients)
        else:
            found = _errors(model.certificate, block, mix, coefficients)
        if self._is_galerkin:
            values, rounding = self._weights @ coefficients, scale.floor * (2 * found.sizes + scale.lift_norm)
            bounds = np.outer(self._as_loads.absolute, found.absolute) + np.outer(self._as_loads.sizes, rounding)
        else:
            totals = _mixed(inner(comm, self._load_weights, abs(block)), None if mix is None else np.abs(mix))
            values, bounds = products[self._first_adjoint :], self._adjoint_errors @ totals
        errors = physical = scale.relative(found)
        if self._tolerances.physical_tol is not None and model.physical and model.physical is not model.certificate:
            physical = model.physical.relative(_errors(model.physical, block, mix, coefficients), coefficients)
        covered = self._tolerances.met_by(errors, physical)
        return Readings(
            values + self._offsets, bounds + self._offset_errors, errors, covered, bound.guarantee, scale.norm
        )


def _mixed(columns: LoadBlock, mix: Matrix | None) -> LoadBlock:
    return columns if mix is None else columns @ mix


def _errors(certificate: Certificate, loads: LoadBlock, mix: Matrix | None, coefficients: Matrix) -> Errors:
    bound = certificate.bound
    if isinstance(bound, ProbeBound):
        return bound.from_products(_mixed(inner(bound.comm, bound.probes, loads), mix), coefficients)
    return bound(_mixed(loads, mix), coefficients)


def _checked_rates(rates: ArrayLike, loads: LoadBlock) -> Matrix:
    mix = np.asarray(rates)
    if not np.can_cast(mix.dtype, loads.dtype, "same_kind"):
        raise TypeError(f"the rates must be numbers of the problem's type, {loads.dtype}, but are {mix.dtype}")
    if mix.ndim not in (1, 2) or len(mix) != loads.shape[1]:
        raise ValueError(f"rates need a row for each of the {loads.shape[1]} loads, but have shape {mix.shape}")
    if not np.isfinite(mix).all():
        raise ValueError("the rates are not finite")
    return mix if mix.ndim == 2 else mix[:, None]
