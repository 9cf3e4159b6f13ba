"""The scalability study in one figure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from ..harness import plots
from .cases import MATRIX_FREE, OPERATORS, PARTS, Case, Measurement, Plan

_PART_COLOURS = (plots.GREEN, plots.PURPLE, plots.RED)


def draw(plan: Plan, found: dict[Case, Measurement]) -> Figure:
    figure, axes = plots.panels(3, 3, (10.5, 8.5))
    for (part, dimension, operator), cases in plan.by_size.items():
        column, series = PARTS.index(part), [found[case] for case in cases]
        sizes, is_free = [m.unknowns for m in series], operator == MATRIX_FREE
        style: dict[str, Any] = {"marker": "o" if dimension == 2 else "s", "linestyle": "-" if is_free else "--"}
        style |= {"markerfacecolor": None if is_free else "white", "markersize": 5}
        own: dict[str, Any] = {"color": plots.BLUE if dimension == 2 else plots.ORANGE}
        axes[column].loglog(
            sizes, [m.seconds for m in series], label=f"{dimension}D, {OPERATORS[operator]}", **style | own
        )
        axes[3 + column].loglog(sizes, [max(m.megabytes - m.idle, 1) for m in series], **style | own)
        if is_free:
            counts = [m.iterations for m in series]
            axes[6].loglog(sizes, counts, color=_PART_COLOURS[column], label=f"{part}, {dimension}D", **style)
    for column, part in enumerate(PARTS):
        _label(axes[column], f"{part}: time", "unknowns", "seconds")
        _label(axes[3 + column], f"{part}: peak memory above an idle rank", "unknowns", "MiB")
    for each in axes[:6]:
        _linear_guide(each)
    _label(axes[6], "Iterations of all solves", "unknowns", "iterations")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    axes[6].set_ylim(bottom=0.4)
    axes[6].legend(ncols=2, loc="lower center", fontsize=8)

    pools = [found[case] for case in plan.by_pool]
    sizes = [m.pool for m in pools]
    for name, values, colour in (
        ("time", [m.seconds for m in pools], plots.BLUE),
        ("peak memory", [m.megabytes for m in pools], plots.ORANGE),
    ):
        axes[7].semilogx(sizes, np.divide(values, values[0]), "o-", color=colour, label=name)
    axes[7].set(title=f"Selection on {pools[0].unknowns:,} unknowns", xlabel="candidates")
    axes[7].set_ylim(0, 1.15 * axes[7].get_ylim()[1])
    axes[7].set_ylabel("relative to the smallest pool")
    axes[7].legend(loc="lower right")

    for (part, cases), colour in zip(plan.by_ranks.items(), _PART_COLOURS, strict=True):
        ranks = np.array([case.ranks for case in cases])
        axes[8].plot(
            ranks, [found[cases[0]].seconds / found[case].seconds for case in cases], "o-", color=colour, label=part
        )
    axes[8].plot(ranks, ranks / ranks[0], ":", color=plots.GREY, label="ideal")
    axes[8].set(title="Strong scaling", xlabel="ranks", ylabel="speedup")
    axes[8].xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[8].legend()
    return figure


def _label(axes: Axes, title: str, xlabel: str, ylabel: str) -> None:
    axes.set(title=title, xlabel=xlabel, ylabel=ylabel)
    plots.plain_log_ticks(axes.xaxis)
    plots.plain_log_ticks(axes.yaxis)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(alpha=0.25)


def _linear_guide(axes: Axes) -> None:
    sizes, values = (np.array(data, float) for data in axes.lines[0].get_data())
    axes.loglog(sizes, 0.6 * values[0] * sizes / sizes[0], ":", color=plots.GREY, label="linear growth")
    _label(axes, axes.get_title("left"), axes.get_xlabel(), axes.get_ylabel())
