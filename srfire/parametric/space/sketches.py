"""Linear maps S with |S r| at least the norm of r in the dual of the reference X, for `runtime.galerkin`."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ...certify.error import Probes
from ...geometry.base import Measure
from ...linalg.blocks import Block, Matrix, inner
from ...schur.incumbent import REDUNDANT, Incumbent
from ...support.guarantee import Guarantee


class Sketch(Protocol):
    def __call__(self, loads: Block) -> tuple[Matrix, NDArray]:
        """S loads, and how much of each load's norm that may miss. S may gain rows, in which earlier loads are zero."""


class ProbeSketch:
    """Gaussian probes. The inequality fails, for a residual that does not depend on them, with probability 5e-7."""

    def __init__(self, geometry: Measure, seed: np.random.SeedSequence, attempt: int) -> None:
        # An output's bound rests on two residuals, so each gets half of the failure probability.
        self._probes = Probes.draw(geometry, seed, attempt, two_sided=True)

    def __call__(self, loads: Block) -> tuple[Matrix, NDArray]:
        probes = self._probes
        return probes.upper * inner(probes.comm, probes.block, loads), np.zeros(loads.shape[1])


class ExactSketch:
    """Coordinates in an orthonormal basis of the loads' Riesz representers. Each load costs a solve and a vector."""

    def __init__(self, geometry: Measure) -> None:
        self._geometry, self._representers = geometry, Incumbent(geometry)

    def __call__(self, loads: Block) -> tuple[Matrix, NDArray]:
        geometry = self._geometry
        if not loads.shape[1]:
            return np.zeros((0, 0)), np.zeros(0)
        if geometry.system.is_exact:
            responses, errors = geometry.respond(loads, accuracy=0), np.zeros(loads.shape[1])
        else:
            responses, errors = geometry.solve_checked(loads, max(REDUNDANT, geometry.rounding))
        split = self._representers.absorb(responses)
        coordinates = np.vstack([split.represented, split.coordinates]) * split.norms
        return coordinates, errors + (REDUNDANT + geometry.floor) * split.norms


def sketch_for(geometry: Measure, guarantee: Guarantee, seed: np.random.SeedSequence, attempt: int = 0) -> Sketch:
    return ProbeSketch(geometry, seed, attempt) if guarantee == Guarantee.PROBABILISTIC else ExactSketch(geometry)
