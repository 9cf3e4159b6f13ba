"""The figures of the SUPG suites."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from numpy.typing import NDArray
from scipy.interpolate import griddata

from ..harness import plots
from ..models.domains import triangles_of

COLOURS = {"h": plots.GREY, "hp": plots.BLUE, "c": plots.PURPLE, "hc": plots.ORANGE, "hpc": plots.GREEN}


@dataclass(frozen=True)
class Picture:
    """One policy's last mesh, its error at the reference nodes, and its relative errors on the way."""

    mesh: Any
    nodes: NDArray
    defects: NDArray
    dims: NDArray
    errors: NDArray


def meshes(pictures: dict[str, Picture]) -> Figure:
    figure, axes = plots.panels(1, 4, (11, 3.0))
    points, shown = (np.indices((300, 300)).reshape(2, -1).T + np.array([0.3, 0.6])) / 300, []
    for name in ("h", "hp", "hc", "hpc"):
        picture = pictures[name]
        mesh = Triangulation(*triangles_of(picture.mesh))
        homes, squares = mesh.get_trifinder()(*points.T), griddata(picture.nodes, picture.defects, points) ** 2
        sums, counts = (np.bincount(homes, weights, len(mesh.triangles)) for weights in (squares, None))
        shown.append((name, mesh, np.ma.masked_equal(sums, 0) / counts))
    top = max(means.max() for *_, means in shown)
    for panel, (name, mesh, means) in zip(axes, shown, strict=True):
        image = panel.tripcolor(mesh, means, norm=LogNorm(1e-4 * top, top), cmap="magma", edgecolors="0.6", lw=0.3)
        plots.frame(panel, f"{name}: error {pictures[name].errors[-1]:.3f}, {len(means)} triangles")
        panel.set(aspect="equal", xlim=(0, 1), ylim=(0, 1))
    figure.colorbar(image, ax=list(axes), label="mean squared error", shrink=0.85, extend="min")
    return figure


def errors(pictures: dict[str, Picture], diffusions: Sequence[float], terminal: dict[str, NDArray]) -> Figure:
    """`terminal` errors are indexed [diffusion, source]."""
    figure, (left, right) = plots.panels(1, 2, (8.5, 3.3))
    for name, colour in COLOURS.items():
        left.semilogy(pictures[name].dims, pictures[name].errors, color=colour, label=name)
        right.loglog(diffusions, np.median(terminal[name], axis=1), "o-", color=colour)
        right.fill_between(
            diffusions, terminal[name].min(axis=1), terminal[name].max(axis=1), color=colour, alpha=0.15, lw=0
        )
    left.set(title="diffusion 0.005, source at 0.65", xlabel="dimension", ylabel="relative L² error")
    right.set(title="at the budget, over both sources", xlabel="diffusion")
    for axis in (left.yaxis, right.yaxis, right.xaxis):
        plots.plain_log_ticks(axis)
    left.legend()
    return figure


def decomposition(
    labels: Sequence[int], coordinate: dict[float, list[float]], solution: dict[float, list[float]]
) -> Figure:
    """Errors for each tolerance of the tracing, at each number of labels."""
    figure, (left, right) = plots.panels(1, 2, (8.5, 3.3))
    for tol, colour, marker in zip(coordinate, (plots.RED, plots.BLUE, plots.GREEN), "s^o", strict=False):
        left.loglog(labels, coordinate[tol], color=colour, marker=marker, mfc="none", label=f"tolerance {tol:g}")
        right.semilogx(coordinate[tol], solution[tol], color=colour, marker=marker, mfc="none", ls="")
    slope = 0.5 * coordinate[min(coordinate)][0] * (labels[0] / np.array(labels)) ** 2.0
    left.loglog(labels, slope, ":", color=plots.GREY, label="second order")
    left.set(title="the coordinate", xlabel="inflow labels", ylabel="largest error at a node")
    left.set_xticks(labels, map(str, labels))
    left.set_xticks([], minor=True)
    left.legend()
    right.set(title="the hpc solution", xlabel="the coordinate's error", ylabel="relative L² error")
    right.set_ylim(0, 1.3 * max(map(max, solution.values())))
    return figure
