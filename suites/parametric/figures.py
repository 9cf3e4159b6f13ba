"""How closely the parametric bounds follow the true errors."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..harness import plots
from ..models.varying import Comparison


class Sweep(NamedTuple):
    """A model's bounds at many wave numbers, and its true errors at those that were `checked`."""

    wave_numbers: NDArray
    bounds: NDArray
    covered: NDArray
    tol: float | None
    checked: NDArray
    errors: NDArray


def bounds_and_errors(by_dimension: dict[int, Comparison], by_problem: dict[str, Comparison]) -> Figure:
    figure, (left, right) = plots.panels(1, 2, (10.5, 4.2))
    dimensions, runs = list(by_dimension), by_dimension.values()
    for name, colour, bounds, errors in (
        ("field, relative", plots.BLUE, [run.bounds.max() for run in runs], [run.errors.max() for run in runs]),
        ("root temperature", plots.RED, [r.output_bounds.max() for r in runs], [r.misses.max() for r in runs]),
    ):
        left.semilogy(dimensions, bounds, color=colour, label=f"{name}: bound")
        left.semilogy(dimensions, errors, "o", color=colour, fillstyle="none", label=f"{name}: true error")
    left.set(title="The thermal fin, at its worst held-out value", xlabel="dimension", ylabel="error")
    left.grid(alpha=0.25)
    left.legend()
    _effectivities(right, by_problem, "bound over true error, in energy")
    return figure


def sweep_and_effectivities(sweep: Sweep, by_problem: dict[str, Comparison]) -> Figure:
    figure, (left, right) = plots.panels(1, 2, (12, 5.6))
    left.semilogy(sweep.wave_numbers, sweep.bounds, color=plots.BLUE, linewidth=1, label="bound")
    left.semilogy(sweep.checked, sweep.errors, "o", color=plots.BLUE, fillstyle="none", label="true error")
    left.axhline(sweep.tol, color=plots.GREY, linewidth=0.8, label="tolerance")
    uncovered, whole_height = sweep.wave_numbers[~sweep.covered], left.get_xaxis_transform()
    left.vlines(uncovered, 0, 1, transform=whole_height, color=plots.RED, linewidth=0.6, label="not covered")
    left.set(title="A Helmholtz sweep through resonances", xlabel="wave number", ylabel="relative error")
    left.legend(loc="upper left", frameon=True, framealpha=1)
    _effectivities(right, by_problem, "bound over true error")
    return figure


def _effectivities(axes: Axes, by_problem: dict[str, Comparison], label: str) -> None:
    for place, found in enumerate(by_problem.values()):
        effectivities = found.effectivities
        (each,) = axes.semilogx(effectivities, np.full(len(effectivities), place), ".", color=plots.BLUE, alpha=0.4)
        (median,) = axes.semilogx(np.median(effectivities), place, "|", color=plots.RED, markersize=12, mew=2)
    axes.axvline(1, color=plots.GREY, linewidth=0.8)
    axes.set_yticks(range(len(by_problem)), list(by_problem))
    axes.set(title="Each held-out value and corner", xlabel=label)
    axes.invert_yaxis()
    axes.legend([each, median], ["a query", "median"], loc="upper right")
