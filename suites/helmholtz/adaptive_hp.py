"""MFEM's adaptive h, p and h-p paths, each for its own load, against one space of responses shared by all."""

import time
from collections.abc import Callable
from functools import partial
from statistics import fmean
from typing import Any

import firedrake as fd
import numpy as np
import sympy
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table
from ..harness.timing import median_seconds
from ..models import mfem
from ..models.reference import positions
from ..models.waves import Model, inclusion
from .sketched import SKETCHES, Contender, first_space_below

WAVENUMBER, TARGET, WIDTH, REGION, TRAINING = 8.0, 0.15, 0.1, (0.3, 0.7), 160
DIMENSIONS, CELLS, COARSEST, MOST_STEPS, BATCH = (8, 12, 16, 24, 32, 48, 64, 96), 12, 4, 12, 64
# Whether each step raises the degree, in turn.
PATTERNS = {"adaptive h": [False], "adaptive p": [True], "adaptive h-p": [True, False]}
OURS = "SR shared space"


def _manufactured() -> dict[str, Callable]:
    """The reaction -k^2 n, a solution and its source, each as a function of a point and of the solution's centre."""
    x, centre = sympy.symbols("x:3"), sympy.symbols("c:3")
    reaction = -(WAVENUMBER**2) * inclusion(x)
    exact = sympy.prod(
        sympy.sin(sympy.pi * t) * sympy.exp(-((t - c) ** 2) / (2 * WIDTH**2)) for t, c in zip(x, centre, strict=True)
    )
    source = reaction * exact - sum(exact.diff(t, 2) for t in x)
    parts = {"reaction": reaction, "exact": exact, "source": source}
    return {name: sympy.lambdify([*x, *centre], part, "numpy", cse=True) for name, part in parts.items()}


def run(context: Context) -> Outcome:
    mfem.library()
    family, target = _manufactured(), 4 * TARGET if context.quick else TARGET
    centres = [context.random(Purpose.AUDIT, seed).uniform(*REGION, 3) for seed in range(1 if context.quick else 3)]
    states = _shared_space(context, family, np.array(centres), target)
    paths: dict[str, list[Contender]] = {name: [] for name in PATTERNS} | {OURS: states}
    for centre in context.track(centres, "MFEM, load"):
        coefficients = {name: mfem.coefficient(function, centre) for name, function in family.items()}
        for name, pattern in PATTERNS.items():
            paths[name].append(_adapt(coefficients, pattern, target))
    jobs = {f"{name} {i}": state.solve for name, found in paths.items() for i, state in enumerate(found)}
    seconds = median_seconds(context, jobs, 1 if context.quick else 7, "Online")
    online = {name: 1e3 * fmean(seconds[f"{name} {i}"] for i in range(len(centres))) / BATCH for name in paths}
    means = {
        name: {
            field: fmean(getattr(state, field) for state in found) for field in ("dim", "error", "offline", "mebibytes")
        }
        for name, found in paths.items()
    }
    rows: list[list[Cell]] = [
        [
            *(name, f"{sum(state.error <= target for state in paths[name])}/{len(centres)}"),
            *(mean["dim"], mean["error"], mean["offline"], online[name], mean["mebibytes"], paths[name][0].warm),
        ]
        for name, mean in means.items()
    ]
    best, ours = min(PATTERNS, key=lambda name: means[name]["dim"]), means[OURS]
    fewer, faster = means[best]["dim"] / ours["dim"], online[best] / online[OURS]
    table = Table(
        name="helmholtz-3d-adaptive-hp",
        kind="replication",
        columns=["method", "pass", "mean dim.", "mean error", "off. (s)", "on. (ms)", "MiB", "off., cached (s)"],
        rows=rows,
        claims=[
            count_claim(
                "every path meets the target", "4/4", {n: all(s.error <= target for s in p) for n, p in paths.items()}
            ),
            Claim(
                "the best polynomial path by dimension",
                "adaptive h",
                best,
                best == "adaptive h",
                f"it has {means[best]['dim']:.0f} unknowns, and adaptive h {means['adaptive h']['dim']:.0f}",
            ),
            Claim(
                "SR has far fewer coordinates than it",
                "18 times",
                f"{fewer:.1f} times",
                fewer > 5,
                f"this family needs {ours['dim']:.0f} functions",
            ),
            Claim(
                "SR is faster online than it",
                "6.8 times",
                f"{faster:.2f} times",
                faster > 1,
                "SR's time includes its field and its bound on the fine mesh, and MFEM's system is small",
            ),
            count_claim(
                "for one load, that path",
                "2/2",
                {
                    "stores less": means[best]["mebibytes"] < ours["mebibytes"],
                    "costs less": means[best]["offline"] < ours["offline"],
                },
                why=f"It is {best} here, at {means[best]['offline']:.2g} s against SR's {ours['offline']:.2g}; "
                f"the paper's, adaptive h, takes {means['adaptive h']['offline']:.2g}",
            ),
        ],
        from_paper={"target": target, "audit loads": len(centres), "indicator": "recovered flux", "sketches": SKETCHES},
        chosen={
            "problem": f"real, k = {WAVENUMBER:g}, with a Gaussian inclusion and u = 0 on the boundary",
            "solutions": f"a product of sines times a Gaussian of width {WIDTH}, centred uniformly in {REGION}^3",
            "MFEM": f"from Q1 on {COARSEST}^3 cells; it refines those with {mfem.MARKED} of the largest indicator",
            "SR": f"responses to {TRAINING} loads, in P2 on {CELLS}^3 cubes, at the first of {DIMENSIONS} that passes",
            "errors": "relative, in L2, against the exact solution",
            "online": f"a load, in a batch of {BATCH}",
            "MiB": "MFEM's matrix and factors; SR's saved file, with its mesh",
        },
    )
    return Outcome([table])


