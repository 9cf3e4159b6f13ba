"""Local and global waves on a quadtree as the deflated modes grow, and the quality of the waves that result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray

import srfire as sr
from srfire.geometry import AdjointSketch, Deflation, Ideal

from ..harness import plots
from ..harness.claims import count_claim, size_claim
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table
from . import cavity
from .cavity import Cavity
from .paths import COLOURS, TreePath, draw_errors

MODES, PROBES, TRAINING = (20, 40, 80, 160), (160, 640), 512
QUALITIES = ("solution", "amplitude", "phase RMS", "coherence", "wave current", "gradient")


def run(context: Context) -> Outcome:
    model, counts = Cavity(context), (4, 8) if context.quick else MODES
    problems = {f"{count}-mode transform": model.problem(Deflation(count)) for count in context.track(counts, "modes")}
    deflated, ideal = list(problems.values())[-1], model.problem(Ideal())
    paths = {name: model.path(problem) for name, problem in problems.items()}
    policies = {name: model.path(deflated, name) for name in ("h", "hp", "c")} | {"hpc": list(paths.values())[-1]}
    falling = [path.error for path in paths.values()]
    paths |= {"ideal transform": model.path(ideal), "ideal hp control": model.path(ideal, "hp")}
    paths |= {f"{counts[-1]}-mode transform, {name}": policies[name] for name in ("h", "hp", "c")}
    rows: list[list[Cell]] = [
        [name, path.error, len(path.cells[-1]), ", ".join(f"{n} {kind}" for kind, n in sorted(path.counts.items()))]
        for name, path in paths.items()
    ]
    best, exact, others = paths["ideal transform"].error, model.reference.solve_many(model.load), {}

    def record(name: str, space: sr.Space, cells: int | None) -> None:
        others[name] = float(model.reference.errors(exact, space.solve_many(model.load).array)[0])
        rows.append([name, others[name], cells, None])

    for probes in (64,) if context.quick else PROBES:
        result = model.select(model.problem(AdjointSketch(probes, probes, seed=context.seed)), "hpc", model.load)
        tree = result.history[-1].mesh
        assert tree is not None
        record(f"adjoint sketch of {probes} probes", result.space, len(tree.cells))
    sketch = list(others.values())[-1]
    for law, angle in (("nearby beams", cavity.ANGLE), ("beams from anywhere", None)):
        loads = model.random_beams(40 if context.quick else TRAINING, context.random(Purpose.TRAINING), angle)
        record(f"responses to {law}", sr.refine(ideal, loads, 0, 25 + model.actions, seed=context.seed).space, None)
    responses, ends = list(others.values())[-2:], {name: path.error for name, path in policies.items()}
    table = Table(
        name="local-2d-helmholtz",
        kind="replication",
        columns=["test geometry", "hpc relative L^2 error", "terminal cells", "directions"],
        rows=rows,
        claims=[
            Claim(
                "the error falls as the modes grow",
                ".815, .659, .496, .401",
                _listed(falling),
                bool(np.all(np.diff(falling) < 0)),
                "not at every step",
            ),
            Claim(
                "the last is within 10% of the ideal norm's",
                ".401, .391",
                _listed([falling[-1], best]),
                falling[-1] <= 1.1 * best,
                "the gap is wider",
            ),
            count_claim(
                "with those modes hpc beats", "3/3", {name: ends["hpc"] < ends[name] for name in ("h", "hp", "c")}
            ),
            Claim(
                "with under half the cells of hp",
                "16, 88",
                f"{len(policies['hpc'].cells[-1])}, {len(policies['hp'].cells[-1])}",
                2 * len(policies["hpc"].cells[-1]) < len(policies["hp"].cells[-1]),
                "hp takes bubbles, and hpc some splits",
            ),
            Claim(
                "the larger sketch does as well as those modes, with no eigensolve",
                "left open",
                _listed([sketch, falling[-1]]),
                sketch <= falling[-1],
                "it pays for its noise",
            ),
            Claim(
                "responses to other loads beat hpc in the ideal norm",
                "left open",
                _listed([*responses, best]),
                max(responses) < best,
                "not for every law",
            ),
        ],
        from_paper=cavity.FROM_PAPER | {"modes": MODES},
        chosen=cavity.CHOSEN
        | {
            "sketch": "as many probes again fit the solution",
            "responses": f"of the same dimension, to {TRAINING} random beams that do not include the source",
        },
    )
    quality, audits = _quality(model, model.on_grid(exact[:, 0]), policies["hp"], policies["hpc"])
    fields = {name: model.on_grid(policies[name].solutions[:, -1]).real for name in ("hp", "hpc")}
    figures = {"local-2d-helmholtz": partial(_meshes, policies, fields), "helmholtz-quality": partial(_bars, audits)}
    return Outcome([table, quality], dict(figures))


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def wave_quality(exact: NDArray, found: NDArray) -> dict[str, float]:
    """Of fields on a grid. Phases are weighted by the exact intensity, and the rest are relative L2 errors."""

    def distance(measure: Callable[[NDArray], Any]) -> float:
        return float(np.linalg.norm(np.subtract(measure(found), measure(exact))) / np.linalg.norm(measure(exact)))

    weights, lags = np.abs(exact) ** 2 / np.sum(np.abs(exact) ** 2), np.angle(found * exact.conj())
    values = [
        distance(np.positive),
        distance(np.abs),
        np.sqrt(np.sum(weights * lags**2)),
        abs(np.sum(weights * np.exp(1j * lags))),
        distance(lambda u: (u.conj() * np.gradient(u)).imag),
        distance(np.gradient),
    ]
    return dict(zip(QUALITIES, map(float, values), strict=True))


def _quality(model: Cavity, exact: NDArray, hp: TreePath, hpc: TreePath) -> tuple[Table, dict[str, dict[str, float]]]:
    step = hpc.first_below(hp.error)
    states = {"hp": (hp, -1), "hpc": (hpc, -1), "matched": (hpc, -1 if step is None else step)}
    audits = {name: wave_quality(exact, model.on_grid(path.solutions[:, i])) for name, (path, i) in states.items()}
    dims = {name: int(path.dims[i]) for name, (path, i) in states.items()}
    layout = [("equal dimension", "hp"), ("", "hpc"), ("matched hp error", "hp"), ("", "matched")]
    better = {q: (audits["hpc"][q] < audits["hp"][q]) != (q == "coherence") for q in QUALITIES}
    currents = [audits[name]["wave current"] for name in ("hp", "matched")]
    table = Table(
        name="helmholtz-quality",
        kind="replication",
        columns=["comparison", "method", "dim.", *QUALITIES],
        rows=[[label, "hp" if name == "hp" else "hpc", dims[name], *audits[name].values()] for label, name in layout],
        claims=[
            count_claim("at equal dimension hpc is the better in every quality", "6/6", better),
            size_claim(
                "it matches the error of hp with fewer coordinates", 63.8, 100 * (1 - dims["matched"] / dims["hp"])
            ),
            Claim(
                "there its wave current is the worse",
                ".8454, .9337",
                _listed(currents),
                currents[1] > currents[0],
                "it is the better",
            ),
        ],
        from_paper=cavity.FROM_PAPER | {"geometry": "160 modes"},
        chosen=cavity.CHOSEN
        | {"qualities": "relative L2 errors; the phase and its coherence are weighted by the exact intensity"},
    )
    return table, {f"{'hp' if name == 'hp' else 'hpc'}, dimension {dims[name]}": audits[name] for name in audits}


def _meshes(paths: dict[str, TreePath], fields: dict[str, NDArray]) -> Figure:
    figure, (left, *squares) = plots.panels(1, 3, (10, 3.3))
    draw_errors(left, paths)
    left.set_title("convergence")
    colours = plots.symmetric(np.array(list(fields.values())))
    for axes, (name, field) in zip(squares, fields.items(), strict=True):
        cells = paths[name].cells[-1]
        axes.contourf(*[np.linspace(0, 1, len(field))] * 2, field, 32, **colours)
        corners = np.stack([cells[:, [0, 1, 1, 0], 0], cells[:, [0, 0, 1, 1], 1]], axis=2)
        axes.add_collection(PolyCollection(list(corners), facecolors="none", edgecolors="k", linewidths=0.5))
        plots.frame(axes, f"{name}: real part, on {len(cells)} cells")
        axes.set_aspect("equal")
    return figure


def _bars(audits: dict[str, dict[str, float]]) -> Figure:
    figure, (axes,) = plots.panels(1, 1, (7, 3.2))
    shown = [quality for quality in QUALITIES if quality != "coherence"]
    for i, ((name, audit), colour) in enumerate(
        zip(audits.items(), (COLOURS["hp"], COLOURS["hpc"], plots.ORANGE), strict=False)
    ):
        axes.bar(np.arange(len(shown)) + 0.27 * (i - 1), [audit[q] for q in shown], 0.27, color=colour, label=name)
    axes.set_xticks(range(len(shown)), shown)
    axes.set_ylabel("relative error; radians for the phase")
    figure.legend(loc="outside upper center", ncols=3)
    return figure
