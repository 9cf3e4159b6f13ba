"""A form with its boundary conditions, its geometry and its solver."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc

from .geometry.base import Geometry, Measure
from .geometry.broken import BrokenTest
from .geometry.energy import Energy
from .inputs import form_system, matrix_system
from .linalg.blocks import Block, column_dots, column_scales
from .linalg.dense import EPSILON
from .linalg.operators import Operator
from .linalg.parallel import anywhere
from .snapshot import Snapshot
from .solvers import SolverOptions
from .system import System
from .unknowns import Field, Load, Loads, dense


class Problem:
    """Find u with a(u, v) = F(v) for all v, for one form `a` and many loads F.

    Without a `geometry` the form must be symmetric and coercive, and errors are in its energy norm. With one
    from `srfire.geometry` it need only be invertible, and with `BrokenTest` it has a `test_space` of its own.
    `is_complex` says that, on a real PETSc build, the form is the real form of a complex one: see `complex_form`.
    `cache` is a folder in which offline solves are kept. With an `ensemble` from `make_ensemble`, each member builds
    the same problem on `ensemble.comm` and makes the same calls, and the members share out each block of solves.

    The other keywords are Firedrake's. The operator is matrix-free unless `mat_type="aij"`, though a direct
    solver assembles what it factorizes. Construction checks the form and sets up the solver.
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: fd.DirichletBC | Iterable[fd.DirichletBC] | None = None,
        *,
        geometry: Geometry | None = None,
        is_complex: bool = False,
        cache: str | os.PathLike | None = None,
        ensemble: fd.Ensemble | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: Any = None,
        mat_type: str | None = None,
        form_compiler_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        broken_norm = geometry.inner_product if isinstance(geometry, BrokenTest) else None
        system = form_system(
            a,
            bcs,
            nullspace,
            SolverOptions.read(solver_parameters, options_prefix, ensemble),
            mat_type=mat_type,
            compiler_parameters=form_compiler_parameters,
            is_complex=is_complex,
            definite=geometry is None,
            cache=cache,
            broken_norm=broken_norm,
        )
        self._set_up(system, _measure(system, geometry), broken_norm)

    @classmethod
    def from_matrix(
        cls,
        matrix: scipy.sparse.sparray | PETSc.Mat,
        *,
        geometry: Geometry | None = None,
        is_complex: bool = False,
        cache: str | os.PathLike | None = None,
        ensemble: fd.Ensemble | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: Any = None,
    ) -> "Problem":
        """The problem of a copy of a matrix. Loads and functions are 1-D arrays, and norms are matrices.

        A complex matrix works on either PETSc build, and `is_complex` lets a real one take complex loads.
        A PETSc matrix keeps its communicator. A SciPy matrix makes a serial problem on each rank that calls.
        """
        options = SolverOptions.read(solver_parameters, options_prefix, ensemble)
        definite = geometry is None
        system = matrix_system(matrix, nullspace, options, is_complex=is_complex, definite=definite, cache=cache)
        return cls._of(_measure(system, geometry))

    @classmethod
    def _of(cls, geometry: Measure) -> "Problem":
        problem = cls.__new__(cls)
        problem._set_up(geometry.system, geometry)
        return problem

    def _set_up(self, system: System, geometry: Measure, broken_norm: ufl.Form | None = None) -> None:
        self.system, self.geometry = system, geometry
        self.unknowns, self.operator, self.constraints = system.unknowns, system.operator, system.constraints
        self.comm, self.function_space = system.comm, system.unknowns.function_space
        self.test_space = system.equations.function_space
        forms = [part.forms.form for part in (system, geometry.norm) if part and part.forms]
        forms += [] if broken_norm is None else [broken_norm]
        self._snapshot = system.forms and Snapshot(forms, system.forms.bcs)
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
        block = self.system.equations.loads(loads)
        self.require_unchanged()  # a generator of loads may have changed a Constant that the form shares
        self.constraints.require_compatible(block)
        return dense(block)

    def require_unchanged(self) -> None:
        if self._snapshot:
            self._snapshot.require_unchanged()

    def _lift(self) -> tuple[NDArray, float]:
        """The solution for the Dirichlet data and no load, and its energy norm, which only that geometry counts."""
        forms = self.system.forms
        if not (forms and self._snapshot and anywhere(self.comm, self._snapshot.boundary_values.any())):
            return np.zeros(self.unknowns.local_size, self.unknowns.dtype), 0.0
        if anywhere(self.comm, not np.isfinite(self._snapshot.boundary_values).all()):
            raise ValueError("the boundary data are not finite")
        values = np.zeros(self.system.stored.local_size, PETSc.ScalarType)
        values[self._snapshot.boundary_rows] = self._snapshot.boundary_values
        lift: Block = values.view(self.unknowns.dtype)[:, None]
        unconstrained = self.system.unconstrained()
        scale = column_scales(self.comm, lift)[0]
        lift /= scale
        for _ in range(2):  # no bound sees the lift's error, and its first guess has far more energy than it
            lift -= self.geometry.respond(unconstrained.apply(lift), accuracy=0, remember=True)
        if not (isinstance(self.geometry, Energy) and isinstance(unconstrained, Operator)):
            return scale * lift[:, 0], 0.0
        energy = column_dots(self.comm, lift, unconstrained.apply(lift))[0]
        # Constant data have no energy, and rounding must not lend them any.
        noise = 4 * EPSILON * column_dots(self.comm, lift, unconstrained.diagonal()[:, None] * lift)[0]
        return scale * lift[:, 0], float(scale * np.sqrt(max(energy - noise, 0)))


def _measure(system: System, geometry: Geometry | None) -> Measure:
    if geometry is None:
        return Energy(system)
    if not isinstance(geometry, Geometry):
        raise TypeError(f"geometry must be an instance such as srfire.geometry.TestNorm(form), got {geometry!r}")
    return geometry.bind(system)
