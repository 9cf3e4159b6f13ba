"""The dual of a test norm: M = R^-1."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import Block
from ..systems.building import Bilinear, operator_like
from ..systems.checked_solves import Solved
from ..systems.system import System
from .base import Geometry
from .energy import Energy
from .residual import MinimumResidual


@dataclass(frozen=True)
class TestNorm(Geometry):
    """Measure residuals in the dual of a test norm: M = R^-1, at a solve with R for each product.

    Args:
        inner_product: R, a Hermitian positive definite form on the test space, or a matrix for a problem that is one.
        norm: as in `Geometry`. It has no part in M.

    Raises:
        TypeError: if `inner_product` is None.
    """

    __test__ = False  # for pytest, which collects classes by name
    inner_product: Bilinear
    norm: Bilinear | None = None

    def __post_init__(self) -> None:
        if self.inner_product is None:
            raise TypeError("TestNorm needs an inner product, as a form or a matrix")

    def bind(self, system: System) -> "DualNorm":
        if self.norm is not None:
            operator_like(system, self.norm, "the norm")  # refuse a wrong one now, and not at its first use
        riesz = Energy.of_norm(system, self.inner_product, "the test norm")
        return DualNorm(system, riesz).calibrated(riesz.rounding)


class DualNorm(MinimumResidual):
    """M = R^-1, where `riesz` is the energy of the test norm R."""

    name = "dual residual"

    def __init__(self, system: System, riesz: Energy) -> None:
        super().__init__(system, riesz.system)
        self.riesz = riesz

    def weigh(self, residuals: Block) -> Block:
        return self.riesz.respond(residuals, accuracy=0)

    @property
    def marking_weights(self) -> NDArray:
        return self.riesz.marking_weights

    def _draw(self, count: int, seed: np.random.SeedSequence) -> Solved:
        return self.riesz.respond_to_noise(self.riesz.system.random_loads(count, seed))
