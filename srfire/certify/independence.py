"""Recognise the loads that built a space, without keeping them. They are no independent evidence of its quality."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..linalg.blocks import Block, Matrix, inner
from ..linalg.dense import adjoint, column_norms, ratio
from ..linalg.noise import Stream, keyed_normals, seed_sequence
from ..systems.system import System

_WITNESSES = 4
_SAME = 1e-9


@dataclass(frozen=True)
class Fingerprints:
    """A load's print is its products with a few random functions, the `witnesses`, scaled to unit length.

    So a multiple of a known load is recognised too.
    """

    comm: MPI.Intracomm
    witnesses: Block
    prints: Matrix

    @classmethod
    def empty(cls, system: System) -> "Fingerprints":
        rows = np.array(system.equations.rows, dtype=int)
        noise = keyed_normals(rows, _WITNESSES, seed_sequence(0, Stream.WITNESS))
        witnesses: Block = np.asfortranarray(noise, system.unknowns.dtype)
        witnesses[system.fixed_equations] = 0
        return cls(system.comm, witnesses, np.zeros((_WITNESSES, 0), witnesses.dtype))

    def including(self, loads: Block) -> "Fingerprints":
        return Fingerprints(self.comm, self.witnesses, np.hstack([self.prints, self._of(loads)]))

    def recognised(self, loads: Block) -> NDArray:
        """The numbers of those nonzero loads that are among the known ones."""
        found = []
        for number, new in enumerate(self._of(loads).T):
            distances = column_norms(new[:, None] - self.prints * (adjoint(self.prints) @ new))
            if new.any() and distances.min(initial=1) < _SAME:
                found.append(number)
        return np.array(found, dtype=int)

    def _of(self, loads: Block) -> Matrix:
        products = inner(self.comm, self.witnesses, loads)
        return ratio(products, column_norms(products))
