"""Schur-Riesz refinement on Firedrake: small certified spaces that solve many loads fast.

Make a `Problem` of a form, `refine` a space for some of its loads, and let that `Space` solve new ones, each with a
bound on its error. To read the method, start at `refinement/algorithm.py`, and follow it down to `schur/`.
"""

import firedrake  # noqa: F401  It must be first to initialize PETSc.

from . import candidates, certify, dpg, dynamics, flows, geometry
from .certify import Guarantee
from .fem.complex_forms import complex_form, complex_space
from .fem.point_loads import point_loads
from .fem.prolongation import prolongation
from .linalg.solvers import SolverError
from .nonlinear import minimize
from .permeability import read_permeability
from .problem import Problem
from .reduced.solution import Batch, Solution
from .reduced.space import Space, load
from .reduced.transfer import Decision, Transfer, safe_transfer
from .refinement.bordered import BorderedSpace, Enrichment
from .refinement.policies import Bulk, Greedy
from .refinement.refine import enrich, refine
from .refinement.result import Result, Status
from .refinement.single_step import discover, forecast
from .spectrum.enclosure import enclose_eigenvalue
from .systems.balanced import BalancedVCycle
from .systems.ensemble import make_ensemble

__all__ = [
    "BalancedVCycle",
    "Batch",
    "BorderedSpace",
    "Bulk",
    "Decision",
    "Enrichment",
    "Greedy",
    "Guarantee",
    "Problem",
    "Result",
    "Solution",
    "SolverError",
    "Space",
    "Status",
    "Transfer",
    "candidates",
    "certify",
    "complex_form",
    "complex_space",
    "discover",
    "dpg",
    "dynamics",
    "enclose_eigenvalue",
    "enrich",
    "flows",
    "forecast",
    "geometry",
    "load",
    "make_ensemble",
    "minimize",
    "point_loads",
    "prolongation",
    "read_permeability",
    "refine",
    "safe_transfer",
]
