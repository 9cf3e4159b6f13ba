"""The solution for the Dirichlet data alone, which every answer holds, and its error."""

from dataclasses import dataclass

import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ..fem.spaces import field_rows, is_nodal
from ..geometry.base import Measure
from ..geometry.energy import Energy
from ..linalg.blocks import Block, column_dots, column_scales, inner
from ..linalg.dense import EPSILON, ratio
from ..linalg.operators import Operator
from ..linalg.parallel import anywhere, global_max, global_min
from ..linalg.rounding import random_signs
from ..systems.system import System

_SIGNS = 4  # random patterns that stand for the signs of rounding errors


@dataclass(frozen=True)
class Lift:
    """`values` solve the problem with no load, but for `defects`: their residual, and a model of the rounding in it.

    `norm` is at most their energy norm. Other geometries do not count it, and there it is 0.
    """

    values: NDArray
    norm: float
    defects: Block

    @classmethod
    def zero(cls, system: System) -> "Lift":
        dtype = system.unknowns.dtype
        return cls(np.zeros(system.unknowns.local_size, dtype), 0.0, np.zeros((system.equations.local_size, 2), dtype))

    @classmethod
    def solve(cls, geometry: Measure, rows: NDArray, data: NDArray) -> "Lift":
        """For data on some of the stored rows."""
        system, comm = geometry.system, geometry.comm
        if anywhere(comm, not np.isfinite(data).all()):
            raise ValueError("the boundary data are not finite")
        offset = constant_level(system, rows, data)
        stored = np.zeros_like(offset)
        stored[rows] = data - offset[rows]
        rest: Block = stored.view(system.unknowns.dtype)[:, None]
        unconstrained, scale = system.unconstrained(), column_scales(comm, rest)[0]
        rest /= scale
        for _ in range(2):  # the first guess has far more energy than the lift, and leaves its rounding behind
            rest -= geometry.respond(unconstrained.apply(rest), accuracy=0, remember=True)
        image = unconstrained.apply(rest)
        values = offset + scale * stored
        values[rows] = data
        defects = scale * np.hstack([image, system.rounding_of(rest, operator=unconstrained)])
        defects[system.fixed_equations] = 0
        norm = 0.0
        if isinstance(geometry, Energy) and isinstance(unconstrained, Operator):
            # Data with no energy must not borrow any from rounding.
            noise = 4 * EPSILON * column_dots(comm, rest, unconstrained.diagonal()[:, None] * rest)[0]
            norm = scale * np.sqrt(max(column_dots(comm, rest, image)[0] - noise, 0))
        return cls(values.view(system.unknowns.dtype), float(norm), defects)

    def error(self, measure: Measure) -> float:
        """How far an answer is off for holding these values: by their defects, and by rounding in the sum with them."""
        if not anywhere(measure.comm, self.values.any()):
            return 0.0

        def measured() -> NDArray:
            last_digits = 2 * EPSILON * self.values[:, None] * random_signs(measure.system.unknowns.rows, _SIGNS)
            measure.admit(last_digits)
            residual, rounding = np.hsplit(self.defects, 2)
            defects = measure.residual_norms(np.hstack([residual, _worst_signs(measure, rounding)]))
            return np.append(defects, measure.norms(last_digits).max())

        return float(measure.system.remember(measured, "lift error", *measure._key, self.values, self.defects).sum())

    def output_errors(self, comm: MPI.Intracomm, adjoints: Block) -> NDArray:
        """How far the defects move the outputs that have these adjoint solutions."""
        return inner(comm, np.abs(adjoints), np.abs(self.defects)).sum(axis=1)


def _worst_signs(measure: Measure, load: Block) -> Block:
    """The load with signs that raise its norm, by a step of Hager's method. Near a resonance they are the mode's."""
    slopes = measure.weigh(load * (1 + 2 * random_signs(measure.system.equations.rows)))
    return np.abs(load) * ratio(slopes, np.abs(slopes))


def constant_level(system: System, rows: NDArray, data: NDArray) -> NDArray:
    """The constant part of the data, as of a reservoir's pressure, in each component that the form sees only by slopes.

    It needs no solve, so it costs the solve for the rest no digits.
    """
    assert system.forms is not None
    space, offset = system.unknowns.function_space, np.zeros(system.stored.local_size, PETSc.ScalarType)
    if system.constraints.nullspace.shape[1]:
        return offset
    first_component = 0
    for field, own in zip(space, field_rows(space), strict=True):
        for i in range(field.block_size if is_nodal(field) else 0):
            component = np.arange(own.start + i, own.stop, field.block_size)
            level = _common_level(system, data[np.isin(rows, component)])
            if level and _ignores_constants(system.forms.form, first_component + i):
                offset[component] = level
        first_component += field.value_size
    return offset


def _common_level(system: System, values: NDArray) -> float:
    """The real part nearest to zero, if they all have one sign, and otherwise zero."""
    low, high = global_min(system.comm, values.real), global_max(system.comm, values.real, initial=-np.inf)
    return float(np.clip(0, low, high)) if low <= high else 0.0


def _ignores_constants(form: ufl.Form, component: int) -> bool:
    """Whether the form vanishes, as an expression, for a trial function that is 1 in this component."""
    trial = form.arguments()[1]
    unit = np.zeros(trial.ufl_shape)
    unit.flat[component] = 1
    constant = ufl.as_tensor(unit.tolist()) if unit.shape else ufl.as_ufl(1.0)
    integrands = (ufl.replace(part.integrand(), {trial: constant}) for part in expand_derivatives(form).integrals())
    return all(isinstance(integrand, ufl.classes.Zero) for integrand in integrands)
