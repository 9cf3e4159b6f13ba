"""A form with its boundary conditions, its geometry and its solver."""

from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .constraints import Constraints, nullspace_basis
from .elements import ElementRoots
from .forms import FormOperator
from .geometry import Energy
from .linalg.blocks import Block, column_dots, column_scales
from .linalg.definite import require_hermitian, require_null
from .linalg.dense import EPSILON
from .linalg.operators import MatrixOperator, Operator, from_local_rows
from .linalg.parallel import anywhere
from .snapshot import Snapshot
from .solvers import FormSystem, SolverOptions, build_solver
from .unknowns import ArrayUnknowns, Field, FunctionSpaceUnknowns, Load, Loads, Unknowns, dense


class Problem:
    """Find u with a(u, v) = F(v) for all v, for a symmetric coercive form `a` and many loads F.

    The keywords are Firedrake's. The operator is matrix-free unless `mat_type="aij"`, though a
    direct solver assembles what it factorizes. Construction checks the form and sets up the solver.
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: fd.DirichletBC | Iterable[fd.DirichletBC] | None = None,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: Any = None,
        mat_type: str | None = None,
        form_compiler_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        space = _space_of(a)
        conditions = _conditions_on(space, bcs)
        options = SolverOptions.read(solver_parameters, options_prefix)
        mat_type = mat_type or options.parameters.get("mat_type", "matfree")
        if mat_type not in ("matfree", "aij", "baij", "nest"):
            raise ValueError(f"mat_type must be 'matfree' or an assembled type such as 'aij', got {mat_type!r}")
        compiler = dict(form_compiler_parameters or {}) or None
        shell = FormOperator(a, conditions, compiler)
        operator = shell if mat_type == "matfree" else MatrixOperator(shell.assembled())
        system = FormSystem(a, conditions, nullspace, compiler)
        self._set_up(FunctionSpaceUnknowns(space, compiler), operator, shell.constrained, nullspace, options, system)

    @classmethod
    def from_matrix(
        cls,
        matrix: scipy.sparse.sparray | PETSc.Mat,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: Any = None,
    ) -> "Problem":
        """The problem of a copy of a symmetric positive definite matrix. Loads and functions are 1-D arrays.

        A PETSc matrix keeps its communicator. A SciPy matrix makes a serial problem on each rank that calls.
        """
        operator = MatrixOperator(_copy_as_aij(matrix))
        unknowns = ArrayUnknowns(operator.comm, operator.local_size)
        options = SolverOptions.read(solver_parameters, options_prefix)
        return cls._from_operator(unknowns, operator, np.zeros(0, int), nullspace, options)

    @classmethod
    def _from_operator(
        cls, unknowns: Unknowns, operator: Operator, constrained: NDArray, nullspace: Any, options: SolverOptions
    ) -> "Problem":
        problem = cls.__new__(cls)
        problem._set_up(unknowns, operator, constrained, nullspace, options, None)
        return problem

    def _set_up(
        self,
        unknowns: Unknowns,
        operator: Operator,
        constrained: NDArray,
        nullspace: Any,
        options: SolverOptions,
        system: FormSystem | None,
    ) -> None:
        self.unknowns, self.operator, self.options, self.system = unknowns, operator, options, system
        self.comm, self.function_space = unknowns.comm, unknowns.function_space
        self.constraints = Constraints(self.comm, constrained, nullspace_basis(unknowns, nullspace))
        diagonal = operator.diagonal()
        require_hermitian(operator, diagonal)
        require_null(operator, diagonal, self.constraints.nullspace)
        solver, direct = build_solver(operator, self.constraints.nullspace, options, system)

        def find_roots() -> ElementRoots | None:
            return ElementRoots.of(system.form, operator, constrained, system.compiler_parameters) if system else None

        self.geometry = Energy(operator, diagonal, self.constraints, solver, direct=direct, find_roots=find_roots)
        self._snapshot = system and Snapshot(system.form, system.bcs, constrained)
        self.lift, self.lift_norm = self._lift()

    def solve(self, load: Load) -> Field:
        """The full discrete solution."""
        loads = self.read_loads(load)
        if loads.shape[1] != 1:
            raise ValueError(f"solve takes one load, got {loads.shape[1]}")
        return self.unknowns.wrap(self.geometry.respond(loads, accuracy=0)[:, 0] + self.lift)

    def read_loads(self, loads: Loads) -> Block:
        """Checked loads as the columns of a block, which `refine` and `solve_many` take without a copy."""
        self.require_unchanged()
        block = self.unknowns.loads(loads)
        self.require_unchanged()  # a generator of loads may have changed a Constant that the form shares
        self.constraints.require_compatible(block)
        return dense(block)

    def require_unchanged(self) -> None:
        if self._snapshot:
            self._snapshot.require_unchanged()

    def _lift(self) -> tuple[NDArray, float]:
        """The solution for the Dirichlet data and no load, and its energy norm. It is orthogonal to every space."""
        lift = np.zeros((self.unknowns.local_size, 1), PETSc.ScalarType)
        if not (self.system and self._snapshot and anywhere(self.comm, self._snapshot.boundary_values.any())):
            return lift[:, 0], 0.0
        lift[self.constraints.rows, 0] = self._snapshot.boundary_values
        if anywhere(self.comm, not np.isfinite(lift).all()):
            raise ValueError("the boundary data are not finite")
        scale = column_scales(self.comm, lift)[0]
        lift /= scale
        unconstrained = FormOperator(self.system.form, (), self.system.compiler_parameters)
        for _ in range(2):  # no bound sees the lift's error, and its first guess has far more energy than it
            lift -= self.geometry.respond(unconstrained.apply(lift), accuracy=0)
        energy = column_dots(self.comm, lift, unconstrained.apply(lift))[0]
        # Constant data have no energy, and rounding must not lend them any.
        noise = 4 * EPSILON * column_dots(self.comm, lift, unconstrained.diagonal()[:, None] * lift)[0]
        return scale * lift[:, 0], float(scale * np.sqrt(max(energy - noise, 0)))


def _space_of(form: Any) -> Any:
    if not isinstance(form, ufl.Form):
        raise TypeError(f"a problem needs a UFL bilinear form, got {type(form).__name__}; see Problem.from_matrix")
    if len(form.arguments()) != 2:
        raise ValueError(f"a problem needs a bilinear form, but this one has {len(form.arguments())} arguments")
    space, trial_space = (argument.function_space() for argument in form.arguments())
    if space != trial_space:
        raise ValueError("the form is not symmetric: its test and trial spaces differ")
    if any(field.ufl_element().family() == "Real" for field in space):
        raise ValueError("a 'Real' field is not supported: declare a nullspace instead of a multiplier")
    if any(field.boundary_set for field in space):
        raise ValueError("a restricted function space is not supported: use the whole space, with bcs")
    return space


def _conditions_on(space: Any, bcs: Any) -> list[fd.DirichletBC]:
    conditions = [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]
    for bc in conditions:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bcs must be DirichletBC objects, got {type(bc).__name__}")
        owner = bc.function_space()
        while owner is not None and owner != space:
            owner = owner.parent
        if owner is None:
            raise ValueError("a boundary condition lives on another function space than the form's")
    return conditions


def _copy_as_aij(matrix: Any) -> PETSc.Mat:
    if not (isinstance(matrix, PETSc.Mat | np.ndarray) or scipy.sparse.issparse(matrix)):
        raise TypeError(f"from_matrix needs a SciPy sparse matrix or a PETSc Mat, got {type(matrix).__name__}")
    shape = matrix.getSize() if isinstance(matrix, PETSc.Mat) else matrix.shape
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"the matrix must be square and not empty, but has shape {shape}")
    if isinstance(matrix, PETSc.Mat):
        if matrix.getType() in ("python", "shell") or not matrix.assembled:
            raise TypeError("from_matrix needs an assembled matrix: pass the form to Problem for a matrix-free one")
        return matrix.convert("aij", PETSc.Mat())
    if not np.can_cast(matrix.dtype, PETSc.ScalarType, "same_kind"):
        raise TypeError(f"the matrix holds {matrix.dtype}, and this PETSc build holds {np.dtype(PETSc.ScalarType)}")
    rows = scipy.sparse.csr_array(matrix, dtype=PETSc.ScalarType, copy=True)
    rows.sum_duplicates()
    return from_local_rows(MPI.COMM_SELF, rows, shape[0])
