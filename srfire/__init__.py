"""Schur-Riesz refinement on Firedrake: small certified spaces that solve many loads fast."""

import firedrake  # noqa: F401  It must be first to initialize PETSc.

from . import candidates, certify, dpg, dynamics, flows, geometry
from .balanced import BalancedVCycle
from .bordered import BorderedSpace
from .certify import Guarantee
from .certify.spectrum.enclosure import enclose_eigenvalue
from .complex_forms import complex_form, complex_space
from .ensemble import make_ensemble
from .frozen import discover, forecast
from .linalg.solvers import SolverError
from .nonlinear import minimize
from .permeability import read_permeability
from .points import point_loads
from .policies import Bulk, Greedy
from .problem import Problem
from .prolongation import prolongation
from .refine import enrich, refine
from .result import Result, Status
from .solution import Batch, Solution
from .space import Space, load
from .transfer import Decision, Transfer, safe_transfer

__all__ = [
    "BalancedVCycle",
    "Batch",
    "BorderedSpace",
    "Bulk",
    "Decision",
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
