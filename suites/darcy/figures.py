"""The pictures that the Darcy comparisons share."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..harness import plots
from ..models.darcy import Darcy
from .comparison import Comparison

STYLES: dict[str, dict[str, Any]] = {
    "p": {"color": plots.BLUE},
    "c": {"color": plots.ORANGE},
    "pc": {"color": plots.GREEN, "linestyle": (0, (4, 1.5))},
    "mismatched c": {"color": plots.GREY, "linestyle": ":"},
}
LOG_PERMEABILITY = r"$\log_{10} k$"


def fields(model: Darcy, comparison: Comparison, title: str) -> Figure:
    """The data and the full solution, then the p approximation and both errors on one scale."""
    wide = model.sides[0] > 2 * model.sides[1]
    figure, axes = plots.panels(3, 2, (11, 4.6)) if wide else plots.panels(2, 3, (11, 6.4))
    if wide:
        axes = axes.reshape(3, 2).T.ravel()
    figure.suptitle(title)
    p, pc = comparison.paths["p"], comparison.paths["pc"]
    errors = [np.abs(path.pressure - comparison.reference) for path in (p, pc)]
    pressure_scale = plots.symmetric(comparison.reference)
    error_scale = {"cmap": "magma", "vmin": 0, "vmax": np.max(errors)}
    pictures: list[tuple[int, NDArray, str, dict[str, Any]]] = [
        (0, np.log10(model.kx), f"(a) permeability, {LOG_PERMEABILITY}", {}),
        (2, comparison.reference, "(c) reference pressure", pressure_scale),
        (3, p.pressure, "(d) p approximation", pressure_scale),
        (4, errors[0], f"(e) |error| of p; energy error {p.error:.3f}", error_scale),
        (5, errors[1], f"(f) |error| of pc; energy error {pc.error:.3f}", error_scale),
    ]
    for place, values, label, options in pictures:
        image = plots.show_field(axes[place], values, model.sides, label, **options)
        figure.colorbar(image, cax=axes[place].inset_axes((1.02, 0, 0.02 if wide else 0.05, 1)))

    x, y = (
        np.linspace(0, side, count) for side, count in zip(model.sides, comparison.reference.shape[::-1], strict=True)
    )
    for coordinate, colour, lines in zip(
        comparison.coordinates, (plots.BLUE, plots.RED), (30, 9) if wide else (15, 15), strict=True
    ):
        axes[1].contour(x, y, coordinate, np.linspace(0, 1, lines + 2)[1:-1], colors=colour, linewidths=0.7)
    axes[1].set_aspect("equal")
    plots.frame(axes[1], "(b) harmonic coordinate lines")
    return figure
