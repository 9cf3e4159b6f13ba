"""How closely the parametric bounds follow the true errors."""

import numpy as np
from matplotlib.figure import Figure

from ..harness import plots
from ..models.varying import Comparison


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

    for place, found in enumerate(by_problem.values()):
        effectivities = found.effectivities
        (each,) = right.semilogx(effectivities, np.full(len(effectivities), place), ".", color=plots.BLUE, alpha=0.4)
        (median,) = right.semilogx(np.median(effectivities), place, "|", color=plots.RED, markersize=12, mew=2)
    right.axvline(1, color=plots.GREY, linewidth=0.8)
    right.set_yticks(range(len(by_problem)), list(by_problem))
    right.set(title="Each held-out value and corner", xlabel="bound over true error, in energy")
    right.invert_yaxis()
    right.legend([each, median], ["a query", "median"], loc="upper right")
    return figure
