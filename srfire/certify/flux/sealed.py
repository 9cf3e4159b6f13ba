"""Parts of the domain on which the solution is fixed only up to a constant."""

import numpy as np
from numpy.typing import NDArray

from ...linalg.dense import ratio
from ...linalg.parallel import all_reduce
from ...problem import Problem
from .diffusion import Diffusion, Functional


class SealedParts:
    """Each has an anchor cell where test functions are taken to have no mean, so a constant source does no work."""

    def __init__(self, problem: Problem, diffusion: Diffusion, poincare: NDArray) -> None:
        self._comm, nullspace = problem.comm, problem.constraints.nullspace
        # The null functions are constant on each part, and these rows of constants are orthogonal between parts.
        constants = np.array([diffusion.on_cells(column)[:, 0] for column in nullspace.T])
        rows = constants.reshape(nullspace.shape[1], len(poincare)).T  # [cell, null function]
        lengths = np.linalg.norm(rows, axis=1)
        is_open = lengths > 1e-6 / np.sqrt(problem.operator.size)
        self._members, self._anchors = np.zeros((2, nullspace.shape[1], len(poincare)))
        self._constants = np.zeros(nullspace.shape[1])
        for part in range(nullspace.shape[1]):
            best = min(np.flatnonzero(is_open), key=poincare.__getitem__, default=None)
            offers = self._comm.allgather((np.inf, None) if best is None else (poincare[best], rows[best]))
            owner = int(np.argmin([constant for constant, _ in offers]))
            self._constants[part], row = offers[owner]
            self._members[part] = np.abs(rows @ row.conj()) > np.vdot(row, row).real / 2
            self._anchors[part] = (np.arange(len(poincare)) == best) & (self._comm.rank == owner)
            is_open &= self._members[part] == 0

    def drain(self, masses: NDArray) -> tuple[NDArray, float]:
        """Each part's total at its anchor, and the dual norm of that sink on |v|, by Poincare's inequality there."""
        totals = self._totals(masses)
        return totals @ self._anchors, float(totals @ self._constants)

    def balance(self, load: Functional, masses: NDArray) -> None:
        """Take out at the anchors as much of a load's net source as the error `masses` can explain."""
        net, allowed = self._totals(load.source[:, 0] + load.flux[:, :, 0].sum(axis=1)), self._totals(masses)
        load.source[:, 0] -= net * np.minimum(ratio(allowed, np.abs(net)), 1) @ self._anchors

    def _totals(self, by_cell: NDArray) -> NDArray:
        totals = self._members @ by_cell
        return all_reduce(self._comm, totals) if len(totals) else totals
