"""The pictures of the definite Maxwell problem."""

from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from numpy.typing import NDArray

from ..harness import plots
from ..models.reference import positions

_CURVES = {"p1": (plots.GREY, "o-"), "p2": (plots.BLUE, "s-"), "SR-c": (plots.GREEN, "^-")}
_CURVES["SR-c, detuned"] = plots.ORANGE, "v--"


def convergence(curves: dict[str, NDArray]) -> Figure:
    figure, (axes,) = plots.panels(1, 1, (5.5, 3.8))
    for name, (colour, style) in _CURVES.items():
        axes.loglog(*curves[name], style, color=colour, label=name)
    axes.set(title="$L^2$ error, on Firedrake", xlabel="dimension")
    axes.legend()
    return figure


def fields(solutions: dict[str, tuple[Any, fd.Function]]) -> Figure:
    figure, axes = plots.panels(2, 2, (7, 5.8))
    pictures = {}
    for name, (model, solution) in solutions.items():
        broken = fd.FunctionSpace(model.mesh, "DG", 3, variant="equispaced")
        nodes = positions(broken)
        triangles = _small_triangles(broken)
        values = [
            fd.Function(broken).interpolate(fd.sqrt(f**2)).dat.data_ro for f in (solution, solution - model.exact)
        ]
        pictures[name] = nodes, triangles, values
    for row, quantity in enumerate(("|E|", "|error|")):
        scale = {"vmin": 0, "vmax": max(values[row].max() for *_, values in pictures.values()), "rasterized": True}
        for panel, (name, (nodes, triangles, values)) in zip(axes[2 * row :], pictures.items(), strict=False):
            image = panel.tripcolor(*nodes.T, values[row], triangles=triangles, shading="gouraud", **scale)
            plots.frame(panel, f"{quantity}, {name}")
            panel.set(aspect=1, xlim=(0, 1), ylim=(0, 1))
        figure.colorbar(image, ax=axes[2 * row : 2 * row + 2])
    return figure


def _small_triangles(space: Any) -> NDArray:
    points = [point for node in space.finat_element.fiat_equivalent.dual_basis() for point in node.get_point_dict()]
    reference = Triangulation(*np.transpose(points))
    return space.cell_node_map().values[:, reference.triangles].reshape(-1, 3)


def amortization(costs: dict[str, dict[str, tuple[float, float]]]) -> Figure:
    figure, axes = plots.panels(1, len(costs), (8.5, 3.3), sharey=True)
    loads = np.arange(301)
    for panel, (backend, methods) in zip(axes, costs.items(), strict=True):
        for (method, (offline, online)), colour in zip(methods.items(), (plots.GREY, plots.GREEN), strict=True):
            panel.plot(loads, offline + online * loads, color=colour, label=method)
        panel.set(title=f"{backend}: set-up and solves (s)", xlabel="loads that the space covers")
    axes[0].set_ylim(bottom=0)
    axes[0].legend()
    return figure
