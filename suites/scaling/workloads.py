"""The three matrix-free parts, each on a problem of any size."""

import itertools
import math
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.spatial
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr
from srfire.dpg.residual import broken_system

from ..harness.context import require
from ..models.grids import cellwise
from .cases import COMPLEMENT, RIESZ, ROUGH, SELECTION, Case
from .meter import Meter

LOADS, WELL_WIDTH, LOG_CONTRAST, RTOL = 2, 0.05, 4.0, 1e-6
ROUGH_LOADS, ROUGH_CONTRAST, ROUGH_BLOCKS = 8, 1e4, 50  # the loads fill a block product
POTENTIAL, RIESZ_SOLVES, COURANT = 8.0, 8, 1.0
_COARSEST = 10  # cells a side, at least


class Found(NamedTuple):
    unknowns: int
    pool: int
    result: list[float]


def selection(case: Case, comm: MPI.Intracomm, seed: int, meter: Meter) -> Found:
    """Darcy flow with a smooth permeability, on an extruded mesh."""
    space, bcs = _nested_space(case, comm)
    x, random = fd.SpatialCoordinate(space.mesh()), np.random.default_rng(seed)
    waves = math.prod(fd.sin(fd.Constant(k) * t + 1) for k, t in zip(random.uniform(6, 10, len(x)), x, strict=True))
    permeability = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0)).interpolate(fd.exp(LOG_CONTRAST / 2 * waves))
    return _select(case, permeability, bcs, random.uniform(0.2, 0.8, (LOADS, len(x))), seed, meter)


def rough_selection(case: Case, comm: MPI.Intracomm, seed: int, meter: Meter) -> Found:
    """Darcy flow with independent permeabilities on blocks that the unstructured triangles do not follow."""
    random = np.random.default_rng(seed)
    logs, places = random.normal(size=(ROUGH_BLOCKS, ROUGH_BLOCKS)), random.uniform(0.2, 0.8, (ROUGH_LOADS, 2))
    mesh = _unstructured_mesh(case, comm, random)
    bc = fd.DirichletBC(fd.FunctionSpace(mesh, "CG", 1), 0, "on_boundary")
    return _select(case, cellwise(mesh, ROUGH_CONTRAST ** (logs / np.ptp(logs))), [bc], places, seed, meter)


def _select(
    case: Case, permeability: fd.Function, bcs: list[fd.DirichletBC], places: NDArray, seed: int, meter: Meter
) -> Found:
    """Hats are chosen for wells in these places, and the space is certified."""
    space = bcs[0].function_space()
    u, v, x = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    offsets = [x - fd.Constant(place) for place in places]
    wells = [fd.exp(-fd.inner(d, d) / (2 * WELL_WIDTH**2)) * v * fd.dx(degree=2) for d in offsets]
    meter.lap("mesh")

    form = permeability * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx(degree=2)
    problem = sr.Problem(form, bcs, mat_type=case.operator, solver_parameters={"pc_type": "mg", "ksp_rtol": RTOL})
    meter.iterations = lambda: problem.system.iterations
    loads = problem.read_loads(wells)
    meter.lap("set-up")

    level = next(level for level in itertools.count(1) if (2**level - 1) ** len(x) >= case.pool)

    class Pool(sr.candidates.Hats):
        def bind(self, problem: sr.Problem) -> Any:
            meter.lap("responses")
            source = super().bind(problem)
            meter.lap("pool")
            return source

    options: dict[str, Any] = {"guarantee": case.guarantee, "progress": lambda dim: meter.lap("cycle")}
    result = sr.refine(problem, loads, 1e-3, case.budget, [Pool(level)], seed=seed, **options)
    meter.lap("certificate")
    return Found(space.dim(), (2**level - 1) ** len(x), [result.error, result.space.dim])


def complement(case: Case, comm: MPI.Intracomm, seed: int, meter: Meter) -> Found:
    """A Schroedinger operator. Its potential is not negative, so the Laplacian's second eigenvalue is a lower bound."""
    space, bcs = _nested_space(case, comm)
    u, v, x = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    tilt = fd.Constant(np.random.default_rng(seed).uniform(0.5, 1, len(x)) / len(x))
    dx, lowest = fd.dx(degree=3), len(x) * np.pi**2
    form = (fd.inner(fd.grad(u), fd.grad(v)) + POTENTIAL * fd.inner(tilt, x) * u * v) * dx
    meter.lap("mesh")

    options: dict[str, Any] = {
        "solver_parameters": {"mat_type": case.operator},
        "second_at_least": lowest + 3 * np.pi**2,
    }
    found = sr.enclose_eigenvalue(form, math.prod(fd.sin(np.pi * t) for t in x), u * v * dx, bcs, **options)
    meter.iterations = lambda: found.iterations
    meter.lap("enclosure")
    require(lowest < found.lower <= found.upper, "the eigenvalue lies above the Laplacian's")
    return Found(space.dim(), 0, [found.upper, found.lower])


