"""The heterogeneous square with its quadtree and its local waves, which two suites share."""

from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import Bubbles, Family, FundamentalSolutions, LocalWaves, PartitionWaves, Quadtree

from ..harness.context import Context
from ..models.grids import on_grid
from ..models.runs import greedy
from ..models.waves import Helmholtz2D
from .paths import TreePath

CELLS, WAVENUMBER, ANGLE, ACTIONS, DIRECTIONS = 32, 32.0, 0.4, 80, 8
INCLUSION, SCALES = (0.58, 0.47), (1.0, 1.3)
FROM_PAPER = {"ambient grid": "31 x 31", "cells at the start": 16, "actions": ACTIONS, "dimension": 105}
CHOSEN = {
    "problem": f"five-point differences, u = 0 on the boundary, n^2 = 1 + 1.2 exp(-r^2 / 0.08) about {INCLUSION}",
    "wavenumber": f"{WAVENUMBER}, set by the error of hp in the ideal norm",
    "source": f"a Gaussian of width {Helmholtz2D.WIDTH} at {Helmholtz2D.SOURCE}, times a wave at the angle {ANGLE}",
    "start": "the 9 hats and 16 interior bubbles of the 4 x 4 grid, with complex coefficients",
    "c": f"{DIRECTIONS} waves on each cell, and {2 * DIRECTIONS} on each of the 9 hats, at {SCALES} times "
    "the wavenumber; fundamental solutions about the source and the inclusion",
}


class Cavity(Helmholtz2D):
    def __init__(self, context: Context) -> None:
        cells, wavenumber = (16, WAVENUMBER / 3) if context.quick else (CELLS, WAVENUMBER)
        super().__init__(cells, wavenumber, "Gaussian", context.comm)
        self._cells = cells
        self.actions, self.load = 3 if context.quick else ACTIONS, self.beams([ANGLE])
        levels, wavenumbers = 3 if context.quick else 5, [scale * wavenumber for scale in SCALES]
        waves: list[Family] = [
            LocalWaves(wavenumbers, DIRECTIONS, 2, 2 if context.quick else 3, name="local waves"),
            PartitionWaves(wavenumbers, 2 * DIRECTIONS, name="global waves"),
            FundamentalSolutions(wavenumber, [self.SOURCE, INCLUSION], name="global waves"),
        ]
        self.policies: dict[str, list[Family]] = {"h": [Quadtree(2, levels, 1)], "hp": [Quadtree(2, levels, 2)]}
        self.policies |= {"c": [Quadtree(2, 2, 1), *waves], "hpc": [*self.policies["hp"], *waves]}

    def select(self, problem: sr.Problem, policy: str, load: NDArray) -> sr.Result:
        ((bubbles, labels),) = Bubbles(2, 2).grids(problem)
        start = bubbles[:, (labels[:, 2:] % 2 == 1).all(axis=1)]
        return greedy(problem, load, self.policies[policy], 25 + self.actions, incumbent=start, guarantee="exact")

    def path(self, problem: sr.Problem, policy: str = "hpc", load: NDArray | None = None) -> TreePath:
        load = self.load if load is None else load
        return TreePath.of(self, load, self.select(problem, policy, load))

    def on_grid(self, values: NDArray) -> NDArray:
        return on_grid(self.space, values, (self._cells,) * 2)
