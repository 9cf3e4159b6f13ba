"""What a user says of a problem's solver, in Firedrake's `solver_parameters` and beside them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl
from mpi4py import MPI
from petsctools import OptionsManager

from ..fem.constraints import Nullspace
from ..linalg.solvers import Options
from ..support.arguments import whole_at_least

EXPECTED_SOLVES = 500  # a refinement's responses and probes, and as many fallbacks
FACTORIZATIONS = ("cholesky", "lu")
NEED_NO_ENTRIES = ("none", "jacobi")
# Options that leave a factorization's solves exact up to rounding. Others may compress, shift or not pivot.
_EXACT_PACKAGES = ("cholmod", "mumps", "umfpack")
_HARMLESS = ("ksp_", "mat_type", "pc_type", "pc_factor_mat_solver_type", "pc_factor_mat_ordering", "mat_mumps_icntl_14")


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
    expected_solves: int = EXPECTED_SOLVES

    @classmethod
    def read(
        cls,
        solver_parameters: Options | None,
        options_prefix: str | None,
        ensemble: fd.Ensemble | None = None,
        expected_solves: int = EXPECTED_SOLVES,
    ) -> "SolverOptions":
        if not isinstance(ensemble, fd.Ensemble | None):
            raise TypeError(f"ensemble must be a firedrake.Ensemble, got {type(ensemble).__name__}")
        if not isinstance(solver_parameters, Mapping | None):
            raise TypeError(f"solver_parameters must be a dict, got {type(solver_parameters).__name__}")
        options = OptionsManager(dict(solver_parameters or {}), "srfire_" if options_prefix is None else options_prefix)
        return cls(
            dict(options.parameters),
            options.options_prefix,
            ensemble,
            whole_at_least("expected_solves", expected_solves, 1),
        )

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

    def everyone(self, comm: MPI.Intracomm) -> MPI.Intracomm:
        """The ranks that must decide alike: those of all the ensemble's members, if there is one."""
        return self.ensemble.global_comm if self.ensemble else comm
