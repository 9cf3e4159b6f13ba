"""References for the tracer on the unit square, by SciPy alone: finite volumes, and the exact solution."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import splu, spsolve

from .transport import Inflow


class Streamlines:
    """The two-point Darcy flow, as its piecewise bilinear stream function at the vertices, indexed [y, x]."""

    def __init__(self, field: NDArray) -> None:
        cells = np.arange(field.size).reshape(field.shape)
        matrix = scipy.sparse.csr_array((field.size, field.size))
        for first, second in (np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:-1], np.s_[1:]):
            jumps = _picks(cells[first], field.size) - _picks(cells[second], field.size)
            matrix += jumps.T @ scipy.sparse.diags_array(2 / (1 / field[first] + 1 / field[second]).ravel()) @ jumps
        left, right = (np.where(np.isin(cells, cells[:, side]), 2 * field, 0).ravel() for side in (0, -1))
        pressure = spsolve((matrix + scipy.sparse.diags_array(left + right)).tocsc(), left).reshape(field.shape)
        resistances = np.pad(1 / (2 * field), ((0, 0), (1, 1)))
        padded = np.pad(pressure, ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0)))
        fluxes = -np.diff(padded) / (resistances[:, 1:] + resistances[:, :-1])
        self.stream = np.pad(fluxes.cumsum(axis=0), ((1, 0), (0, 0))) / fluxes[:, 0].sum()

    def at(self, line: NDArray) -> NDArray:
        """On the product of a line of coordinates with itself."""
        vertices = np.linspace(0, 1, len(self.stream))
        hats = np.array([np.interp(line, vertices, unit) for unit in np.eye(len(vertices))])
        return hats.T @ self.stream @ hats

    def exact(self, inflow: Inflow, line: NDArray) -> NDArray:
        """Without reaction, each streamline keeps the value with which it entered."""
        heights = np.interp(self.at(line), self.stream[:, 0], np.linspace(0, 1, len(self.stream)))
        return _on_the_left(inflow, heights.ravel()).reshape(heights.shape)

    def finite_volumes(self, inflows: list[Inflow], count: int) -> list[NDArray]:
        """Upwind cell means on a finer grid, with the exact fluxes through its faces."""
        stream, cells = self.at(np.linspace(0, 1, count + 1)), np.arange(count**2).reshape(count, count)
        rightward, upward = np.diff(stream, axis=0), -np.diff(stream, axis=1)
        matrix = scipy.sparse.diags_array(np.bincount(cells[:, -1], rightward[:, -1], count**2))
        for fluxes, before, after in (
            (rightward[:, 1:-1], cells[:, :-1], cells[:, 1:]),
            (upward[1:-1], cells[:-1], cells[1:]),
        ):
            carried = scipy.sparse.diags_array(fluxes.ravel()) @ _picks(np.where(fluxes > 0, before, after), count**2)
            matrix += (_picks(before, count**2) - _picks(after, count**2)).T @ carried
        solver, centres = splu(matrix.tocsc()), (np.arange(count) + 0.5) / count
        loads = [np.bincount(cells[:, 0], rightward[:, 0] * _on_the_left(g, centres), count**2) for g in inflows]
        return [solver.solve(load).reshape(count, count) for load in loads]


def _picks(indices: NDArray, size: int) -> scipy.sparse.csr_array:
    return scipy.sparse.eye_array(size, format="csr")[indices.ravel()]


def _on_the_left(inflow: Inflow, heights: NDArray) -> NDArray:
    return inflow(np.column_stack([np.zeros_like(heights), heights]))
