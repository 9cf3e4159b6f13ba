"""An incomplete factorization P in place of the ideal norm's B: M = P^-* H P^-1."""

from dataclasses import dataclass, replace

from ..linalg.blocks import Block
from ..linalg.definite import random_vectors
from ..linalg.solvers import SolverError
from ..support.arguments import whole_at_least
from ..systems.building import Bilinear
from ..systems.options import SolverOptions
from ..systems.system import System
from .base import Geometry
from .residual import MinimumResidual, Preconditioned, physical_norm


@dataclass(frozen=True)
class IncompleteFactorization(Geometry):
    """Measure the residual after an incomplete LU factorization P of the operator: M = P^-* H P^-1.

    Each rank factorizes its own diagonal block, so this norm depends on the partition.

    Args:
        levels: of fill, as in ILU(levels).
        norm: H, as in `Geometry`.

    Raises:
        TypeError, ValueError: if `levels` is not a whole number from 0.
    """

    levels: int = 1
    norm: Bilinear | None = None

    def __post_init__(self) -> None:
        whole_at_least("levels", self.levels, 0)

    def bind(self, system: System) -> MinimumResidual:
        return _Factorized(system, physical_norm(system, self.norm), self.levels).calibrated()


class _Factorized(Preconditioned):
    def __init__(self, system: System, norm: System, levels: int) -> None:
        super().__init__(system, norm)
        blocks = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_levels": levels}
        blocks |= {"sub_pc_factor_zeropivot": 1e-300, "sub_pc_factor_shift_type": "none"}  # the defaults assume a scale
        options = SolverOptions.read({"ksp_type": "preonly"} | blocks, f"{system.options.prefix}ilu_")
        self._factors = replace(system, options=options)
        try:
            self._factors.solve(random_vectors(system.operator, 1))
        except SolverError as error:
            raise ValueError("the incomplete factorization met a zero pivot: choose another geometry") from error

    def precondition(self, block: Block, *, adjoint: bool = False) -> Block:
        return self._factors.solve(block, adjoint=adjoint)

    @property
    def _key(self) -> tuple:
        return *super()._key, self._factors.identity
