"""A run on a quadtree, audited at every step, and its picture."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

import srfire as sr

from ..harness import plots
from ..models.runs import composition, dimensions, partial_solutions
from ..models.waves import Model

COLOURS = {"h": plots.GREY, "hp": plots.BLUE, "c": plots.PURPLE, "hpc": plots.GREEN}


@dataclass(frozen=True)
class TreePath:
    """After each cycle: the dimension, the solution, its relative L2 error, and the tree's cells."""

    result: sr.Result
    dims: NDArray
    solutions: NDArray
    errors: NDArray
    cells: list[NDArray]

    @classmethod
    def of(cls, model: Model, load: NDArray, result: sr.Result) -> "TreePath":
        dims = np.array(dimensions(result)[1:])
        solutions = partial_solutions(result.space, load, dims)
        errors = model.reference.errors(model.reference.solve_many(load), solutions)
        return cls(result, dims, solutions, errors, [cycle.mesh.cells for cycle in result.history if cycle.mesh])

    @property
    def error(self) -> float:
        return float(self.errors[-1])

    @property
    def counts(self) -> Counter[str]:
        return composition(self.result)

    def first_below(self, error: float) -> int | None:
        return next((step for step, found in enumerate(self.errors) if found <= error), None)


def draw_errors(axes: Axes, paths: dict[str, TreePath]) -> None:
    for name, path in paths.items():
        axes.semilogy(path.dims, path.errors, color=COLOURS[name], label=name)
    axes.set(xlabel="dimension", ylabel="relative L² error")
    if min(path.error for path in paths.values()) > 0.01:
        plots.plain_log_ticks(axes.yaxis)
    axes.legend()
