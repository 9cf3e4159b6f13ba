"""Choose and build a problem's solver from Firedrake's `solver_parameters`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from petsctools import OptionsManager

from ..fem.constraints import Nullspace
from ..fem.multigrid import multigrid_for
from ..fem.values import set_values, values_of
from ..linalg.blocks import Block
from ..linalg.definite import require_positive_curvature
from ..linalg.operators import MatrixOperator, Operator
from ..linalg.solvers import (
    KrylovSolver,
    Options,
    Solver,
    SolverError,
    check_convergence,
    cholesky,
    lu,
    pinned,
    shows_definiteness,
)

# Unknowns up to which the default is a factorization, by the mesh's dimension: a few gigabytes of factors.
DIRECT_LIMIT = {1: np.inf, 2: 3_000_000, 3: 300_000}

_FACTORIZATIONS = ("cholesky", "lu")
# Options that leave a factorization's solves exact up to rounding. Others may compress, shift or not pivot.
_EXACT_PACKAGES = ("cholmod", "mumps", "umfpack")
_HARMLESS = ("ksp_", "mat_type", "pc_type", "pc_factor_mat_solver_type", "pc_factor_mat_ordering", "mat_mumps_icntl_14")
_NEED_THE_FORM = ("mg", "python", "fieldsplit", "composite", "ksp")
NEED_NO_ENTRIES = ("none", "jacobi")
_MATRIX_FREE_MULTIGRID = {
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "python",
    "mg_coarse_pc_python_type": "firedrake.AssembledPC",
    "mg_coarse_assembled_pc_type": "lu",
    "mg_coarse_assembled_pc_factor_mat_solver_type": "mumps",
    "mg_coarse_assembled_mat_mumps_icntl_24": 1,
}


@dataclass(frozen=True)
class FormSystem:
    """What Firedrake needs to build a preconditioner from the form itself."""

    form: ufl.Form
    bcs: Sequence[fd.DirichletBC]
    nullspace: Nullspace
    compiler_parameters: Options | None


@dataclass(frozen=True)
class SolverOptions:
    """A user's parameters, flattened, and overridden by the command line. The `ensemble`'s members share solves."""

    parameters: dict[str, Any]
    prefix: str
    ensemble: fd.Ensemble | None = None

    @classmethod
    def read(
        cls, solver_parameters: Options | None, options_prefix: str | None, ensemble: fd.Ensemble | None = None
    ) -> "SolverOptions":
        if not isinstance(ensemble, fd.Ensemble | None):
            raise TypeError(f"ensemble must be a firedrake.Ensemble, got {type(ensemble).__name__}")
        if not isinstance(solver_parameters, Mapping | None):
            raise TypeError(f"solver_parameters must be a dict, got {type(solver_parameters).__name__}")
        options = OptionsManager(dict(solver_parameters or {}), "srfire_" if options_prefix is None else options_prefix)
        return cls(dict(options.parameters), options.options_prefix, ensemble)

    def part(self, *, krylov: bool) -> dict[str, Any]:
        """The iteration's own parameters, or all the others."""
        return {key: value for key, value in self.parameters.items() if key.startswith("ksp_") == krylov}

    @property
    def keep_factors_exact(self) -> bool:
        return (
            self.parameters.get("ksp_type", "preonly") == "preonly"
            and self.parameters.get("pc_factor_mat_solver_type", "mumps") in _EXACT_PACKAGES
            and all(key.startswith(_HARMLESS) for key in self.parameters)
        )


