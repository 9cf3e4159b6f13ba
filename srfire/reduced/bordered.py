"""A sparse coarse space with a border of a few dense functions. Nothing of the coarse space's size is dense."""

from functools import cached_property

import numpy as np

from ..certify.error import Errors, Probes, Scale, choose_guarantee, exact_errors, probed_errors
from ..fem.unknowns import Field, Fields, Load, Loads
from ..linalg.blocks import Block, combine, inner, root_dots
from ..linalg.noise import Stream, seed_sequence
from ..problem import Problem, require_problem
from ..reduced.solution import Batch, Bounds, Solution, Tolerances
from ..reduced.sparse_space import SparseSpace
from ..schur.incumbent import Incumbent
from ..support.arguments import real_in, whole_at_least
from ..support.guarantee import Guarantee
from .space import Space, span_columns
from .sparse_space import SparseBasis


class BorderedSum:
    """The Galerkin solve in the sum of a sparse space and a border. The border is made orthogonal to the sparse space.

    So its Schur complement is the identity, and the two parts are solved apart. `BorderedSpace` grows the border.
    """

    def __init__(
        self,
        problem: Problem,
        coarse: SparseBasis | SparseSpace,
        functions: Fields | Space = (),
        *,
        tol: float = 1e-2,
        guarantee: str | None = None,
        seed: int = 0,
    ) -> None:
        require_problem(problem)
        if guarantee == Guarantee.MAJORANT:
            raise ValueError("a bordered space bounds its errors against the discrete solution only")
        self.problem, self.tol, self._seed = problem, real_in("tol", tol, 0), whole_at_least("seed", seed, 0)
        self.coarse = coarse if isinstance(coarse, SparseSpace) else SparseSpace(problem, coarse)
        if self.coarse.problem is not problem:
            raise ValueError("the coarse space belongs to another Problem")
        self._requested = guarantee and choose_guarantee(problem.geometry, guarantee)
        self.border = Incumbent.spanning(self.coarse, span_columns(problem, functions))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of dimension {self.coarse.dim} + {self.border.dim}>"

    @property
    def dim(self) -> int:
        """Of the coarse space and the border together."""
        return self.coarse.dim + self.border.dim

    @property
    def guarantee(self) -> Guarantee:
        """The one that was asked for, or else the default."""
        return choose_guarantee(self.problem.geometry, self._requested)

    def functions(self) -> list[Field]:
        """Copies of the dense functions, which are orthonormal and orthogonal to the coarse space."""
        return [self.problem.unknowns.wrap(column) for column in self.border.basis.T]

    def respond(self, loads: Block) -> Block:
        """Solve without bounds or Dirichlet data.

        Args:
            loads: a block from `problem.read_loads`.

        Returns:
            The Galerkin solutions, as the columns of a block.
        """
        answers = self.coarse.expand(self.coarse.solve(self.coarse.test(loads)))
        return answers + combine(self.border.basis, inner(self.problem.comm, self.border.basis, loads))

    def solve(self, load: Load, *, tol: float | None = None, physical_tol: float | None = None) -> Solution:
        """As `Space.solve`, without a fallback."""
        return self.solve_many(load, tol=tol, physical_tol=physical_tol)._only()

    def solve_many(self, loads: Loads, *, tol: float | None = None, physical_tol: float | None = None) -> Batch:
        """As `Space.solve_many`, without a fallback."""
        problem, tolerances = self.problem, Tolerances(self.tol).overridden(tol, physical_tol)
        block = problem.read_loads(loads)
        answers = self.respond(block)
        sizes = root_dots(problem.comm, answers, block)  # a Galerkin solution's energy is its product with its load
        if self.guarantee == Guarantee.EXACT:
            lower, upper = exact_errors(problem.geometry, block, answers)
            found = Errors.of_projection(upper, lower, sizes)
        else:
            found = probed_errors(inner(problem.comm, self._probes.block, block), self._probes.upper, sizes)
        scale = Scale(problem.geometry.name, problem.geometry.floor, problem.lift_norm, problem.lift_error)
        fields, fell_back = answers + problem.lift[:, None], np.zeros(len(sizes), bool)
        bounds = Bounds(scale.relative(found), scale.norm)
        return Batch(
            problem.unknowns,
            fields,
            bounds.errors,
            tolerances.tol,
            self.guarantee,
            fell_back,
            physical=bounds,
            physical_tol=tolerances.physical_tol,
        )

    @cached_property
    def _probes(self) -> Probes:
        """Projected against the space."""
        geometry = self.problem.geometry
        probes = Probes.draw(geometry, seed_sequence(self._seed, Stream.BOUND, self.dim))
        return probes._replace(block=probes.block - self.respond(geometry.dual(probes.block)))
