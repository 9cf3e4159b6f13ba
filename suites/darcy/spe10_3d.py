"""The whole of SPE10 Model 2 with the default settings: many source patterns, and multipliers on its layers."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from petsc4py import PETSc

import srfire as sr

from ..harness import plots
from ..harness.claims import at_most, count_claim
from ..harness.context import Cell, Context, Outcome, Purpose, Table, by_name, require
from ..harness.timing import highest_megabytes, resident_megabytes, timed
from ..models import reservoir
from ..models.grids import cellwise
from ..models.reservoir import Reservoir
from ..models.varying import Queries, Varying
from . import figures

TOL, PATTERNS, HELD_OUT, QUERIES = 1e-2, 256, 16, 3
GROUP_STARTS = (0, 18, 35, 60)  # of 85 layers: the halves of the Tarbert and of the Upper Ness
SPREAD = 2.0  # each multiplier is between its inverse and it
SOURCES, MULTIPLIERS, ITERATIVE = "(a) source patterns", "(b) multipliers", "(c) source patterns, no factorization"


class Truth(NamedTuple):
    """Full solutions by Firedrake and PETSc alone, and the seconds for their factorization and for a direct solve."""

    for_patterns: NDArray
    for_queries: list[NDArray]
    factorizing: float
    direct_solve: float


@dataclass(frozen=True)
class Finding:
    """`bounds`, `errors` and `covered` are of the held-out cases, and `answer` is to the first of them."""

    unknowns: int
    solver: str
    status: str
    dim: int
    solves: int
    seconds: float
    megabytes: float
    bounds: NDArray
    errors: NDArray
    covered: NDArray
    answer: NDArray


def run(context: Context) -> Outcome:
    if not context.quick:
        run(replace(context, quick=True))  # compiles the kernels
    whole = Reservoir(context, reservoir.ALL_LAYERS)
    forms = _with_multipliers(context, whole)
    queries = forms.draw(context.random(Purpose.AUDIT, 1), QUERIES - 1, corners=1)
    truth = _truth(context, whole, forms, queries)
    found = {
        SOURCES: _for_patterns(context, whole, truth),
        MULTIPLIERS: _for_multipliers(context, forms, queries, truth),
    }
    picture = partial(_draw, whole.kx, whole.on_grid(found[SOURCES].answer), whole.sides)
    del whole, forms

    top = Reservoir(context, reservoir.TOP_LAYERS)
    top_truth = _truth(context, top)
    found[ITERATIVE] = _for_patterns(context, top, top_truth, solver_parameters={"pc_type": "gamg"})

    truths = {SOURCES: truth, MULTIPLIERS: truth, ITERATIVE: top_truth}
    for name, finding in found.items():
        require(np.all(finding.errors <= finding.bounds), f"{name}: the bounds hold")
    claims = [
        count_claim(f"each run is certified to {TOL:g}", "3/3", {n: f.status == "converged" for n, f in found.items()}),
        at_most("(a): the time over that of the factorization", found[SOURCES].seconds / truth.factorizing, 2.5),
        at_most("(b): the time over that of a direct solve", found[MULTIPLIERS].seconds / truth.direct_solve, 5),
    ]
    chosen = reservoir.CHOSEN | {
        "(a) and (c)": f"{PATTERNS} patterns, and {HELD_OUT} held out. (c) has the top 24 layers and pc_type gamg",
        "(b)": f"one pattern. The layers from {', '.join(str(start + 1) for start in GROUP_STARTS)} on, and kz/kx, "
        f"each have a multiplier from 1/{SPREAD:g} to {SPREAD:g}. {QUERIES} values are held out, one of them a corner",
        "times": "single runs, from the form to the certified model. The factorization is PETSc's CHOLMOD with its "
        "analysis, or MUMPS on several ranks. A direct solve adds the assembly and one substitution",
        "true errors": "in the energy norm, against that factorization. In (b) it preconditions PETSc's CG to 1e-08",
        "solvers": {name: finding.solver for name, finding in found.items() if finding.solver},
    }
    rows = [_row(name, finding, truths[name]) for name, finding in found.items()]
    table = Table("spe10-3d", "benchmark", **by_name(rows), claims=claims, from_paper={}, chosen=chosen)
    return Outcome([table], {"spe10-3d": picture})


def _with_multipliers(context: Context, model: Reservoir) -> Varying:
    layers, (kx, ky, kz) = len(model.kx), model.permeabilities
    groups = np.searchsorted(GROUP_STARTS, (np.arange(layers) + 0.5) * reservoir.ALL_LAYERS / layers) - 1
    multipliers, vertical = fd.Constant(np.ones(len(GROUP_STARTS))), fd.Constant(1.0)
    members = [cellwise(model.mesh, (groups == group)[:, None, None] * 1.0) for group in range(len(GROUP_STARTS))]
    factor = sum(multipliers[group] * member for group, member in enumerate(members))
    load = fd.Cofunction(model.space.dual())
    load.dat.data_wo[:] = model.patterns(context.random(Purpose.TRAINING, 1), 1)[:, 0]
    constants = {"layers": multipliers, "vertical": vertical}
    ranges = {name: sr.Range(constant, 1 / SPREAD, SPREAD, log=True) for name, constant in constants.items()}
    return Varying(model.flow(factor * kx, factor * ky, factor * vertical * kz), load, model.bc, ranges)


def _held_out(context: Context, model: Reservoir) -> NDArray:
    return model.patterns(context.random(Purpose.AUDIT), HELD_OUT)


def _each(queries: Queries) -> list[Queries]:
    return [dict(zip(queries, values, strict=True)) for values in zip(*queries.values(), strict=True)]


def _truth(context: Context, model: Reservoir, forms: Varying | None = None, queries: Queries | None = None) -> Truth:
    """Its factor is gone before srfire makes its own."""
    fd.assemble(model.form, bcs=model.bc)  # compiles
    matrix, assembling = timed(context, lambda: fd.assemble(model.form, bcs=model.bc).petscmat)
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("cholmod" if matrix.comm.size == 1 else "mumps")
    factorizing = timed(context, ksp.setUp)[1]

    def solve(values: NDArray) -> NDArray:
        solution, load = matrix.createVecs()
        load.array[:] = values
        ksp.solve(load, solution)
        require(ksp.is_converged, "the reference solve converges")
        return solution.array_r.copy()

    loads = _held_out(context, model)
    for_patterns, solving = timed(context, lambda: np.column_stack(list(map(solve, loads.T))))
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-8)
    for_queries = []
    for values in _each(queries or {}):
        assert forms is not None
        with forms.at(values):
            ksp.setOperators(fd.assemble(forms.a, bcs=forms.bc).petscmat, matrix)
        for_queries.append(solve(forms.L.dat.data_ro))
    ksp.destroy()
    return Truth(for_patterns, for_queries, factorizing, assembling + factorizing + solving / HELD_OUT)


@contextmanager
def _alone() -> Iterator[None]:
    """Two factors would not fit, and PETSc frees one only when told to on all ranks."""
    resident_megabytes()
    yield
    gc.collect()
    PETSc.garbage_cleanup()


def _for_patterns(context: Context, model: Reservoir, truth: Truth, **options: Any) -> Finding:
    with _alone():
        loads = model.patterns(context.random(Purpose.TRAINING), 12 if context.quick else PATTERNS)
        problem, building = timed(context, lambda: model.problem(**options))
        result, refining = timed(context, partial(sr.refine, problem, loads, TOL, seed=context.seed))
        megabytes, answers = highest_megabytes(), result.space.solve_many(_held_out(context, model))
        finding = Finding(
            unknowns=model.space.dim(),
            solver=problem.solver_choice,
            status=str(result.status),
            dim=result.space.dim,
            solves=result.solves,
            seconds=building + refining,
            megabytes=megabytes,
            bounds=answers.errors,
            errors=_errors(model.form, truth.for_patterns, answers.array),
            covered=answers.covered,
            answer=answers.array[:, 0].copy(),
        )
        del problem, result, loads
    return finding


def _for_multipliers(context: Context, forms: Varying, queries: Queries, truth: Truth) -> Finding:
    with _alone():
        result, seconds = timed(context, lambda: sr.reduce(forms.problem(), TOL, seed=context.seed))
        megabytes, answers, errors = highest_megabytes(), result.model.solve_many(queries), []
        for values, exact, answer in zip(_each(queries), truth.for_queries, answers, strict=True):
            with forms.at(values):
                errors.append(_errors(forms.a, exact[:, None], answer.u.dat.data_ro[:, None])[0])
        finding = Finding(
            unknowns=forms.space.dim(),
            solver="",
            status=str(result.status),
            dim=result.model.dim,
            solves=result.solves,
            seconds=seconds,
            megabytes=megabytes,
            bounds=answers.errors,
            errors=np.array(errors),
            covered=answers.covered,
            answer=answers[0].u.dat.data_ro.copy(),
        )
        del result, answers, answer
    return finding


def _errors(form: Any, exact: NDArray, answers: NDArray) -> NDArray:
    function = fd.Function(form.arguments()[0].function_space())
    energy = fd.action(fd.action(form, function), function)

    def norm(values: NDArray) -> float:
        function.dat.data_wo[:] = values
        return np.sqrt(fd.assemble(energy))

    return np.array([norm(full - answer) / norm(full) for full, answer in zip(exact.T, answers.T, strict=True)])


def _row(name: str, finding: Finding, truth: Truth) -> dict[str, Cell]:
    return {
        "case": name,
        "unknowns": finding.unknowns,
        "status": finding.status,
        "dimension": finding.dim,
        "solves": finding.solves,
        "time (s)": finding.seconds,
        "a factorization (s)": truth.factorizing,
        "a direct solve (s)": truth.direct_solve,
        "peak MiB": finding.megabytes,
        "held out and covered": f"{finding.covered.sum()}/{len(finding.covered)}",
        "largest bound": float(finding.bounds.max()),
        "largest true error": float(finding.errors.max()),
        "median effectivity": float(np.median(finding.bounds / finding.errors)),
    }


def _draw(kx: NDArray, pressure: NDArray, sides: NDArray) -> Figure:
    """A layer of each formation and a section along y, of the field and of an answer."""
    figure = Figure(figsize=(10, 7.4))
    layers, column = [len(kx) * share // reservoir.ALL_LAYERS for share in (19, 69)], kx.shape[2] // 2
    logs = np.log10(kx)
    halves = [
        (logs, {"vmin": logs.min(), "vmax": logs.max()}, f"{figures.LOG_PERMEABILITY} (mD)"),
        (pressure, plots.symmetric(pressure), "the reduced pressure for a held-out pattern"),
    ]
    for half, (values, colours, label) in zip(figure.subfigures(1, 2, squeeze=False)[0], halves, strict=True):
        axes = half.subplot_mosaic([["upper", "lower"], ["section", "section"]], height_ratios=[2.6, 1])
        for name, layer in zip(("upper", "lower"), layers, strict=True):
            plots.show_field(axes[name], values[layer], sides[:2], f"layer {layer + 1}", **colours)
        title = "along y at the middle of x, with the depth stretched"
        image = plots.show_field(axes["section"], values[::-1, :, column], sides[1:], title, aspect="auto", **colours)
        half.colorbar(image, ax=list(axes.values()), label=label, location="bottom", shrink=0.8)
    return figure
