"""A form with its boundary conditions, its geometry and its solver."""

import os
from functools import cached_property

import firedrake as fd
import ufl
from numpy.typing import NDArray

from ..fem.conditions import Conditions
from ..fem.constraints import Nullspace
from ..fem.unknowns import Field, Load, Loads, dense
from ..fem.watch import FormWatch
from ..geometry.base import Geometry, Measure
from ..geometry.broken import BrokenTest
from ..geometry.energy import Energy
from ..geometry.physical import obstacle, physical_measure
from ..linalg.blocks import Block
from ..linalg.parallel import anywhere
from ..linalg.solvers import Options
from ..systems.building import SquareMatrix, form_system, matrix_system
from ..systems.options import EXPECTED_SOLVES, SolverOptions
from ..systems.system import System
from .lift import Lift


class Problem:
    """Find u with a(u, v) = F(v) for all v, for one form `a` and many loads F.

    Construction checks the form and sets up the solver. The form's data must then stay as they are.

    Args:
        a: a bilinear form.
        bcs: Dirichlet conditions, whose data may be inhomogeneous.
        geometry: the norm of residuals, from `srfire.geometry`. Without one the form must be symmetric and coercive,
            and errors are in its energy norm. With one it need only be invertible.
        is_complex: on a real PETSc build, the form is the real form of a complex one: see `complex_form`.
        cache: a folder in which offline solves are kept.
        ensemble: from `make_ensemble`. Each member builds the same problem on `ensemble.comm` and makes the same
            calls, and the members share out each block of solves.
        solver_parameters, options_prefix, nullspace, form_compiler_parameters: as in Firedrake.
        mat_type: "aij" assembles the operator. It is matrix-free otherwise, but for what a direct solver factorizes.
        expected_solves: about how many full solves are to come, by which a large problem's solver is chosen.

    Attributes:
        function_space, test_space: the same, unless the geometry is `BrokenTest`. None for a matrix.
        operator: the form on blocks of vectors, by `apply` and `apply_adjoint`. Its `mat` is a PETSc matrix.

    Raises:
        TypeError, ValueError: for a form that is not bilinear, not finite or singular, or not symmetric and coercive
            where it must be.
        SolverError: if the solver fails on a trial load.
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: Conditions = None,
        *,
        geometry: Geometry | None = None,
        is_complex: bool = False,
        cache: str | os.PathLike | None = None,
        ensemble: fd.Ensemble | None = None,
        solver_parameters: Options | None = None,
        options_prefix: str | None = None,
        nullspace: Nullspace = None,
        mat_type: str | None = None,
        form_compiler_parameters: Options | None = None,
        expected_solves: int = EXPECTED_SOLVES,
    ) -> None:
        broken_norm = geometry.inner_product if isinstance(geometry, BrokenTest) else None
        system = form_system(
            a,
            bcs,
            nullspace,
            SolverOptions.read(solver_parameters, options_prefix, ensemble, expected_solves),
            mat_type=mat_type,
            compiler_parameters=form_compiler_parameters,
            is_complex=is_complex,
            definite=geometry is None,
            cache=cache,
            broken_norm=broken_norm,
        )
        self._set_up(system, _measure(system, geometry), geometry)

    @classmethod
    def from_matrix(
        cls,
        matrix: SquareMatrix,
        *,
        geometry: Geometry | None = None,
        is_complex: bool = False,
        cache: str | os.PathLike | None = None,
        ensemble: fd.Ensemble | None = None,
        solver_parameters: Options | None = None,
        options_prefix: str | None = None,
        nullspace: Nullspace = None,
        expected_solves: int = EXPECTED_SOLVES,
    ) -> "Problem":
        """The problem B u = F of a copy of a matrix. Loads and functions are 1-D arrays, and norms are matrices.

        Args:
            matrix: square, and real or complex on either PETSc build. A PETSc matrix keeps its communicator. A SciPy
                or NumPy one makes a serial problem on each rank that calls.
            is_complex: lets a real matrix take complex loads.
            geometry, cache, ensemble, solver_parameters, options_prefix, nullspace, expected_solves: as for a form.

        Returns:
            A problem with no function space.

        Raises:
            TypeError, ValueError, SolverError: as for a form.
        """
        options = SolverOptions.read(solver_parameters, options_prefix, ensemble, expected_solves)
        definite = geometry is None
        system = matrix_system(matrix, nullspace, options, is_complex=is_complex, definite=definite, cache=cache)
        return cls._of(_measure(system, geometry), geometry)

    @classmethod
    def _of(cls, geometry: Measure, choice: Geometry | None = None) -> "Problem":
        problem = cls.__new__(cls)
        problem._set_up(geometry.system, geometry, choice)
        return problem

    def _set_up(self, system: System, geometry: Measure, choice: Geometry | None = None) -> None:
        self.system, self.geometry, self._solution_norm = system, geometry, choice and choice.norm
        self.unknowns, self.operator, self.constraints = system.unknowns, system.operator, system.constraints
        self.comm, self.function_space = system.comm, system.unknowns.function_space
        self.test_space = system.equations.function_space
        forms = [part.forms.form for part in (system, geometry.norm) if part and part.forms]
        forms += [choice.inner_product] if isinstance(choice, BrokenTest) else []
        forms += [self._solution_norm] if isinstance(self._solution_norm, ufl.Form) else []
        self._watch = watch = system.forms and FormWatch(forms, system.forms.bcs)
        self.boundary = Lift.zero(system)
        if watch and anywhere(self.comm, watch.boundary_values.any()):
            self.boundary = Lift.solve(geometry, watch.boundary_rows, watch.boundary_values)
        self.lift_error = self.boundary.error(geometry.judge)
        self.lift_norm = max(self.boundary.norm - self.lift_error, 0.0)  # at most the exact lift's

    @property
    def solver_choice(self) -> str:
        """Which solver the problem has, and why, in words."""
        return str(self.system.choice)

    @property
    def lift(self) -> NDArray:
        """The solution for the Dirichlet data and no load. It is within `lift_error` of the exact one."""
        return self.boundary.values

    @property
    def physical_is_own(self) -> bool:
        """Whether `physical_error` is `error`. Outside energy, the latter is not relative to the lift."""
        judge = self.geometry.judge
        return judge.is_physical and (judge.norm is None or self.lift_error == 0)

    @cached_property
    def physical_obstacle(self) -> str | None:
        """Why no solution of this problem can have a `physical_error`, if none can."""
        return obstacle(self.geometry, self._solution_norm)

    @cached_property
    def physical(self) -> Measure:
        """The norm of `physical_error`."""
        self.require_physical()
        return physical_measure(self.geometry, self._solution_norm)

    def require_physical(self) -> None:
        """Raise a ValueError that gives the `physical_obstacle`, if there is one."""
        if self.physical_obstacle:
            raise ValueError(f"physical_tol needs a bound on the solution's own error, but {self.physical_obstacle}")

    def solve(self, load: Load) -> Field:
        """Solve the full problem.

        Args:
            load: a linear form or a Cofunction, or an array.

        Returns:
            The full discrete solution, with its Dirichlet data.

        Raises:
            TypeError, ValueError: as `read_loads` does, and for more than one load.
            SolverError: if the solve fails.
        """
        loads = self.read_loads(load)
        if loads.shape[1] != 1:
            raise ValueError(f"solve takes one load, got {loads.shape[1]}: see solve_many")
        return self.unknowns.wrap(self.geometry.respond(loads, accuracy=0)[:, 0] + self.lift)

    def solve_many(self, loads: Loads) -> list[Field]:
        """Solve the full problem for many loads, a block at a time. An iteration stops where `solver_parameters` say.

        Args:
            loads: as for `read_loads`.

        Returns:
            The full discrete solutions, with their Dirichlet data.

        Raises:
            TypeError, ValueError: as `read_loads` does.
            SolverError: if a solve fails.
        """
        responses = self.geometry.respond(self.read_loads(loads), accuracy=0 if self.system.is_exact else 1)
        return [self.unknowns.wrap(response + self.lift) for response in responses.T]

    def read_loads(self, loads: Loads) -> Block:
        """Assemble and check loads once, for several uses.

        Args:
            loads: one load, a list or a generator of them, or a dense or sparse block with a column for each.

        Returns:
            This rank's rows of a block, which `refine` and `solve_many` take without a copy.

        Raises:
            TypeError, ValueError: for a load that is not finite, lives on another space or acts on the nullspace.
        """
        self.require_unchanged()
        block = self.system.equations.loads(loads)
        self.require_unchanged()  # a generator of loads may have changed a Constant that the form shares
        self.constraints.require_compatible(block)
        return dense(block)

    def require_unchanged(self) -> None:
        """Raise a ValueError if a coefficient, a Constant, the mesh or the boundary data have changed."""
        if self._watch:
            self._watch.require_unchanged()


def _measure(system: System, geometry: Geometry | None) -> Measure:
    if geometry is None:
        return Energy(system)
    if not isinstance(geometry, Geometry):
        raise TypeError(f"geometry must be an instance such as srfire.geometry.TestNorm(form), got {geometry!r}")
    return geometry.bind(system)


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a srfire.Problem, got {type(problem).__name__}")
    problem.require_unchanged()
