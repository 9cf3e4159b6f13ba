"""One plot style, and the pieces that figures share."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from numpy.typing import NDArray

from .schema import FIGURE_FORMATS

# Okabe and Ito's colours, which colour-blind readers can tell apart.
GREY, BLUE, ORANGE, GREEN, RED, PURPLE = "#555555", "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"

_STYLE: dict[Any, Any] = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "savefig.dpi": 130,
}


def render(draw: Callable[[], Figure]) -> dict[str, bytes]:
    """A figure drawn in the house style, in each format."""
    files = {}
    with mpl.rc_context(_STYLE):
        figure = draw()
        for kind in FIGURE_FORMATS:
            stream = io.BytesIO()
            figure.savefig(stream, format=kind, metadata={"CreationDate": None} if kind == "pdf" else None)
            files[kind] = stream.getvalue()
    return files


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, NDArray]:
    """A figure of `size` inches and its axes, as a flat array."""
    figure = Figure(figsize=size)
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def show_field(axes: Axes, values: NDArray, sides: NDArray, title: str, **options: Any) -> Any:
    """Values indexed [y, x] over a rectangle, with y upwards."""
    image = axes.imshow(values, origin="lower", extent=(0, sides[0], 0, sides[1]), interpolation="nearest", **options)
    frame(axes, title)
    return image


def frame(axes: Axes, title: str) -> None:
    axes.set(title=title, xticks=[], yticks=[])
    axes.spines[:].set_visible(True)


def symmetric(values: NDArray) -> dict[str, Any]:
    """Colour options for signed values, with zero as white."""
    limit = np.abs(values).max()
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def plain_log_ticks(axis: Axis) -> None:
    """For a logarithmic axis of a decade or two."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def label_history(axes: Axes, title: str) -> None:
    axes.set(title=title, xlabel="accepted directions")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.25)
