"""The energy geometry of a symmetric coercive form: M = B^-1, so <Tu, Tv> = a(u, v)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..inputs import norm_system
from ..linalg.blocks import Block, column_dots, column_scales
from ..linalg.definite import random_vectors, require_hermitian, require_null
from ..linalg.dense import EPSILON
from ..linalg.solvers import INDEFINITE, SINGULAR, NotDefinite, require_accurate
from ..system import System
from .base import Measure

_SINGULAR_QUOTIENT = 8 * EPSILON  # of the operator scaled to a unit diagonal


class Energy(Measure):
    """Construction refuses an operator that is not Hermitian and positive definite."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.diagonal = system.operator.diagonal().real
        self.rounding, self.solve_error = map(float, system.remember(self._calibrate, "energy"))

    @classmethod
    def of_norm(cls, system: System, norm: Any, name: str) -> "Energy":
        """Of an inner product on the system's unknowns, which an error calls `name`."""
        inner_product = norm_system(system, norm)
        try:
            return cls(inner_product)
        except NotDefinite as error:
            raise error.renamed(name) from error

    def dual(self, functions: Block) -> Block:
        return self.system.apply(functions)

    def pull_back(self, loads: Block) -> Block:
        return loads

    def tests(self, functions: Block) -> Block:
        return functions

    def images(self, basis: Block, duals: Block) -> Block:
        return duals

    @property
    def marking_weights(self) -> NDArray:
        return 1 / self.diagonal

    @property
    def has_probes(self) -> bool:
        return self.system.forms is not None and self.system.has_roots  # a diagonal matrix needs no estimate

    def _draw(self, count: int, seed: np.random.SeedSequence) -> Block:
        return self.respond(self.system.random_loads(count, seed), overwrite=True)

    def _calibrate(self) -> NDArray:
        """One step of inverse iteration gives a smooth function, the worst for rounding and for a solver."""
        system, roots = self.system, np.sqrt(np.abs(self.diagonal))[:, None]
        require_hermitian(system.operator, self.diagonal)
        require_null(system.operator, self.diagonal, system.constraints.nullspace)
        smooth = system.solve(roots * random_vectors(system.operator, 1))
        smooth /= column_scales(self.comm, roots * smooth)
        load = self.dual(smooth)
        energy, mass = (column_dots(self.comm, *pair)[0] for pair in [(smooth, load), (roots * smooth,) * 2])
        if mass == 0:  # every unknown is constrained
            return np.array([EPSILON, 0.0])
        if energy <= _SINGULAR_QUOTIENT * mass:
            raise NotDefinite(INDEFINITE if energy < -_SINGULAR_QUOTIENT * mass else SINGULAR)
        error = self.norms(system.solve(load) - smooth)[0] / np.sqrt(energy)
        require_accurate(error)
        rounding = 4 * EPSILON * max(np.sqrt(mass / energy), 1)
        return np.array([max(rounding, error) if system.direct else rounding, error])
