"""Streamlines in the unit bounding box, turned so that the flow enters where the first coordinate is zero.

A *station* is a point on a streamline whose label and distance from the inflow are known. A *fault* is the reason
that a point has no label.
"""

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..fem.meshes.box import bounding_box
from ..linalg.dense import largest, ratio
from ..linalg.parallel import all_reduce, global_max
from .tracing import GivenVelocity, Paths, read_velocity

LONGEST = 12.0  # a streamline that has not reached the inflow after so many sides of the box never does
_STAGNANT = 1e-13  # of the greatest speed
_FAR = 1.0  # outside the box
RECIRCULATES, STAGNATES, ENTERS_ELSEWHERE = 1, 2, 3


class Streamlines:
    """They are followed at unit speed, so slow ones cost no more. `nodes` are any points spread over the mesh."""

    def __init__(
        self, mesh: fd.MeshGeometry, velocity: GivenVelocity, nodes: NDArray, inflow: tuple[int, int] | None
    ) -> None:
        self.comm, self._velocity = mesh.comm, read_velocity(velocity, mesh)
        self._low, self._sides = bounding_box(mesh)
        rates = self._velocity(nodes) / self._sides
        speeds = np.linalg.norm(rates, axis=1)
        self._least_speed = _STAGNANT * global_max(self.comm, speeds)
        self.is_still = speeds <= self._least_speed
        self.inflow = axis, side = inflow or self._main_inflow((nodes - self._low) / self._sides, rates)
        self._order = [axis, *(other for other in range(len(self._sides)) if other != axis)]
        self._origin = (self._low + side * self._sides * (np.arange(len(self._low)) == axis))[self._order]
        self._scales = (self._sides * np.where(np.arange(len(self._low)) == axis, 1 - 2 * side, 1))[self._order]

    def _main_inflow(self, unit: NDArray, rates: NDArray) -> tuple[int, int]:
        """The face with the greatest net flux inwards, as its nodes estimate it."""
        on_faces = np.abs(unit[:, :, None] - np.array([0, 1])) < 1e-9
        fluxes, counts = all_reduce(self.comm, [(on_faces * rates[:, :, None]).sum(axis=0), on_faces.sum(axis=0)])
        inward = (ratio(fluxes, counts) * [1, -1]).ravel()
        return divmod(int(largest(inward)[0]) if inward.max() > 0 else 0, 2)

    def to_box(self, points: NDArray) -> NDArray:
        return (points[:, self._order] - self._origin) / self._scales

    def from_box(self, unit: NDArray) -> NDArray:
        return (self._origin + unit * self._scales)[:, np.argsort(self._order)]

    def physical(self, labels: NDArray) -> NDArray:
        return self._origin[1:] + labels * self._scales[1:]

    def _heading(self, unit: NDArray) -> NDArray:
        rates = self._velocity(self.from_box(unit))[:, self._order] / self._scales
        speeds = np.linalg.norm(rates, axis=1, keepdims=True)
        return ratio(rates, np.where(speeds > self._least_speed, speeds, 0))

    def upstream(self, points: NDArray, tol: float) -> tuple[NDArray, NDArray]:
        """Rows of each point's distance from the inflow and its label there; and its fault, or zero."""
        paths = Paths(self.comm, lambda unit: -self._heading(unit), points, LONGEST, tol)
        found, faults = np.column_stack([0 * points[:, 0], points[:, 1:]]), np.where(points[:, 0] > 0, RECIRCULATES, 0)
        paths.active &= faults > 0
        for step in paths:
            ends = paths.positions[step.members]
            faults[step.members[np.abs(ends - 0.5).max(axis=1) > 0.5 + _FAR]] = ENTERS_ELSEWHERE
            faults[step.members[~step.slopes[-1].any(axis=1)]] = STAGNATES
            if (arrived := np.flatnonzero(ends[:, 0] <= 0)).size:
                fractions = np.full(len(arrived), 0.5)
                for halving in range(2, 44):
                    fractions += np.sign(step.at(arrived, fractions)[:, 0]) * 0.5**halving
                members = step.members[arrived]
                found[members], faults[members] = step.at(arrived, fractions), 0
                found[members, 0] = step.starts[arrived] + fractions * step.lengths[arrived]
            paths.active &= faults == RECIRCULATES
            # The velocity has a kink at the face, and a long step across it would only be rejected.
            to_face = (0.95 * paths.positions[:, 0] + 1e-4) / np.maximum(-paths.slopes[:, 0], 1e-9)
            paths.lengths = np.minimum(paths.lengths, to_face)
        faults[paths.stuck] = STAGNATES
        return found, faults

    def downstream(self, labels: NDArray, spacing: float, length: float, tol: float) -> tuple[NDArray, NDArray]:
        """Stations at equal distances along each label's streamline, and rows as `upstream` would give for them."""
        own = np.arange(self.comm.rank, len(labels), self.comm.size)
        paths = Paths(self.comm, self._heading, np.column_stack([0 * own, labels[own]]), length, tol)
        parts = [np.column_stack([own, 0 * own, paths.positions])]
        for step in paths:
            first, last = (np.floor(t / spacing).astype(int) for t in (step.starts, paths.times[step.members]))
            picks = np.repeat(np.arange(len(first)), last - first)
            distances = spacing * (np.arange(len(picks)) - np.searchsorted(picks, picks) + first[picks] + 1)
            places = step.at(picks, (distances - step.starts[picks]) / step.lengths[picks])
            parts.append(np.column_stack([own[step.members[picks]], distances, places]))
        table = np.vstack(self.comm.allgather(np.vstack(parts)))
        table = table[np.lexsort(table[:, 1::-1].T)]
        return table[:, 2:], np.column_stack([table[:, 1], labels[table[:, 0].astype(int)]])
