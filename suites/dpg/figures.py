"""The pictures of the many-query transport study."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..harness import plots

_STYLES = {"polynomial": (plots.BLUE, "o-"), "transported": (plots.ORANGE, "s-"), "mixed": (plots.GREEN, "^--")}
_JOBS = {"full solve": plots.GREY, "twelve responses": plots.PURPLE, "online solve": plots.GREEN}


def solutions(name: str, field: NDArray, pictures: dict[str, NDArray]) -> Figure:
    figure, axes = plots.panels(2, 3, (9, 5.4))
    sides, full = np.ones(2), pictures["full DPG"]
    scale = {"vmin": np.min(list(pictures.values())), "vmax": np.max(list(pictures.values()))}
    for panel, (title, values) in zip(axes, pictures.items(), strict=False):
        image = plots.show_field(panel, values, sides, title + ", 12 coordinates" * (values is not full), **scale)
    figure.colorbar(image, ax=axes[:3], label="tracer")
    image = plots.show_field(axes[3], np.log10(field), sides, f"{name}, log$_{{10}}$ permeability", cmap="cividis")
    figure.colorbar(image, ax=axes[3], location="left")
    errors = {family: pictures[family] - full for family in ("polynomial", "mixed")}
    for panel, (family, values) in zip(axes[4:], errors.items(), strict=True):
        image = plots.show_field(panel, values, sides, f"{family} error", **plots.symmetric(errors["polynomial"]))
    figure.colorbar(image, ax=axes[3:], label="error")
    return figure


def cost(errors: dict[tuple[str, int], NDArray], seconds: dict[str, float], cells: int) -> Figure:
    figure, (accuracy, time) = plots.panels(1, 2, (8.5, 3.3))
    budgets = sorted({budget for _, budget in errors})
    for family, (colour, style) in _STYLES.items():
        accuracy.semilogy(budgets, [np.median(errors[family, b]) for b in budgets], style, color=colour, label=family)
    accuracy.set(title="median relative $L^2$ error", xlabel="coordinates", xticks=budgets)
    plots.plain_log_ticks(accuracy.yaxis)
    accuracy.legend()
    targets = np.arange(41)
    time.plot(targets, 1e3 * targets * seconds["full solve"], color=plots.GREY, label="full solves, already factorized")
    reduced = seconds["twelve responses"] + targets * seconds["online solve"]
    time.plot(targets, 1e3 * reduced, color=plots.GREEN, label="twelve responses, then online solves")
    time.set(title=f"cumulative time on {cells} x {cells} cells (ms)", xlabel="targets")
    time.legend()
    return figure


def resolution(errors: dict[str, list], dims: dict[str, list], seconds: dict[int, dict[str, float]]) -> Figure:
    figure, (accuracy, accepted, time) = plots.panels(1, 3, (10, 3.2))
    meshes = list(seconds)
    for family, (colour, style) in _STYLES.items():
        accuracy.semilogy(meshes, errors[family], style, color=colour, label=family)
        accepted.plot(meshes, dims[family], style, color=colour)
    for job, colour in _JOBS.items():
        time.semilogy(meshes, [1e3 * seconds[n][job] for n in meshes], "o-", color=colour, label=job)
    titles = "best relative $L^2$ error", "coordinates accepted, of 16", "time in blocks (ms)"
    for panel, title in zip((accuracy, accepted, time), titles, strict=True):
        panel.set(title=title, xlabel="cells a side", xticks=meshes)
    plots.plain_log_ticks(accuracy.yaxis)
    accepted.set(ylim=(0, 17), yticks=range(0, 17, 4))
    accuracy.legend()
    time.legend()
    return figure
