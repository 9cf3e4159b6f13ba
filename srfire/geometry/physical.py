"""A norm of the solution's own error, beside a geometry that measures a residual."""

import numpy as np

from ..fem.spaces import FunctionSpace, is_on_one_mesh
from ..linalg.blocks import Block
from ..systems.building import Bilinear, norm_system
from ..systems.checked_solves import Solved
from .base import ROUNDING_SAFETY, Measure, without_error
from .broken import BrokenNorm
from .ideal import PhysicalError
from .residual import Invertible


def physical_measure(geometry: Measure, norm: Bilinear | None) -> Measure:
    """In a user's `norm`, or else in L2. There must be no `obstacle`."""
    if geometry.judge.is_physical:
        return geometry.judge
    if isinstance(geometry, BrokenNorm):
        return _VolumeError(geometry)
    assert isinstance(geometry, Invertible)
    return PhysicalError.of(geometry.system, norm, like=geometry)


def obstacle(geometry: Measure, norm: Bilinear | None) -> str | None:
    """Why the solution's own error cannot be bounded, if it cannot."""
    space = geometry.system.unknowns.function_space
    if geometry.judge.is_physical or norm is not None:
        return None
    if isinstance(geometry, BrokenNorm):
        if not geometry.system.is_exact:
            return "L2 does not see the traces, so it bounds no iteration's error: use the default, direct solver"
    elif space is not None and not (is_on_one_mesh(space) and all(map(_lives_in_cells, space))):
        return "this space has no default norm: give the geometry a `norm`"
    return None


def _lives_in_cells(field: FunctionSpace) -> bool:
    return field.ufl_element().family() != "HDiv Trace"


class _VolumeError(Measure):
    """The L2 distance from the full DPG solution, in all fields but the traces."""

    name, is_physical = "L2", True

    def __init__(self, residual: BrokenNorm) -> None:
        self._mass = norm_system(residual.system, None)
        super().__init__(residual.system, self._mass)
        # The normal equations lose digits by their condition in L2, and only by its root in their own norm.
        self.rounding = max(residual.rounding, residual.normal.floor / ROUNDING_SAFETY)
        self.solve_error = residual.solve_error

    def dual(self, functions: Block) -> Block:
        return self._mass.apply(functions)

    def pull_back(self, loads: Block) -> Block:
        return self.dual(self.respond(loads))

    def tests(self, functions: Block) -> Block:
        return self.respond(self.dual(functions), adjoint=True)

    @property
    def has_probes(self) -> bool:
        return self._mass.has_roots

    def _draw(self, count: int, seed: np.random.SeedSequence) -> Solved:
        return without_error(self.respond(self._mass.random_loads(count, seed), adjoint=True))
