"""Darcy velocities that conserve mass in every cell."""

from collections.abc import Mapping
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl

from ..fem.conditions import boundary_markers
from ..fem.forms import Expression
from ..fem.values import on_nodes
from ..linalg.parallel import anywhere
from .transport import coefficient

# Refinement makes the balance hold to rounding in the slow cells too.
_SOLVER = {
    "mat_type": "aij",
    "ksp_type": "richardson",
    "ksp_max_it": 3,
    "ksp_convergence_test": "skip",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}


class Flow(NamedTuple):
    """A Darcy flow. Made by `darcy_flow`.

    Attributes:
        velocity: in the lowest Raviart-Thomas space, and without divergence up to rounding.
        pressure: constant on each cell.
    """

    velocity: fd.Function
    pressure: fd.Function


def darcy_flow(permeability: Expression, pressures: Mapping[int, Expression | float]) -> Flow:
    """Solve beta = -K grad p with div beta = 0, for a velocity that conserves mass in every cell.

    On quadrilaterals the mass matrix is lumped. For rectangles and a diagonal K that is the two-point scheme, whose
    fluxes never circulate.

    Args:
        permeability: K, as a scalar or matrix Function, or an expression on one mesh.
        pressures: the value of p on each of some boundary markers. Nothing flows through the other markers.

    Returns:
        The velocity, which `Transport` takes, and the pressure.

    Raises:
        TypeError: if K is not on exactly one mesh, or a pressure is no number or expression.
        ValueError: if K has another shape, or is not finite and positive in every cell; or if `pressures` is empty, or
            names a marker that the mesh lacks.
    """
    meshes = list(ufl.domain.extract_domains(permeability)) if isinstance(permeability, ufl.classes.Expr) else []
    if len(meshes) != 1:
        raise TypeError("the permeability must be a Function, or an expression on one mesh")
    mesh = meshes[0]
    _require_positive(mesh, permeability)
    markers = boundary_markers(mesh)
    if not pressures or not set(pressures) <= markers:
        raise ValueError(f"pressures must be given on some of the markers {sorted(markers)}, got {list(pressures)}")
    lumped = not mesh.ufl_cell().is_simplex
    fluxes, cells = fd.FunctionSpace(mesh, "RTCF" if lumped else "RT", 1), fd.FunctionSpace(mesh, "DG", 0)
    space = fluxes * cells
    (flux, pressure), (tau, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    form = fd.inner(fd.inv(permeability) * flux, tau) * (fd.dx(scheme="KMV", degree=1) if lumped else fd.dx)
    form -= (fd.inner(pressure, fd.div(tau)) + fd.inner(fd.div(flux), q)) * fd.dx
    normal = fd.FacetNormal(mesh)
    load = -sum(fd.inner(coefficient(p, "a pressure") * normal, tau) * fd.ds(m) for m, p in pressures.items())
    walls = [fd.DirichletBC(space.sub(0), 0, marker) for marker in sorted(markers - set(pressures))]
    solution = fd.Function(space)
    fd.solve(form == load, solution, bcs=walls, solver_parameters=_SOLVER, options_prefix="srfire_darcy_")
    velocity, pressure = solution.subfunctions
    return Flow(fd.Function(fluxes, name="velocity").assign(velocity), fd.Function(cells).assign(pressure))


def _require_positive(mesh: fd.MeshGeometry, permeability: Expression) -> None:
    size = mesh.geometric_dimension
    if permeability.ufl_shape not in ((), (size, size)):
        raise ValueError(f"the permeability must be a scalar or a square matrix, not of shape {permeability.ufl_shape}")
    matrix = permeability if permeability.ufl_shape else permeability * ufl.Identity(size)
    values = on_nodes(fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0)).interpolate(matrix)).real
    if anywhere(mesh.comm, not np.isfinite(values).all() or np.any(np.linalg.eigvalsh(values) <= 0)):
        raise ValueError("the permeability must be finite and positive in every cell")
