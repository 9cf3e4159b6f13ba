"""A sparse coarse space with a border of a few dense functions. Nothing of the coarse space's size is dense."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..candidates import Responses, Stage
from ..candidates.functions import as_families
from ..certify.error import Errors, Guarantee, Probes, Scale, choose_guarantee, exact_errors, probed_errors
from ..fem.unknowns import Field, Load, Loads
from ..linalg.blocks import Block, combine, inner, root_dots
from ..linalg.dense import column_norms, ratio
from ..linalg.noise import Stream, seed_sequence
from ..problem import Problem
from ..reduced.solution import Batch, Bounds, Solution, Tolerances
from ..reduced.space import Space, require_problem, span_columns
from ..reduced.sparse_space import SparseSpace
from ..schur.incumbent import Incumbent
from ..schur.pools import DensePool
from ..schur.protocols import Pool
from ..schur.residuals import Residuals
from ..support.arguments import probabilities, real_in, whole_at_least
from .audit import best_first

MAX_ENTRIES = 200_000_000  # of the candidates of one enrichment, which are held as dense columns


@dataclass(frozen=True)
class Enrichment:
    """`accepted` and `rejected` hold a family's name and its candidate's indices, in the order of their trial.

    `riesz_lower` is the least eigenvalue of the Gram matrix of the accepted innovations, each at unit length.
    """

    space: "BorderedSpace"
    accepted: list[tuple[str, list[int]]]
    rejected: list[tuple[str, list[int]]]
    riesz_lower: float


class BorderedSpace:
    """The sum of a `coarse` space and the span of some functions, for a problem in the energy geometry.

    `coarse` is a function space that the problem's contains, or a sparse matrix whose columns are functions.
    The dense functions are made orthogonal to it, so their Schur complement is the identity. The rest is as in `Space`.
    """

    def __init__(
        self,
        problem: Problem,
        coarse: Any,
        functions: Field | Iterable[Field] | Space = (),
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
        return f"<BorderedSpace of dimension {self.coarse.dim} + {self.border.dim}>"

    @property
    def dim(self) -> int:
        return self.coarse.dim + self.border.dim

    @property
    def guarantee(self) -> Guarantee:
        return choose_guarantee(self.problem.geometry, self._requested)

    def functions(self) -> list[Field]:
        """Copies of the dense functions, which are orthonormal and orthogonal to the coarse space."""
        return [self.problem.unknowns.wrap(column) for column in self.border.basis.T]

    def respond(self, loads: Block) -> Block:
        """The Galerkin solutions for a block from `problem.read_loads`, without bounds or Dirichlet data."""
        answers = self.coarse.expand(self.coarse.solve(self.coarse.test(loads)))
        return answers + combine(self.border.basis, inner(self.problem.comm, self.border.basis, loads))

    def solve(self, load: Load, *, tol: float | None = None, physical_tol: float | None = None) -> Solution:
        return self.solve_many(load, tol=tol, physical_tol=physical_tol)._only()

    def solve_many(self, loads: Loads, *, tol: float | None = None, physical_tol: float | None = None) -> Batch:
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

    def riesz_lower(self, functions: Field | Iterable[Field]) -> float:
        """The least eigenvalue of the Gram matrix of what the functions add to this space, each at unit length."""
        found = self.border.innovate(self.problem.unknowns.functions(functions))
        if not 0 < found.rank == len(found.norms):
            return 0.0
        return float(np.linalg.svd(found.coordinates / column_norms(found.coordinates), compute_uv=False)[-1] ** 2)

    def enrich(
        self,
        loads: Loads,
        max_new: int,
        candidates: Any = None,
        *,
        riesz_floor: float = 1e-6,
        weights: ArrayLike | None = None,
    ) -> Enrichment:
        """Greedily add up to `max_new` dimensions. A candidate that takes `riesz_lower` below the floor is rejected.

        `candidates` and `weights` are as in `refine`, but each family is asked once, for all that it has.
        """
        problem, room = self.problem, whole_at_least("max_new", max_new, 0)
        floor, block = real_in("riesz_floor", riesz_floor, 0, 1), problem.read_loads(loads)
        law, answers = probabilities(weights, block.shape[1]), self.respond(block)
        sizes = root_dots(problem.comm, answers, block)
        if not sizes.all():  # the answers' norms stand in for the solutions', which would cost solves
            sizes = problem.geometry.residual_norms(block)
        left = block - problem.geometry.dual(answers)
        residuals = Residuals(self.border.copy(), left, ratio(np.sqrt(law), sizes))
        stage = Stage(problem, residuals, room, np.ones(len(law)), np.zeros(len(law)), 1.0, self._seed, True)
        families = as_families(Responses() if candidates is None else candidates)
        offers = [offer for family in families for offer in family.bind(problem)(stage)]
        pools = {pool: self._modulo(pool) for pool in dict.fromkeys(offer.pool for offer in offers)}
        proposals = [replace(offer, pool=pools[offer.pool], products=None) for offer in offers]

        accepted, rejected, kept, riesz_lower = [], [], self.border.basis[:, :0], 1.0
        for candidate in best_first(residuals, proposals, self.border.dim + room):
            label = candidate.proposal.family, candidate.indices.tolist()
            columns = candidate.proposal.pool.columns(candidate.indices)
            if (lower := self.riesz_lower(np.hstack([kept, columns]))) < floor:
                rejected.append(label)
                continue
            accepted.append(label)
            residuals.absorb(columns)
            kept, riesz_lower = np.hstack([kept, columns]), lower
        settings: dict[str, Any] = {"tol": self.tol, "guarantee": self._requested, "seed": self._seed}
        space = BorderedSpace(problem, self.coarse, residuals.incumbent.basis, **settings)
        return Enrichment(space, accepted, rejected, riesz_lower)

    def _modulo(self, pool: Pool) -> DensePool:
        if pool.size * self.problem.operator.size > MAX_ENTRIES:
            raise ValueError(f"a family of {pool.size:,} candidates is past the limit of {MAX_ENTRIES:,} dense entries")
        columns: Block = np.array(pool.columns(np.arange(pool.size)), self.coarse.dtype, order="F")
        self.coarse.admit(columns)
        return DensePool(self.problem.comm, columns)
