"""A layer along a constant flow: does cell-local enrichment add anything to h and p?"""

from functools import partial

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import srfire as sr

from ..harness import plots
from ..harness.claims import count_claim
from ..harness.context import Claim, Context, Outcome, Table, by_name, require
from .enrichment import CHOSEN, FROM_PAPER, Search

MESHES, DEGREES = (4, 6, 8, 10), (1, 2)
VELOCITY, REACTION = (1.0, 0.6), 1.0
CENTRE, WIDTH = 0.17, 0.03
OFFSETS, WIDTHS = (-0.25, 0.0, 0.25), (0.1, 0.2, 0.4)  # in cells


def run(context: Context) -> Outcome:
    meshes, degrees = (MESHES[:1], DEGREES[:1]) if context.quick else (MESHES, DEGREES)
    cases = {(n, p): _case(context, n, p) for n in context.track(meshes, "mesh") for p in degrees}
    shown = {n: cases[n, degrees[-1]] for n in meshes}
    rows = [case for p in reversed(degrees) for (_, degree), case in cases.items() if degree == p]
    errors = [case["hp L^2 error"] for case in shown.values()]
    change = max(abs(case["hpc L^2 error"] / case["hp L^2 error"] - 1) for case in shown.values())
    claims = [
        Claim("hp's error falls with each mesh", "yes", f"{errors[0]:.3g} to {errors[-1]:.3g}", _falls(errors)),
        count_claim(
            "no function is accepted from n = 6 on", "3/3", {f"n = {n}": not shown[n]["accepted c"] for n in meshes[1:]}
        ),
        Claim(
            "enrichment changes the error by less than 1%",
            "0.03%",
            f"{100 * change:.2g}%",
            change < 0.01,
            "the polynomials do not resolve the layer on these meshes, so the accepted functions change the answer",
        ),
    ]
    table = Table(
        name="broken-test-dpg-transport",
        kind="replication",
        **by_name(rows),
        claims=claims,
        from_paper=FROM_PAPER | {"meshes": meshes, "degrees": degrees},
        chosen=CHOSEN
        | {
            "velocity, reaction": [VELOCITY, REACTION],
            "solution": f"exp(-x) (1 + tanh((s - {CENTRE}) / {WIDTH})) / 2 with s = y - 0.6 x; the width by hp's error",
            "candidates": f"tanh of s in one cell, at {OFFSETS} cells from its centre, {WIDTHS} cells wide",
            "inf--sup ratio": "the extreme singular values' ratio of the whitened hp matrix, with unit columns",
        },
    )
    return Outcome([table], {"broken-test-dpg-transport": lambda: _figure(cases)})


def _falls(values: list[float]) -> bool:
    return bool(np.all(np.diff(values) < 0))


def _case(context: Context, cells: int, degree: int) -> dict:
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True, comm=context.comm)
    x, y = fd.SpatialCoordinate(mesh)
    across = y - VELOCITY[1] / VELOCITY[0] * x
    exact = fd.exp(-REACTION * x / VELOCITY[0]) * (1 + fd.tanh((across - CENTRE) / WIDTH)) / 2
    velocity = fd.Function(fd.FunctionSpace(mesh, "RTCF", 1)).interpolate(fd.Constant(VELOCITY))
    search = Search(context, velocity, REACTION, degree, exact)
    transport = search.transport()
    found = search.augment(transport, partial(_cell_layers, across, cells))
    problem, before = transport.problem, search.error(transport.problem.solve(search.load(transport)))
    after = search.error(found.u, found.supplement)
    require(bool(found.accepted) or abs(after - before) <= 1e-12, "with nothing accepted, hpc is hp")
    return {
        "n": cells,
        "hp DOFs": problem.operator.size - len(problem.constraints.rows),
        "hp L^2 error": before,
        "accepted c": len(found.accepted),
        "hpc L^2 error": after,
        "inf--sup ratio": search.singular_value_ratio(problem),
        "p": degree,
        "hp inf-sup in L^2": sr.dpg.PhysicalSchur(problem).coercivity ** 0.5,
        "hpc inf-sup in L^2, at least": found.inf_sup,
        "refused by the richer tests": sum(not trial.accepted for trial in found.trials),
    }


def _cell_layers(across: object, cells: int, transport: sr.dpg.Transport) -> list[fd.Function]:
    (coordinate,) = transport.coupled(across, degree=transport.test_degree)
    values, layers = coordinate.sub(0).dat.data_ro, []
    for nodes in coordinate.function_space()[0].cell_node_map().values:
        scaled: NDArray = cells * (values[nodes] - values[nodes].mean())
        for offset in OFFSETS:
            for width in WIDTHS:
                layers.append(fd.Function(coordinate.function_space()))
                layers[-1].dat[0].data_wo[nodes] = np.tanh((scaled - offset) / width)
    return layers


def _figure(cases: dict[tuple[int, int], dict]) -> Figure:
    figure, (errors, stability) = plots.panels(1, 2, (8.5, 3.3))
    for degree, colour in zip(sorted({p for _, p in cases}), (plots.BLUE, plots.ORANGE), strict=False):
        rows = [case for (_, p), case in cases.items() if p == degree]
        sizes = [row["hp DOFs"] for row in rows]
        for method, style, column in ("hp", "o-", "hp inf-sup in L^2"), ("hpc", "x--", "hpc inf-sup in L^2, at least"):
            label = f"{method}, degree {degree}"
            errors.loglog(sizes, [row[f"{method} L^2 error"] for row in rows], style, color=colour, label=label)
            stability.semilogx(sizes, [row[column] for row in rows], style, color=colour)
    errors.set(title="relative $L^2$ error", xlabel="hp unknowns")
    stability.set(title="lower bound on the inf-sup constant in $L^2$", xlabel="hp unknowns", ylim=(0, 1))
    for axis in (errors.xaxis, errors.yaxis, stability.xaxis):
        plots.plain_log_ticks(axis)
    errors.legend()
    return figure
