"""The scalability study in one figure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from ..harness import plots
from .cases import MATRIX_FREE, OPERATORS, PARTS, Case, Measurement, Plan

_PART_COLOURS = (plots.GREEN, plots.GREY, plots.PURPLE, plots.RED)


def draw(plan: Plan, found: dict[Case, Measurement]) -> Figure:
    figure, axes = plots.panels(3, len(PARTS), (13.5, 8.5))
    times, memories, (iterations, by_pool, speedups, finest) = axes.reshape(3, -1)
    for (part, dimension, operator), cases in plan.by_size.items():
        column, series = PARTS.index(part), [found[case] for case in cases]
        sizes, is_free = [m.unknowns for m in series], operator == MATRIX_FREE
        style: dict[str, Any] = {"marker": "o" if dimension == 2 else "s", "linestyle": "-" if is_free else "--"}
        style |= {"markerfacecolor": None if is_free else "white", "markersize": 5}
        own: dict[str, Any] = {"color": plots.BLUE if dimension == 2 else plots.ORANGE}
        times[column].loglog(
            sizes, [m.seconds for m in series], label=f"{dimension}D, {OPERATORS[operator]}", **style | own
        )
        memories[column].loglog(sizes, [max(m.megabytes - m.idle, 1) for m in series], **style | own)
        if is_free:
            counts = [m.iterations for m in series]
            iterations.loglog(sizes, counts, color=_PART_COLOURS[column], label=f"{part}, {dimension}D", **style)
    for column, part in enumerate(PARTS):
        _label(times[column], f"{part}: time", "unknowns", "seconds")
        _label(memories[column], f"{part}: peak memory", "unknowns", "MiB above an idle rank")
    for each in (*times, *memories):
        _linear_guide(each)
    _label(iterations, "Iterations of all solves", "unknowns", "iterations")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    iterations.set_ylim(bottom=0.4)
    iterations.legend(ncols=2, loc="lower center", fontsize=8)

    pools = [found[case] for case in plan.by_pool]
    sizes = [m.pool for m in pools]
    for name, values, colour in (
        ("time", [m.seconds for m in pools], plots.BLUE),
        ("peak memory", [m.megabytes for m in pools], plots.ORANGE),
    ):
        by_pool.semilogx(sizes, np.divide(values, values[0]), "o-", color=colour, label=name)
    by_pool.set(title=f"Selection on {pools[0].unknowns:,} unknowns", xlabel="candidates")
    by_pool.set_ylim(0, 1.15 * by_pool.get_ylim()[1])
    by_pool.set_ylabel("relative to the smallest pool")
    by_pool.legend(loc="lower right")

    for (part, cases), colour in zip(plan.by_ranks.items(), _PART_COLOURS, strict=True):
        ranks = np.array([case.ranks for case in cases])
        speedups.plot(
            ranks, [found[cases[0]].seconds / found[case].seconds for case in cases], "o-", color=colour, label=part
        )
    speedups.plot(ranks, ranks / ranks[0], ":", color=plots.GREY, label="ideal")
    speedups.set(title="Strong scaling", xlabel="ranks", ylabel="speedup")
    speedups.xaxis.set_major_locator(MaxNLocator(integer=True))
    speedups.legend()

    ranks, held = np.array([case.ranks for case in plan.finest]), [found[case] for case in plan.finest]
    megabytes = np.array([max(m.megabytes - m.idle, 1) for m in held])
    finest.plot(ranks, megabytes, "o-", color=plots.GREEN, label="selection")
    finest.plot(ranks, megabytes[0] * ranks[0] / ranks, ":", color=plots.GREY, label="ideal")
    finest.set(title=f"A pool of {held[0].pool:,}", xlabel="ranks", ylabel="MiB above an idle rank", ylim=(0, None))
    finest.xaxis.set_major_locator(MaxNLocator(integer=True))
    finest.legend()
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
