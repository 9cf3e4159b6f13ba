"""The functions on which a two-level norm is exact. Each kind adds to those listed before it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import ufl

from ..fem.unknowns import Fields, Load, Loads, dense
from ..linalg.blocks import Block, combine, inner
from ..schur.incumbent import Incumbent
from ..support.arguments import whole_at_least
from ..systems.system import System
from .deflation import resonant_modes
from .energy import Energy
from .riesz_map import DualNorm


@dataclass(frozen=True)
class Setting:
    """`images` measures B u in the dual of the `mass`, and `patches` solves at one level."""

    system: System
    mass: Energy
    images: DualNorm
    patches: System

    def loads(self, loads: Loads) -> Block:
        block = dense(self.system.equations.loads(loads))
        self.system.constraints.require_compatible(block)
        return block


class CoarseSpace(ABC):
    @abstractmethod
    def extend(self, setting: Setting, span: Incumbent) -> None:
        """Add to a span that is orthonormal in the mass."""


@dataclass(frozen=True)
class SpectralModes(CoarseSpace):
    """The `count` functions that the operator shrinks most, which SLEPc finds."""

    count: int

    def __post_init__(self) -> None:
        whole_at_least("count", self.count, 1)

    def extend(self, setting: Setting, span: Incumbent) -> None:
        key = "spectral modes", setting.mass.system.identity, self.count
        left = setting.system.remember(lambda: resonant_modes(setting.images, setting.mass, self.count), *key)
        span.absorb(setting.system.solve(setting.mass.dual(left)))


@dataclass(frozen=True, eq=False)
class EnergyMinimizing(CoarseSpace):
    """The functions of least `energy`, a coercive form, for given products with some functions, the `moments`."""

    energy: ufl.Form
    moments: Fields

    def extend(self, setting: Setting, span: Incumbent) -> None:
        moments = setting.system.unknowns.functions(self.moments, "moment")
        setting.mass.admit(moments)
        energy = Energy.of_norm(setting.system, self.energy, "the coarse space's energy")
        span.absorb(energy.respond(setting.mass.dual(moments), accuracy=0))


@dataclass(frozen=True, eq=False)
class RecycledArnoldi(CoarseSpace):
    """`rank` Arnoldi vectors of the operator, preconditioned by the patches, from the solve for an earlier `load`."""

    load: Load
    rank: int

    def __post_init__(self) -> None:
        whole_at_least("rank", self.rank, 1)

    def extend(self, setting: Setting, span: Incumbent) -> None:
        krylov, solve = Incumbent(setting.mass), setting.patches.solve
        first = solve(setting.loads(self.load))
        for _ in krylov.arnoldi(first, lambda new: solve(setting.system.apply(new))):
            if krylov.dim >= self.rank:
                break
        span.absorb(krylov.basis[:, : self.rank])


@dataclass(frozen=True, eq=False)
class CrossLoad(CoarseSpace):
    """Of what is new in the responses to some `loads`, the `rank` directions that are largest for their images."""

    loads: Loads
    rank: int

    def __post_init__(self) -> None:
        whole_at_least("rank", self.rank, 1)

    def extend(self, setting: Setting, span: Incumbent) -> None:
        responses = setting.images.respond(setting.loads(self.loads), accuracy=0, remember=True)
        new, _ = span.innovate(responses).take_directions()
        _, rotation = np.linalg.eigh(inner(setting.system.comm, new, setting.images.dual(new)))
        span.absorb(combine(new, rotation[:, : self.rank]))
