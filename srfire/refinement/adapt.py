"""Refine a problem's own mesh until it resolves the loads well enough for a tolerance against the PDE."""

from dataclasses import dataclass
from itertools import compress

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from ..candidates.shared.stage import doerfler
from ..certify.majorant import Majorant, Resolution
from ..fem.meshes.nesting import carry, refine_cells
from ..fem.meshes.simplices import cell_count, corners
from ..linalg.operators import MatrixOperator
from ..linalg.parallel import anywhere, global_max
from ..problem import LoadFamily, Problem
from ..support.arguments import probabilities
from .result import Level

MAX_CELLS = 100_000
_MESH_SHARE = 0.8  # of the tolerance. The errors add in squares, so this leaves 0.6 of it to the space.
_SMALLEST_CELL = 1e-8  # relative to its coordinates, below which its geometry has lost half its digits


@dataclass(frozen=True)
class Adaptation:
    """The majorant on the last mesh, the loads there and what it says of them, and an account of each mesh."""

    majorant: Majorant
    loads: LoadFamily
    resolution: Resolution
    levels: list[Level]


@PETSc.Log.EventDecorator("srfire.adapt")
def adapt(
    problem: Problem, forms: list[ufl.Form], weights: ArrayLike | None, tol: float, marking: float, max_cells: int
) -> Adaptation:
    """Solve, estimate, mark and refine. It stops short at `max_cells`, or where a cell cannot be split further."""
    law, levels = probabilities(weights, len(forms)), []
    loads = list(compress(forms, law))
    while True:
        majorant, mesh = Majorant(problem), problem.function_space.mesh()
        resolution = majorant.resolve(loads, _MESH_SHARE * tol)
        levels.append(Level(cell_count(mesh), problem.operator.size, float(resolution.total(0.0).max())))
        finer = _finer_mesh(mesh, resolution.indicators, marking, max_cells)
        if finer is None:
            return Adaptation(majorant, LoadFamily(resolution.loads, law[law > 0]), resolution, levels)
        problem = _on_mesh(problem, finer)
        del majorant, resolution  # before the larger ones are built


def _finer_mesh(mesh: fd.MeshGeometry, indicators: NDArray, marking: float, max_cells: int) -> fd.MeshGeometry | None:
    if cell_count(mesh) >= max_cells or not anywhere(mesh.comm, indicators.any()):
        return None
    marked = doerfler(mesh.comm, indicators, marking)
    cells, reach = corners(mesh)[marked], global_max(mesh.comm, np.abs(corners(mesh)))
    if anywhere(mesh.comm, np.any(np.ptp(cells, axis=1).max(axis=1) < _SMALLEST_CELL * reach)):
        return None
    finer = refine_cells(mesh, marked)
    return finer if cell_count(finer) <= max_cells else None


def _on_mesh(problem: Problem, mesh: fd.MeshGeometry) -> Problem:
    """The same PDE, with the same solver settings."""
    system, forms = problem.system, problem.system.forms
    assert forms is not None, "the majorant refuses a matrix"
    form = carry(forms.form, mesh)
    space = form.arguments()[0].function_space()
    data = fd.Function(space).interpolate(carry(problem.unknowns.wrap(problem.lift), mesh))
    nullspace = None
    if problem.constraints.nullspace.shape[1]:
        kernel = [carry(problem.unknowns.wrap(column), mesh) for column in problem.constraints.nullspace.T]
        nullspace = fd.VectorSpaceBasis([fd.Function(space).interpolate(f) for f in kernel], comm=problem.comm)
        nullspace.orthonormalize()
    return Problem(
        form,
        [fd.DirichletBC(space, data, bc.sub_domain) for bc in forms.bcs],
        cache=system.cache.folder if system.cache else None,
        solver_parameters=system.options.parameters,
        options_prefix=system.options.prefix,
        nullspace=nullspace,
        mat_type="aij" if isinstance(system.stored, MatrixOperator) else None,
        form_compiler_parameters=forms.compiler_parameters,
    )
