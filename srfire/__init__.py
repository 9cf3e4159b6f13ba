"""Schur-Riesz refinement on Firedrake: small certified spaces that solve many loads fast."""

import firedrake  # noqa: F401  It must be first to initialize PETSc.

from . import candidates, certify, geometry
from .certify import Guarantee
from .linalg.solvers import SolverError
from .online import Batch, Solution
from .permeability import read_permeability
from .points import point_loads
from .policies import Bulk, Greedy
from .problem import Problem
from .refine import enrich, refine
from .result import Result, Status
from .space import Space, load

__all__ = [
    "Batch",
    "Bulk",
    "Greedy",
    "Guarantee",
    "Problem",
    "Result",
    "Solution",
    "SolverError",
    "Space",
    "Status",
    "candidates",
    "certify",
    "enrich",
    "geometry",
    "load",
    "point_loads",
    "read_permeability",
    "refine",
]