def riesz(case: Case, comm: MPI.Intracomm, seed: int, meter: Meter) -> Found:
    """One implicit time step of transport, whose normal equations have a condition that the mesh does not change."""
    per_cell = {2: 3, 3: 18}[case.dimension]  # unknowns in a square, and in the six tetrahedra of a cube
    cells = math.ceil((case.unknowns / per_cell) ** (1 / case.dimension))
    if case.dimension == 2:
        mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True, comm=comm)
    else:
        mesh = fd.UnitCubeMesh(cells, cells, cells, comm=comm)
    x, random = fd.SpatialCoordinate(mesh), np.random.default_rng(seed)
    meter.lap("mesh")

    solver = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": RTOL}
    options: dict[str, Any] = {"mat_type": case.operator, "solver_parameters": solver}
    velocity = np.array([1, 0.6, 0.3][: len(x)]) * COURANT / cells
    step = sr.dpg.Transport(mesh, velocity, 1.0, degree=0, trace_degree=0, test_degree=2, **options)
    problem = step.problem
    meter.iterations = lambda: broken_system(problem).normal.iterations
    offset = x - fd.Constant(random.uniform(0.4, 0.6, len(x)))
    load = fd.assemble(fd.exp(-20 * fd.inner(offset, offset)) * fd.TestFunction(problem.test_space) * fd.dx(degree=4))
    meter.lap("set-up")

    solution = problem.solve(load)
    meter.lap("solve")
    residuals = [sr.dpg.residual_norm(problem, load, solution) for _ in range(RIESZ_SOLVES)]
    meter.lap("Riesz solves")
    return Found(problem.function_space.dim(), 0, residuals[:1])


WORKLOADS = {SELECTION: selection, ROUGH: rough_selection, COMPLEMENT: complement, RIESZ: riesz}


def _nested_space(case: Case, comm: MPI.Intracomm) -> tuple[Any, list[fd.DirichletBC]]:
    """Q1 at the top of a hierarchy. Extruded meshes take almost no memory, so what is measured is the method's."""
    cells, levels = _base_and_levels(case, max(_COARSEST, 2 * math.ceil(comm.size ** (1 / (case.dimension - 1)))))
    if case.dimension == 2:
        base = fd.UnitIntervalMesh(cells, comm=comm)
    else:
        base = fd.UnitSquareMesh(cells, cells, quadrilateral=True, comm=comm)
    mesh = fd.ExtrudedMeshHierarchy(fd.MeshHierarchy(base, levels), 1, base_layer=cells)[-1]
    space = fd.FunctionSpace(mesh, "CG", 1)
    return space, [fd.DirichletBC(space, 0, side) for side in ("on_boundary", "bottom", "top")]


def _unstructured_mesh(case: Case, comm: MPI.Intracomm, random: np.random.Generator) -> fd.MeshGeometry:
    """The top of a hierarchy over a Delaunay mesh of shaken grid points. A large one's base resolves the blocks."""
    cells, levels = _base_and_levels(case, min(2 * ROUGH_BLOCKS, math.isqrt(case.unknowns) // 3))
    grid = np.indices((cells + 1, cells + 1)).reshape(2, -1).T
    points = (grid + random.uniform(-0.3, 0.3, grid.shape) * (grid % cells != 0)) / cells
    plex = fd.mesh.plex_from_cell_list(2, scipy.spatial.Delaunay(points).simplices, points, comm)
    return fd.MeshHierarchy(fd.Mesh(plex, comm=comm), levels)[-1]


def _base_and_levels(case: Case, coarsest: int) -> tuple[int, int]:
    """The cells on a side of a hierarchy's base, and the refinements that take it to the case's size."""
    least = math.ceil(case.unknowns ** (1 / case.dimension)) - 1
    levels = max(1, int(math.log2(least / coarsest)))
    return math.ceil(least / 2**levels), levels
