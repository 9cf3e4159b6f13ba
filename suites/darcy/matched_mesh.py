"""SPE10 Model 1: the meshes that adaptive P1, adaptive P2 and hc need for one error."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import matplotlib.tri
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import AdaptiveMesh, HarmonicModes, Modes, harmonic_coordinates

from ..harness import plots
from ..harness.claims import size_claim
from ..harness.context import Cell, Context, Outcome, Table, require
from ..models.darcy import WELLS, Darcy
from ..models.domains import triangles_of
from ..models.runs import dimensions
from . import audits
from .comparison import MODES
from .figures import LOG_PERMEABILITY
from .spe10 import BUDGET, SIDES, WELL_WIDTH, model1

TARGET, MARKING, COARSE = 0.48, 0.10, (4, 2)
PC = "pc reference (not target-matched)"
COLOURS = {PC: plots.ORANGE, "hc": plots.GREEN, "adaptive P1": plots.BLUE, "adaptive P2": plots.GREY}


@dataclass(frozen=True)
class Path:
    """True errors at the start and after each cycle, the last mesh, and the last residual's energy at the nodes."""

    dims: list[int]
    errors: NDArray
    mesh: Any
    energies: NDArray


def run(context: Context) -> Outcome:
    model = Darcy(model1(context), sides=SIDES, comm=context.comm)
    load, coarse = (
        model.wells(WELLS["diagonal"], WELL_WIDTH)[:, None],
        fd.RectangleMesh(*COARSE, *SIDES, comm=fd.COMM_SELF),
    )
    target, budget = (0.9, 1) if context.quick else (TARGET, BUDGET)
    options: dict[str, Any] = {"selection": sr.Greedy(), "marking": MARKING, "guarantee": "exact"}
    start = AdaptiveMesh(coarse).functions(model.problem)
    pc, c = (
        sr.refine(model.problem, load, 0, start.shape[1] + budget, families, start, **options)
        for families in ([Modes(MODES), HarmonicModes(MODES)], [HarmonicModes(MODES)])
    )
    results = {PC: pc}
    for name, degree, incumbent in (("hc", 1, c.space), ("adaptive P1", 1, None), ("adaptive P2", 2, None)):
        results[name] = sr.refine(model.problem, load, target, None, AdaptiveMesh(coarse, degree), incumbent, **options)
        require(results[name].status == "converged", f"{name} reaches the target")
    paths = {name: _path(model, result, load, coarse) for name, result in results.items()}

    rows: list[list[Cell]] = [[PC, paths[PC].errors[-1], pc.space.dim, pc.space.dim, "fixed coefficient grid", None]]
    for name, degree, extra in (("hc", 1, budget), ("adaptive P1", 1, 0), ("adaptive P2", 2, 0)):
        path, elements = paths[name], fd.FunctionSpace(paths[name].mesh, "CG", degree)
        labelled = elements.dim() - len(fd.DirichletBC(elements, 0, "on_boundary").nodes) + extra
        preceding = f"{path.errors[-2]:.3f}/{path.dims[-2]}" if len(path.dims) > 1 else None
        rows.append([name, path.errors[-1], labelled, path.dims[-1], path.mesh.num_cells(), preceding])
    savings = {name: 100 * (1 - paths["hc"].dims[-1] / paths[f"adaptive {name}"].dims[-1]) for name in ("P1", "P2")}
    table = Table(
        name="spe10-matched-mesh",
        kind="replication",
        columns=["space", "error", "labelled DOFs", "quotient DOFs", "triangles", "preceding error/DOFs"],
        rows=rows,
        claims=[
            size_claim("hc has fewer coordinates than adaptive P1", 41, savings["P1"]),
            size_claim("hc has fewer coordinates than adaptive P2", 68, savings["P2"]),
            audits.gain_claim([audits.gain_discrepancy(model.reference, r, load) for r in results.values()]),
        ],
        from_paper={"target": TARGET, "Doerfler fraction": MARKING, "indicator": "the algebraic residual's energy"},
        chosen={
            "problem": "the diagonal wells of the table spe10",
            "coarse mesh": f"{COARSE[0]} x {COARSE[1]} rectangles, which have the paper's three interior vertices",
            "hc": f"{BUDGET} greedy harmonic modes, and then h",
            "refinement": "a marked triangle is split in four, and its neighbours as conformity needs",
        },
    )
    coordinates = [model.on_grid(f) for f in harmonic_coordinates(model.space, model.permeability)]
    pictures = {
        "spe10-matched-mesh": lambda: _meshes(model, coordinates, paths),
        "spe10-matched-convergence": lambda: _convergence(paths, target),
    }
    return Outcome([table], pictures)