def _adapt(coefficients: dict[str, Any], pattern: list[bool], target: float) -> Contender:
    """The first state below the target, or the last. The clock stops for the audit."""
    cube, seconds = mfem.AdaptiveCube(COARSEST, coefficients["reaction"], coefficients["source"]), 0.0
    for step in range(MOST_STEPS):
        started = time.perf_counter()
        if step:
            cube.refine(degree=pattern[(step - 1) % len(pattern)])
        cube.solve()
        seconds += time.perf_counter() - started
        if (error := cube.error(coefficients["exact"])) <= target:
            break
    factors, batch = cube.factorization, np.tile(cube.load, (BATCH, 1)).T
    return Contender(factors.size, error, seconds, partial(factors.solve, batch), factors.mebibytes)


def _shared_space(context: Context, family: dict[str, Callable], centres: NDArray, target: float) -> list[Contender]:
    mesh = fd.UnitCubeMesh(*[8 if context.quick else CELLS] * 3, comm=context.comm)
    space, fine = (fd.FunctionSpace(mesh, "CG", degree) for degree in (2, 4))
    u, v, index = (
        fd.TrialFunction(space),
        fd.TestFunction(space),
        fd.Function(space).interpolate(inclusion(fd.SpatialCoordinate(mesh))),
    )
    form = (fd.inner(fd.grad(u), fd.grad(v)) - WAVENUMBER**2 * index * u * v) * fd.dx
    model = Model(space, form, fd.dx, is_complex=False, held=True)

    def loads(centres: NDArray) -> NDArray:
        return model.weighted(family["source"](*model.nodes.T[:, :, None], *centres.T))

    def errors(reduced: sr.Space) -> list[float]:
        exact = [fd.Function(fine, val=family["exact"](*positions(fine).T, *centre)) for centre in centres]
        return [
            fd.errornorm(e, s.u) / fd.norm(e) for e, s in zip(exact, reduced.solve_many(loads(centres)), strict=True)
        ]

    training = loads(context.random(Purpose.TRAINING).uniform(*REGION, (TRAINING, 3)))
    reduced, found = first_space_below(
        context, model, training, training[:, :BATCH], DIMENSIONS, lambda reduced: max(errors(reduced)), target
    )
    return [found._replace(error=error) for error in errors(reduced)]
