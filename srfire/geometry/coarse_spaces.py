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
    """What a coarse space is built from.

    `mass` is the solutions' norm H, `images` measures B u in the dual of that, and `patches` solves at one level.
    """

    system: System
    mass: Energy
    images: DualNorm
    patches: System

    def loads(self, loads: Loads) -> Block:
        block = dense(self.system.equations.loads(loads))
        self.system.constraints.require_compatible(block)
        return block


class CoarseSpace(ABC):
    """A recipe for functions on which the `Schwarz` norm is to be the ideal one."""

    @abstractmethod
    def extend(self, setting: Setting, span: Incumbent) -> None:
        """Add this kind's functions to the coarse space. `Schwarz` calls this.

        Args:
            setting: the operator, the norm and the patch solves.
            span: the coarse space so far, orthonormal in the norm. It is extended in place.
        """


@dataclass(frozen=True)
class SpectralModes(CoarseSpace):
    """A coarse space of the functions that the operator shrinks most, which SLEPc finds.

    They are the eigenvectors of B* H^-1 B u = sigma^2 H u with the least sigma.

    Args:
        count: how many. It may not exceed the number of free unknowns.

    Raises:
        TypeError, ValueError: if `count` is not a whole number from 1.
    """

    count: int

    def __post_init__(self) -> None:
        whole_at_least("count", self.count, 1)

    def extend(self, setting: Setting, span: Incumbent) -> None:
        key = "spectral modes", setting.mass.system.identity, self.count
        left = setting.system.remember(lambda: resonant_modes(setting.images, setting.mass, self.count), *key)
        span.absorb(setting.system.solve(setting.mass.dual(left)))


@dataclass(frozen=True, eq=False)
class EnergyMinimizing(CoarseSpace):
    """A coarse space of the functions of least energy for given products with some others: A^-1 H moments.

    Args:
        energy: A, a symmetric coercive form on the problem's space.
        moments: the functions, such as the hats of a coarse mesh. Each costs a solve with A.
    """

    energy: ufl.Form
    moments: Fields

    def extend(self, setting: Setting, span: Incumbent) -> None:
        moments = setting.system.unknowns.functions(self.moments, "moment")
        setting.mass.admit(moments)
        energy = Energy.of_norm(setting.system, self.energy, "the coarse space's energy")
        span.absorb(energy.respond(setting.mass.dual(moments), accuracy=0))


@dataclass(frozen=True, eq=False)
class RecycledArnoldi(CoarseSpace):
    """A coarse space of Arnoldi vectors: span{S F, (S B) S F, ...} for the patch solves S.

    That is what GMRES, preconditioned by the patches, would search for an earlier load.

    Args:
        load: the earlier load F.
        rank: the most vectors to keep.

    Raises:
        TypeError, ValueError: if `rank` is not a whole number from 1.
    """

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
    """A coarse space from the responses B^-1 F to some loads.

    Of what they add to the coarse spaces listed before, it keeps the directions u with the least |B u| / |u|.

    Args:
        loads: training loads, at a full solve each.
        rank: the most directions to keep.

    Raises:
        TypeError, ValueError: if `rank` is not a whole number from 1.
    """

    loads: Loads
    rank: int

    def __post_init__(self) -> None:
        whole_at_least("rank", self.rank, 1)

    def extend(self, setting: Setting, span: Incumbent) -> None:
        responses = setting.images.respond(setting.loads(self.loads), accuracy=0, remember=True)
        new, _ = span.innovate(responses).take_directions()
        _, rotation = np.linalg.eigh(inner(setting.system.comm, new, setting.images.dual(new)))
        span.absorb(combine(new, rotation[:, : self.rank]))