def _path(model: Darcy, result: sr.Result, load: NDArray, coarse: Any) -> Path:
    dims, operator = dimensions(result), model.problem.operator
    exact = model.reference.solve_many(load)
    residual = operator.apply(exact - result.space.solve_many(load).array)[:, 0]
    energies = residual**2 / operator.diagonal() / model.mesh.comm.allreduce(np.vdot(load, exact))
    errors = audits.path_errors(model.reference, result.space, load, dims)[:, 0]
    mesh = result.history[-1].mesh if result.history else coarse
    return Path(dims, errors, mesh, model.on_grid(model.problem.unknowns.wrap(energies)))


def _meshes(model: Darcy, coordinates: list[NDArray], paths: dict[str, Path]) -> Figure:
    figure, axes = plots.panels(4, 1, (9, 7.8))
    x, y = np.meshgrid(*(np.linspace(0, side, n) for side, n in zip(SIDES, coordinates[0].shape[::-1], strict=True)))
    image = plots.show_field(axes[0], np.log10(model.kx), model.sides, "permeability and harmonic coordinates")
    figure.colorbar(image, ax=axes[0], label=LOG_PERMEABILITY, aspect=7, pad=0.02)
    for coordinate, colour, lines in zip(coordinates, ("white", "magenta"), (12, 5), strict=True):
        axes[0].contour(x, y, coordinate, np.linspace(0, 1, lines + 2)[1:-1], colors=colour, linewidths=0.7)
    for panel, name in zip(axes[1:], ("hc", "adaptive P2", "adaptive P1"), strict=True):
        path, triangles = paths[name], matplotlib.tri.Triangulation(*triangles_of(paths[name].mesh))
        cells = triangles.get_trifinder()(x[1:-1, 1:-1].ravel(), y[1:-1, 1:-1].ravel())
        energies = np.bincount(cells, path.energies[1:-1, 1:-1].ravel(), len(triangles.triangles))
        style = {"cmap": "YlOrRd", "vmin": -5, "vmax": -1.5, "edgecolors": "black", "linewidth": 0.4}
        image = panel.tripcolor(triangles, facecolors=np.log10(np.maximum(energies, 1e-12)), **style)
        panel.set(aspect="equal", xlim=(0, SIDES[0]), ylim=(0, SIDES[1]))
        plots.frame(panel, f"{name}: error {path.errors[-1]:.3f}, dimension {path.dims[-1]}, {len(energies)} triangles")
    figure.colorbar(
        image, ax=axes[1:], label=r"$\log_{10}$ of the triangle's residual energy", aspect=24, pad=0.02, extend="both"
    )
    return figure


def _convergence(paths: dict[str, Path], target: float) -> Figure:
    figure, (axes,) = plots.panels(1, 1, (6.5, 4))
    for name, path in paths.items():
        axes.semilogx(
            path.dims,
            path.errors,
            marker=".",
            color=COLOURS[name],
            label=name.removesuffix(" reference (not target-matched)"),
        )
    axes.axhline(target, color="black", linewidth=0.8, linestyle=":", label="target")
    axes.set(
        title="SPE10 Model 1, diagonal wells", xlabel="dimension, without redundancy", ylabel="relative energy error"
    )
    plots.plain_log_ticks(axes.xaxis)
    axes.grid(alpha=0.25)
    axes.legend()
    return figure
