"""Build a problem's solver: a factorization, a block iteration, or else PETSc's or Firedrake's own, by columns."""

from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
from petsc4py import PETSc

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
from .block_solver import block_solver, takes_blocks
from .options import FACTORIZATIONS, NEED_NO_ENTRIES, FormSystem, SolverOptions

_NEED_THE_FORM = ("mg", "python", "fieldsplit", "composite", "ksp")
_MATRIX_FREE_MULTIGRID = {
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "python",
    "mg_coarse_pc_python_type": "firedrake.AssembledPC",
    "mg_coarse_assembled_pc_type": "lu",
    "mg_coarse_assembled_pc_factor_mat_solver_type": "mumps",
    "mg_coarse_assembled_mat_mumps_icntl_24": 1,
}


def build_solver(
    operator: Operator,
    nullspace: Block,
    options: SolverOptions,
    system: FormSystem | None,
    *,
    preconditioner: str,
    definite: bool,
    assembled: PETSc.Mat | None = None,
) -> Solver:
    """If the operator should be `definite`, this refuses one that it finds not to be. It may come `assembled`."""
    parameters = {"pc_type": preconditioner} | options.parameters
    if preconditioner in FACTORIZATIONS:
        matrix = pinned(assembled or operator.assembled(), nullspace)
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
    if takes_blocks(operator, parameters, system, definite=definite):
        return block_solver(operator, nullspace, parameters, options.prefix, system)
    if definite and parameters["ksp_type"] == "cg":
        # CG lowers the energy at each step, while at high contrast its residual may rise by that contrast.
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
