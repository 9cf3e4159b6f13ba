"""The ideal multiscale space, a baseline for local families."""

import firedrake as fd

from ..fem.unknowns import Field
from ..problem import Problem
from ..systems.building import norm_system
from .adaptive import AdaptiveMesh


def ideal_multiscale(problem: Problem, mesh: fd.MeshGeometry) -> list[Field]:
    """The responses B^-1 H phi to the hats phi of a coarse mesh, with H the mass matrix, at one full solve each.

    For a coercive form they span the functions of least energy for given L2 moments against those hats. That is the
    space which localized orthogonal decomposition approximates, and a baseline for any local family.

    Args:
        problem: one on a function space, with the operator B.
        mesh: a coarse one of simplices, which covers the problem's.

    Returns:
        A Function for each hat that vanishes on the Dirichlet boundary.

    Raises:
        ValueError: if the mesh is not such, or has too many hats for a dense basis.
    """
    loads = norm_system(problem.system, None).apply(AdaptiveMesh(mesh).functions(problem))
    return list(map(problem.unknowns.wrap, problem.geometry.respond(loads, accuracy=0).T))
