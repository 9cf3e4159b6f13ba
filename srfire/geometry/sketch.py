"""The adjoint Petrov sketch: M = Z Z* with B* Z = S, so that Z* r = S* (error) for isotropic probes S."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..linalg.blocks import Block, combine, inner
from ..linalg.dense import adjoint, column_norms
from ..linalg.noise import Stream, seed_sequence
from ..linalg.parallel import anywhere
from ..support.arguments import whole_at_least
from ..systems.building import Bilinear
from ..systems.checked_solves import Solved
from ..systems.system import System
from .base import Geometry, Meter
from .ideal import Ideal, PhysicalError
from .residual import MinimumResidual


@dataclass(frozen=True)
class AdjointSketch(Geometry):
    """Measure the error through random probes S, at no solve for a load or a candidate.

    M = Z Z* with B* Z = S, so Z* r = S* e for the error e, and the mean of |Z* r|^2 is e* H e. Two independent
    sketches come from one block adjoint solve. Keep each a few times larger than the space, which may exceed neither.

    Args:
        selection: the number of probes that choose the space.
        fitting: the number that solve in it, by least squares.
        norm: H, as in `Geometry`. It must be a sum of cell terms, or a diagonal matrix.
        seed: of the probes.

    Raises:
        TypeError, ValueError: if a number of probes is not a whole number from 1, or the seed one from 0.
    """

    selection: int = 128
    fitting: int = 256
    norm: Bilinear | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in (("selection", 1), ("fitting", 1), ("seed", 0)):
            whole_at_least(name, getattr(self, name), least)

    def bind(self, system: System) -> MinimumResidual:
        return _Sketched(Ideal(self.norm).bind(system), self)


class _Sketched(MinimumResidual):
    def __init__(self, physical: PhysicalError, sizes: AdjointSketch) -> None:
        super().__init__(physical.system, physical.norm, like=physical)
        if not physical.has_probes:
            raise ValueError("a sketch needs a norm that is a sum of cell terms, or a diagonal matrix: use Ideal")
        self._physical, self._sizes, self.name = physical, sizes, f"sketch of {physical.name}"
        self.capacity, self.rounding = min(sizes.selection, sizes.fitting), physical.rounding
        total = sizes.selection + sizes.fitting
        degrees = 2 * total if self.system.unknowns.is_complex else total
        probes = physical.probes(degrees, seed_sequence(sizes.seed, Stream.SKETCH))[0]
        self._selecting, self._fitting = np.hsplit(probes, [sizes.selection])
        self._selecting *= np.sqrt(total / sizes.selection)

    def weigh(self, residuals: Block) -> Block:
        return combine(self._selecting, inner(self.comm, self._selecting, residuals))

    def residual_norms(self, residuals: Block) -> NDArray:
        return column_norms(inner(self.comm, self._selecting, residuals))

    def meter(self, loads: Block, accuracy: float) -> Meter:
        sketched = inner(self.comm, self._selecting, loads)

        def errors(part: slice, scales: NDArray, approximations: Block) -> NDArray:
            if not anywhere(self.comm, approximations.any()):
                return column_norms(sketched[:, part] * scales)
            images = inner(self.comm, self._selecting, self.system.apply(approximations))
            return column_norms(sketched[:, part] * scales - images)

        return errors

    @property
    def judge(self) -> PhysicalError:
        return self._physical

    def fit(self, basis: Block) -> tuple[Block, Block]:
        """A basis that is orthonormal in the true norm, and least squares in the fitting sketch."""
        if basis.shape[1] == 0:
            return basis, basis.copy()
        # The sketch distorts lengths only mildly, so one Cholesky QR is enough.
        factor = scipy.linalg.cholesky(inner(self.comm, basis, self._physical.dual(basis)))
        basis = combine(basis, scipy.linalg.inv(factor))
        sketched = inner(self.comm, self._fitting, self.system.apply(basis))
        return basis, combine(self._fitting, adjoint(np.linalg.pinv(sketched)))

    has_probes = False  # its own norm is as cheap as any estimate of it

    def _draw(self, count: int, seed: np.random.SeedSequence) -> Solved:
        raise ValueError("a sketch has no probes of its own: its judge draws those of the bound")

    @property
    def _key(self) -> tuple:
        return *super()._key, self._sizes.selection, self._sizes.fitting, self._sizes.seed
