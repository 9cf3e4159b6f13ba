"""An operator on the unknowns that its constraints leave free: its products, its solves and its random loads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..fem.constraints import Constraints
from ..fem.element_roots import ElementRoots
from ..fem.form_operator import FormOperator
from ..fem.spaces import field_rows
from ..fem.unknowns import Unknowns
from ..fem.values import on_nodes
from ..linalg.blocks import TALL, Block, chunks, column_scales, copy_into
from ..linalg.definite import random_vectors
from ..linalg.dense import ratio
from ..linalg.noise import DiagonalRoots
from ..linalg.operators import LinearMap, Operator, is_diagonal
from ..linalg.pairs import PairedOperator, as_complex, as_pairs
from ..linalg.parallel import anywhere
from ..linalg.rounding import PRODUCT_ROUNDING, term_sizes
from ..linalg.solvers import SOLVE_WIDTH, Solver, SolverError
from .block_solver import BlockSolver
from .cache import Cache, fingerprint
from .ensemble import require_replicas, shared_columns
from .options import FormSystem, SolverOptions
from .solver_choice import Choice, choose_solver
from .solver_setup import build_solver

# Cache entries that name no solver were made by a factorization up to these sizes, by the mesh's dimension.
_UNNAMED_DIRECT_LIMIT = {1: np.inf, 2: 3_000_000, 3: 300_000}


@dataclass(eq=False)
class System:
    """`stored` is the operator as PETSc holds it: for a complex problem on a real build, its real form.

    Blocks always have the unknowns' own type. `applications` and `solves` count columns. The solver is
    set up at its first use, which a warm cache may never reach. `test_unknowns` are given if the test space is
    not the trial space, and `equations` are the rows of a load in either case.
    """

    unknowns: Unknowns
    stored: Operator
    constraints: Constraints
    options: SolverOptions
    forms: FormSystem | None
    definite: bool
    cache: Cache | None = None
    _: KW_ONLY
    test_unknowns: Unknowns | None = None

    def __post_init__(self) -> None:
        self.comm, self.equations = self.unknowns.comm, self.test_unknowns or self.unknowns
        self.operator = self.as_seen(self.stored)
        self.applications = self.solves = 0
        if self.options.ensemble:
            require_replicas(self.options.ensemble, self.operator)

    def as_seen(self, stored: Operator) -> Operator:
        return PairedOperator(stored) if self.unknowns.paired else stored

    @property
    def fixed_equations(self) -> NDArray:
        """The rows of a load that Dirichlet conditions leave out."""
        return self.constraints.rows[: 0 if self.test_unknowns else None]

    @cached_property
    def trace_fields(self) -> frozenset[int]:
        """The numbers of the fields that act on facets alone, and so have no physical norm."""
        return frozenset()

    def unconstrained(self) -> LinearMap:
        """The form without its boundary conditions."""
        assert self.forms is not None
        return self.as_seen(FormOperator(self.forms.form, (), self.forms.compiler_parameters))

    def apply(self, functions: Block, *, adjoint: bool = False) -> Block:
        self.applications += functions.shape[1]
        return self.operator.apply_adjoint(functions) if adjoint else self.operator.apply(functions)

    def rounding_of(self, functions: Block, *, adjoint: bool = False, operator: LinearMap | None = None) -> Block:
        """For each function, a load as large as the rounding in its product, and with the function's own signs.

        Those signs do the most harm, and are no fancy: equal cells round alike, which acts as a small reaction term.
        `operator` stands in for the system's own, as the unconstrained one does.
        """
        apply = operator.apply if operator else partial(self.apply, adjoint=adjoint)
        sizes = term_sizes(apply, functions, (self.equations if adjoint else self.unknowns).rows)
        if self.test_unknowns:  # the rows are not the function's
            return PRODUCT_ROUNDING * sizes.astype(functions.dtype)
        magnitudes = np.abs(functions)
        sizes = np.maximum(sizes, self._diagonal_terms[:, None] * magnitudes)
        return PRODUCT_ROUNDING * sizes * ratio(functions, magnitudes)

    @cached_property
    def _diagonal_terms(self) -> NDArray:
        """Stiffness and mass may cancel in a diagonal entry. Together they are about 4 times its field's other ones."""
        sizes = np.zeros(self.stored.local_size)
        for rows in field_rows(self.unknowns.function_space) if self.forms and not self.definite else []:
            field = np.zeros((self.stored.local_size, 1))
            field[rows] = 1
            sizes[rows] = 4 * term_sizes(self.stored.apply, field, self.stored.rows)[rows, 0]
        return sizes[::2] if self.unknowns.paired else sizes

    @cached_property
    def choice(self) -> Choice:
        return choose_solver(self.stored, self._stored_nullspace, self.options, self.forms, definite=self.definite)

    @property
    def direct(self) -> bool:
        return self.choice.is_direct

    @property
    def is_exact(self) -> bool:
        """Whether a solve has no error but rounding. If not, a certificate must check each by its residual."""
        return self.direct and self.options.keep_factors_exact

    @cached_property
    def solver(self) -> Solver:
        given, choice = (self.stored, self._stored_nullspace, self.options, self.forms), self.choice
        return build_solver(
            *given, preconditioner=choice.preconditioner, definite=self.definite, assembled=choice.assembled
        )

    @property
    def _stored_nullspace(self) -> Block:
        nullspace = self.constraints.nullspace
        return as_pairs(np.hstack([nullspace, 1j * nullspace])) if self.unknowns.paired else nullspace

    @property
    def block_solver(self) -> BlockSolver | None:
        """The solver, if it iterates on whole blocks."""
        return self.solver if not self.direct and isinstance(self.solver, BlockSolver) else None

    def width(self, comm: MPI.Intracomm) -> int:
        """How many columns to solve at once. It is the same on all ranks of `comm`."""
        if solver := self.block_solver:
            return solver.width(comm)
        # Another iteration takes the columns in turn, so on a large problem a wide block would only cost memory.
        return SOLVE_WIDTH if self.stored.size < TALL or self.direct else 1

    @property
    def iterations(self) -> int:
        """Of all its solves so far. A direct solver takes none."""
        return getattr(self.solver, "iterations", 0)

    @contextmanager
    def loosened(self, rtol: float, row_sizes: NDArray | None = None) -> Iterator[None]:
        """Let an iteration stop at this relative tolerance, if its own is tighter.

        With `row_sizes` the tolerance is meant for the residual over those, and block CG aims at exactly that.
        """
        if solver := self.block_solver:
            stored_sizes = None if row_sizes is None else np.repeat(row_sizes, 1 + self.unknowns.paired)
            with solver.loosened(rtol, stored_sizes):
                yield
        elif self.direct or (ksp := getattr(self.solver, "ksp", None)) is None or not rtol > (own := ksp.rtol):
            yield
        else:
            ksp.rtol = rtol
            try:
                yield
            finally:
                ksp.rtol = own

    @PETSc.Log.EventDecorator("srfire.solve")
    def solve(self, loads: Block, *, adjoint: bool = False, overwrite: bool = False) -> Block:
        """One pass of the solver. With `overwrite`, the result may take the loads' memory."""
        self.solves += loads.shape[1]
        in_place = overwrite and loads.flags.f_contiguous and loads.dtype == self.unknowns.dtype
        responses = loads if in_place else np.empty(loads.shape, self.unknowns.dtype, order="F")
        with shared_columns(self.options.ensemble, loads, responses, self.options.prefix, adjoint) as own:
            self._solve_into(loads[:, own], responses[:, own], adjoint)
        return responses

    def _solve_into(self, loads: Block, responses: Block, adjoint: bool) -> None:
        width = self.width(self.comm)
        scratch = np.empty_like(responses[:, :width], order="F")
        as_stored = as_pairs if self.unknowns.paired else np.asarray
        for part in chunks(loads.shape[1], width):
            block, solved = scratch[:, : part.stop - part.start], responses[:, part]
            copy_into(block, loads[:, part])
            self.constraints.impose(block)
            # PETSc's absolute tolerances assume loads of order one.
            scales = column_scales(self.comm, block)
            block /= scales
            solved[:] = 0  # in case the solver was told to start from it
            self.solver.solve(as_stored(block), out=as_stored(solved), adjoint=adjoint)
            solved *= scales
            if anywhere(self.comm, not np.isfinite(solved.sum())):
                raise SolverError("the solver diverged: its solution is not finite")
            self.constraints.impose(solved)

    @cached_property
    def has_roots(self) -> bool:
        """Whether `random_loads` is available."""
        return bool(self.remember(lambda: np.array(self.roots is not None), "has roots"))

    @cached_property
    def roots(self) -> ElementRoots | DiagonalRoots | None:
        if self.forms is None:
            stored = self.stored
            return DiagonalRoots(stored.rows, stored.diagonal()) if is_diagonal(stored.assembled()) else None
        rows = self.constraints.rows
        stored_rows = (2 * rows[:, None] + np.arange(2)).ravel() if self.unknowns.paired else rows
        return ElementRoots.of(self.forms.form, self.stored, stored_rows, self.forms.compiler_parameters)

    def random_loads(self, count: int, seed: np.random.SeedSequence) -> Block:
        """Gaussian loads whose covariance is the operator, or twice it if they are complex."""
        roots = self.roots
        if roots is None:
            raise ValueError("this form has no element square roots")
        if not self.direct or self.stored.size >= TALL:
            del self.roots  # they take more memory than the matrix
        return self.circular(roots.random_loads, count, seed)

    def circular(self, draw: Callable[..., Block], count: int, seed: np.random.SeedSequence) -> Block:
        """Noise from `draw`, which works on stored unknowns, with as much in the imaginary part as in the real."""
        if self.unknowns.paired:
            return as_complex(draw(count, seed))
        if self.unknowns.is_complex:
            noise = draw(2 * count, seed)
            return noise[:, :count] + 1j * noise[:, count:]
        return draw(count, seed)

    def remember(self, compute: Callable[[], NDArray], *key: object) -> NDArray:
        """What `compute` gives, from the cache if it has an entry for this operator and key."""
        return self.cache.remember(compute, self.identity, *key) if self.cache else compute()

    @cached_property
    def identity(self) -> str:
        """The product with a random vector shows any change of form, coefficient, mesh, conditions or partition."""
        if self.cache is None:
            return ""
        meshes = self.forms.form.ufl_domains() if self.forms else []
        limit = _UNNAMED_DIRECT_LIMIT[meshes[0].topological_dimension if meshes else 2]
        names_solver = self.choice.by_cost and self.direct != (self.stored.size <= limit)
        return fingerprint(
            self.comm,
            self.operator.apply(random_vectors(self.operator, 1)),
            self.constraints.rows,
            self.constraints.nullspace,
            *(on_nodes(mesh.coordinates) for mesh in meshes),
            sorted(self.options.parameters.items()),
            self.definite,
            *[self.choice.preconditioner] * names_solver,
        )
