"""Overlapping patch solves, and a coarse space on which the norm is the ideal one."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..fem.spaces import is_on_one_mesh
from ..linalg.blocks import Block, combine, inner
from ..linalg.definite import random_vectors
from ..schur.incumbent import Incumbent
from ..support.arguments import real_in
from ..systems.building import Bilinear
from ..systems.cache import fingerprint
from ..systems.system import System
from .base import Geometry
from .coarse_spaces import CoarseSpace, Setting
from .energy import Energy
from .patch_solves import PatchSolver, PatchSystem
from .patches import read_boxes
from .residual import Preconditioned
from .riesz_map import DualNorm


@dataclass(frozen=True, eq=False)
class Schwarz(Geometry):
    """Measure the residual after a two-level Schwarz sweep S: M = S* H S.

    S r = Z c + S1 (r - B Z c), where B Z c is the least-squares fit to r from the coarse space Z, and S1 is restricted
    additive Schwarz on the patches. The norm is the ideal one on the coarse space, and nothing ties it to the error
    elsewhere.

    Args:
        patches: a number of boxes to a side, which overlap by half, or a list of (low corner, high corner).
            There may be 4,096 in all.
        impedance: if given, a patch's cut sides get du/dn = i impedance u, which needs a complex problem in one
            continuous field. By default they are held at zero.
        coarse: one of `SpectralModes`, `EnergyMinimizing`, `RecycledArnoldi` and `CrossLoad`, or a list of them.
        norm: H, as in `Geometry`.

    Raises:
        TypeError, ValueError: if `coarse` holds anything else, or `impedance` is not a finite real number.
    """

    patches: int | ArrayLike = 3
    impedance: float | None = None
    coarse: CoarseSpace | Sequence[CoarseSpace] = ()
    norm: Bilinear | None = None

    def __post_init__(self) -> None:
        if self.impedance is not None:
            real_in("impedance", self.impedance, -np.inf)
        if not all(isinstance(part, CoarseSpace) for part in self.coarse_spaces):
            raise TypeError(f"coarse must be such as srfire.geometry.SpectralModes(20), got {self.coarse!r}")

    @property
    def coarse_spaces(self) -> Sequence[CoarseSpace]:
        """`coarse` as a sequence, even if one was given alone."""
        return self.coarse if isinstance(self.coarse, Sequence) else [self.coarse]

    def bind(self, system: System) -> "TwoLevel":
        space = system.unknowns.function_space
        if space is None or not is_on_one_mesh(space):
            raise ValueError("patches need a form with all its fields on one mesh, and no symmetric tensor among them")
        if self.impedance is not None:
            if not system.unknowns.is_complex:
                raise ValueError("impedance patches need a complex problem: build it with is_complex=True")
            if len(space) > 1 or space.mesh().extruded or space.ufl_element().sobolev_space != fd.H1:
                raise ValueError("impedance patches need one continuous field, on a mesh that is not extruded")
        return TwoLevel(system, Energy.of_norm(system, self.norm, "the norm"), self).calibrated()


class TwoLevel(Preconditioned):
    """The measure of `Schwarz`. The images B Z of its coarse functions are orthonormal, so the fit is a product."""

    def __init__(self, system: System, mass: Energy, choice: Schwarz) -> None:
        super().__init__(system, mass.system)
        boxes = read_boxes(choice.patches, system.unknowns.function_space[0].mesh())
        shared = {field.name: getattr(system, field.name) for field in fields(System)}
        self._patches = PatchSystem(**shared, patches=PatchSolver(system, boxes, choice.impedance))
        setting, span = Setting(system, mass, images=DualNorm(system, mass), patches=self._patches), Incumbent(mass)
        for part in choice.coarse_spaces:
            part.extend(setting, span)
        self._coarse = Incumbent.spanning(setting.images, span.basis).basis
        self._tests = setting.images.tests(self._coarse)
        self.coarse_dim = self._coarse.shape[1]

    @property
    def stored_entries(self) -> int:
        """Of the patches' factors, the coarse functions and their tests."""
        return self._patches.solver.factor_entries + 2 * self.coarse_dim * self.system.operator.size

    def precondition(self, block: Block, *, adjoint: bool = False) -> Block:
        if not self.coarse_dim:
            return self._patches.solve(block, adjoint=adjoint)
        if adjoint:
            local = self._patches.solve(block, adjoint=True)
            rest = block - self.system.apply(local, adjoint=True)
            return local + combine(self._tests, inner(self.comm, self._coarse, rest))
        fit = combine(self._coarse, inner(self.comm, self._tests, block))
        return fit + self._patches.solve(block - self.system.apply(fit))

    @property
    def _key(self) -> tuple:
        if self.system.cache is None:
            return ()
        return *super()._key, fingerprint(self.comm, self.precondition(random_vectors(self.system.operator, 1)))
