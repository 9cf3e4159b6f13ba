"""Block solves, against Firedrake's own solver on one load at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import at_least, at_most
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table, by_name, require
from ..harness.timing import median_seconds, timed
from ..models import reservoir
from ..models.reference import positions

COLUMNS, RIVAL_COLUMNS, SOURCES, REPEATS, RTOL = 32, 3, 24, 3, 1e-10
MULTIGRID = {
    "mat_type": "matfree",
    "pc_type": "mg",
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "python",
    "mg_coarse_pc_python_type": "firedrake.AssembledPC",
    "mg_coarse_assembled_pc_type": "lu",
}
GAMG = {"mat_type": "aij", "ksp_type": "cg", "pc_type": "gamg"}


class Case(NamedTuple):
    """`rival` has Firedrake's parameters, of which srfire gets only the `pc_type`."""

    name: str
    form: Any
    bc: fd.DirichletBC
    loads: NDArray
    rival: dict[str, Any]
    target: float | None
    geometry: sr.geometry.Geometry | None = None


def run(context: Context) -> Outcome:
    rows, claims = [], []
    nested = (
        [(2, 8, 6, 0.0, 2.5)] if context.quick else [(3, 6, 3, 0.0, 4.0), (2, 16, 5, 0.0, 2.5), (2, 16, 5, 20.0, None)]
    )
    for dimension, cells, levels, wind, target in nested:
        row, claim = _compare(context, _nested(context, dimension, cells, 1 if context.quick else levels, wind, target))
        rows.append(row)
        claims += claim

    model = reservoir.Reservoir(context, reservoir.TOP_LAYERS)
    loads = model.patterns(context.random(Purpose.TRAINING), COLUMNS)
    row, claim = _compare(context, Case("SPE10, 24 layers, CG with GAMG", model.form, model.bc, loads, GAMG, 4.0))
    refinement, share = _refine_with_defaults(context, model, loads[:, :SOURCES], row["Firedrake (s a load)"])
    claims += [
        *claim,
        at_most(f"Problem and refine for {SOURCES} sources, over Firedrake's solves of them", share, 0.2),
    ]

    chosen = reservoir.CHOSEN | {
        "nested meshes": "simplices, a smooth cellwise coefficient of contrast 7, and Gaussian loads in random places",
        "accuracy": f"both stop at a preconditioned residual of {RTOL:g}. The residuals shown are the largest relative "
        "ones of the loads that both solve",
        "Firedrake": "a reused LinearVariationalSolver. Its multigrid is matrix-free, with Chebyshev and Jacobi",
        "times": f"medians of {REPEATS}, after set-up, for {COLUMNS} loads in solve_many and for {RIVAL_COLUMNS} "
        "of them in Firedrake. Problem is a single run, with the set-up and the checks of the form",
        "with the defaults": refinement,
    }
    return Outcome(
        [Table("bench-block-solve", "benchmark", **by_name([*rows, row]), claims=claims, from_paper={}, chosen=chosen)]
    )


def _nested(context: Context, dimension: int, cells: int, levels: int, wind: float, target: float | None) -> Case:
    base = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*[cells] * dimension, comm=context.comm)
    mesh = fd.MeshHierarchy(base, levels)[-1]
    space, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    coefficient = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.exp(fd.sin(9 * x[0] * x[1])))
    form, bc = coefficient * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, fd.DirichletBC(space, 0, "on_boundary")
    nodes, places = positions(space), context.random(Purpose.TRAINING).uniform(0.1, 0.9, (COLUMNS, dimension))
    loads = np.array([np.exp(-np.sum((nodes - place) ** 2, axis=1) / 0.005) for place in places]).T
    loads[bc.nodes[bc.nodes < len(loads)]] = 0
    if wind:
        name, rival = f"P1 convection and diffusion in {dimension}D, multigrid GMRES", MULTIGRID | {"ksp_type": "gmres"}
        return Case(name, form + wind * u.dx(0) * v * fd.dx, bc, loads, rival, target, sr.geometry.RawResidual())
    rival = MULTIGRID | {"ksp_type": "cg", "mg_levels_esteig_ksp_type": "cg"}
    return Case(f"P1 diffusion in {dimension}D, multigrid CG", form, bc, loads, rival, target)


