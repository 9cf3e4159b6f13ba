"""The names of the top level, apart from its packages. Importing them imports Firedrake."""

# ruff: noqa: F401

import firedrake  # It must be first to initialize PETSc.

from .certify import Guarantee
from .fem.complex_forms import complex_form, complex_space
from .fem.point_loads import point_loads
from .fem.prolongation import prolongation
from .linalg.solvers import SolverError
from .loading import load
from .nonlinear import minimize
from .parametric import (
    FullSolutions,
    ParametricEvolution,
    ParametricEvolutionModel,
    ParametricModel,
    ParametricProblem,
    Range,
    Reduction,
    reduce,
)
from .permeability import read_permeability
from .problem import Problem
from .reduced.solution import Batch, Solution
from .reduced.space import Space
from .reduced.transfer import Decision, Transfer, safe_transfer
from .refinement.bordered import BorderedSpace, Enrichment
from .refinement.policies import Bulk, Greedy
from .refinement.refine import enrich, refine
from .refinement.result import Result, Status
from .refinement.single_step import discover, forecast
from .spectrum.enclosure import enclose_eigenvalue
from .systems.balanced import BalancedVCycle
from .systems.ensemble import make_ensemble