def build_solver(
    operator: Operator, nullspace: Block, options: SolverOptions, system: FormSystem | None, *, definite: bool
) -> Solver:
    """If the operator should be `definite`, this refuses one that it finds not to be."""
    preconditioner = _preconditioner(operator, options.parameters, system, definite)
    parameters = {"pc_type": preconditioner} | options.parameters
    if preconditioner in _FACTORIZATIONS:
        matrix = pinned(operator.assembled(), nullspace)
        if definite and not shows_definiteness(matrix):
            require_positive_curvature(operator, nullspace)
        if definite and preconditioner == "cholesky" and "pc_factor_mat_solver_type" not in parameters:
            return cholesky(matrix, parameters, options.prefix)
        if definite:
            cholesky(matrix)  # another factorization may succeed on an indefinite matrix
        return lu(matrix, parameters, options.prefix)

    parameters = {"ksp_type": "cg" if definite else "gmres", "ksp_rtol": 1e-10} | parameters
    if definite and parameters["ksp_type"] != "cg":
        require_positive_curvature(operator, nullspace)
    elif definite:  # CG lowers the energy at each step, while at high contrast its residual may rise by that contrast
        parameters = {"ksp_divtol": 1e30} | parameters
    if system is not None and preconditioner in _NEED_THE_FORM:
        mat_type = "aij" if isinstance(operator, MatrixOperator) else "matfree"
        if preconditioner == "mg" and mat_type == "matfree":
            own_coarse_solver = any(key.startswith("mg_coarse") for key in parameters)
            defaults = {"mg_levels_pc_type": "jacobi"} if own_coarse_solver else _MATRIX_FREE_MULTIGRID
            # GMRES would keep its whole basis on every level, just to estimate the smoother's spectrum.
            parameters = defaults | ({"mg_levels_esteig_ksp_type": "cg"} if definite else {}) | parameters
        return _FormSolver(system, {"mat_type": mat_type} | parameters, options.prefix)
    matrix = operator.mat if preconditioner in NEED_NO_ENTRIES else pinned(operator.assembled(), nullspace)
    return KrylovSolver(matrix, parameters, options.prefix)


def is_direct(operator: Operator, options: SolverOptions, system: FormSystem | None, *, definite: bool) -> bool:
    return _preconditioner(operator, options.parameters, system, definite) in _FACTORIZATIONS


def _preconditioner(operator: Operator, parameters: Options, system: FormSystem | None, definite: bool) -> str:
    if "pc_type" in parameters:
        return parameters["pc_type"]
    if parameters.get("ksp_type", "preonly") != "preonly" or parameters.get("mat_type") == "matfree":
        return "jacobi"
    if not definite:
        return "lu"  # no iteration is a safe default
    mesh = system.form.ufl_domains()[0] if system else None
    if "ksp_type" in parameters or operator.size <= DIRECT_LIMIT[mesh.topological_dimension if mesh else 2]:
        return "cholesky"
    return multigrid_for(mesh)


class _FormSolver:
    """Firedrake's own solver, for geometric multigrid, field splits and Python preconditioners."""

    def __init__(self, system: FormSystem, parameters: Options, prefix: str) -> None:
        self._arguments, self.iterations = (system, parameters, prefix), 0
        space = system.form.arguments()[0].function_space()
        self._load, self._solution = fd.Cofunction(space.dual()), fd.Function(space)
        problem = fd.LinearVariationalProblem(
            system.form,
            self._load,
            self._solution,
            bcs=[fd.homogenize(bc) for bc in system.bcs],
            form_compiler_parameters=system.compiler_parameters,
            constant_jacobian=True,
        )
        self._solver = fd.LinearVariationalSolver(
            problem, solver_parameters=dict(parameters), options_prefix=prefix, nullspace=system.nullspace
        )
        self.ksp = self._solver.snes.ksp

    @cached_property
    def _adjoint(self) -> "_FormSolver":
        system, parameters, prefix = self._arguments
        return _FormSolver(replace(system, form=fd.adjoint(system.form)), parameters, prefix)

    def solve(self, loads: Block, out: Block | None = None, *, adjoint: bool = False) -> Block:
        if adjoint:
            return self._adjoint.solve(loads, out)
        solutions = np.empty_like(loads) if out is None else out
        for column in range(loads.shape[1]):
            set_values(self._load, loads[:, column])
            self._solution.zero()
            try:
                self._solver.solve()
            except (fd.ConvergenceError, PETSc.Error) as error:
                check_convergence(self.ksp)
                raise SolverError(f"the solver failed: {error}") from error
            self.iterations += self.ksp.getIterationNumber()
            solutions[:, column] = values_of(self._solution)
        return solutions