def _compare(context: Context, case: Case) -> tuple[dict[str, Any], list[Claim]]:
    def set_up() -> sr.Problem:
        parameters = {"pc_type": case.rival["pc_type"], "ksp_rtol": RTOL}
        return sr.Problem(case.form, case.bc, geometry=case.geometry, solver_parameters=parameters)

    set_up()  # compiles
    problem, building = timed(context, set_up)
    rival, their_iterations = _rival(case)
    before = problem.system.iterations
    ours = np.column_stack([_values(u) for u in problem.solve_many(case.loads)[:RIVAL_COLUMNS]])
    iterations, theirs = (problem.system.iterations - before) / COLUMNS, rival()

    def lengths(block: NDArray) -> NDArray:
        return np.sqrt(context.comm.allreduce(np.sum(block**2, axis=0)))

    def residual(solutions: NDArray) -> float:
        loads = case.loads[:, :RIVAL_COLUMNS]
        return float(np.max(lengths(loads - problem.operator.apply(solutions)) / lengths(loads)))

    require(np.all(lengths(ours - theirs) <= 1e-6 * lengths(theirs)), f"{case.name}: both solvers agree")
    jobs = {"theirs": rival, "ours": lambda: problem.solve_many(case.loads)}
    seconds = median_seconds(context, jobs, 1 if context.quick else REPEATS, case.name)
    their_time, our_time = seconds["theirs"] / RIVAL_COLUMNS, seconds["ours"] / COLUMNS
    row: dict[str, Cell] = {
        "problem": case.name,
        "unknowns": problem.operator.size,
        "Firedrake (s a load)": their_time,
        "its iterations": their_iterations(),
        "its residual": residual(theirs),
        "srfire (s a load)": our_time,
        "iterations": iterations,
        "residual": residual(ours),
        "Problem (s)": building,
        "throughput ratio": their_time / our_time,
    }
    claim = f"{case.name}: throughput over Firedrake"
    return row, [at_least(claim, their_time / our_time, case.target)] if case.target else []


def _values(function: fd.Function) -> NDArray:
    return function.dat.data_ro


def _rival(case: Case) -> tuple[Callable[[], NDArray], Callable[[], int]]:
    """Firedrake's solves of the first few loads, and the iterations of the last."""
    space = case.bc.function_space()
    load, solution = fd.Cofunction(space.dual()), fd.Function(space)
    problem = fd.LinearVariationalProblem(case.form, load, solution, case.bc, constant_jacobian=True)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=case.rival | {"ksp_rtol": RTOL})

    def solve_one(values: NDArray) -> NDArray:
        load.dat.data_wo[:] = values
        solution.zero()
        solver.solve()
        return solution.dat.data_ro.copy()

    return lambda: np.column_stack(
        list(map(solve_one, case.loads.T[:RIVAL_COLUMNS]))
    ), solver.snes.ksp.getIterationNumber


def _refine_with_defaults(
    context: Context, model: reservoir.Reservoir, loads: NDArray, each: float
) -> tuple[str, float]:
    """What happened in words, and its time over that of solving for `each` load by Firedrake."""
    small = reservoir.Reservoir(replace(context, quick=True), reservoir.TOP_LAYERS)
    sr.refine(small.problem(), small.patterns(context.random(Purpose.TRAINING), SOURCES))  # compiles
    problem, building = timed(context, model.problem)
    result, refining = timed(context, lambda: sr.refine(problem, loads, seed=context.seed))
    require(result.status == "converged", "operator responses reach any tolerance")
    words = f"Problem took {building:.1f} s and chose {problem.solver_choice}. refine took {refining:.1f} s"
    return words, (building + refining) / (SOURCES * each)
