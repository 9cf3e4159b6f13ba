"""The ideal multiscale space, a baseline for local families."""

import firedrake as fd

from ..fem.unknowns import Field
from ..problem import Problem
from ..systems.building import norm_system
from .adaptive import AdaptiveMesh


def ideal_multiscale(problem: Problem, mesh: fd.MeshGeometry) -> list[Field]:
    """The responses to the hats of a coarse mesh, at one full solve each.

    They span the functions of least energy for given L2 moments against those hats. That is the space which
    localized orthogonal decomposition approximates, and a baseline for any local family.
    """
    loads = norm_system(problem.system, None).apply(AdaptiveMesh(mesh).functions(problem))
    return list(map(problem.unknowns.wrap, problem.geometry.respond(loads, accuracy=0).T))
