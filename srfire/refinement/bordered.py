"""Grow the dense border of a sparse space, a candidate at a time, under a floor on its Riesz bound."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..candidates.functions import Candidates
from ..candidates.shared.stage import Stage
from ..fem.unknowns import Fields, Loads
from ..linalg.blocks import Block, root_dots
from ..linalg.dense import column_norms, ratio
from ..problem import LoadFamily
from ..reduced.bordered import BorderedSum
from ..schur.pools import DensePool
from ..schur.protocols import Pool
from ..schur.residuals import Residuals
from ..support.arguments import real_in, whole_at_least
from .audit import best_first
from .request import families_of

MAX_ENTRIES = 200_000_000  # of the candidates of one enrichment, which are held as dense columns


@dataclass(frozen=True)
class Enrichment:
    """What `BorderedSpace.enrich` found.

    Attributes:
        space: the enlarged space.
        accepted, rejected: for each candidate its family's name and its indices, in the order of their trial.
        riesz_lower: the least eigenvalue of the Gram matrix of the accepted innovations, each at unit length.
    """

    space: "BorderedSpace"
    accepted: list[tuple[str, list[int]]]
    rejected: list[tuple[str, list[int]]]
    riesz_lower: float


class BorderedSpace(BorderedSum):
    """The sum of a large sparse space and the span of a few dense functions, for a problem in the energy geometry.

    It solves loads as a `Space` does, and nothing of the sparse space's size is dense.

    Args:
        problem: without a nullspace, and real on a real PETSc build.
        coarse: a function space that the problem's contains, or a sparse matrix whose columns are functions.
        functions: the border.
        tol, guarantee, seed: as for `Space`, but for the majorant.

    Raises:
        TypeError, ValueError: for a bad argument, another geometry, or coarse functions that are not independent.
    """

    def riesz_lower(self, functions: Fields) -> float:
        """How stably some functions would extend this space.

        Args:
            functions: the extension.

        Returns:
            The least eigenvalue of the Gram matrix of what they add, each at unit length. It is 0 if one is redundant.
        """
        found = self.border.innovate(self.problem.unknowns.functions(functions))
        if not 0 < found.rank == len(found.norms):
            return 0.0
        return float(np.linalg.svd(found.coordinates / column_norms(found.coordinates), compute_uv=False)[-1] ** 2)

    def enrich(
        self,
        loads: Loads,
        max_new: int,
        candidates: Candidates | None = None,
        *,
        riesz_floor: float = 1e-6,
        weights: ArrayLike | None = None,
    ) -> Enrichment:
        """Add to the border greedily, by gain.

        Args:
            loads, candidates, weights: as in `refine`, but each family is asked once, for all that it has.
            max_new: the most dimensions to add.
            riesz_floor: a candidate that takes `riesz_lower` of the additions below this is rejected.

        Returns:
            A new space, and the fate of each candidate that was tried.

        Raises:
            TypeError, ValueError: for a bad argument, or a family of more than 200 million dense entries.
        """
        problem, room = self.problem, whole_at_least("max_new", max_new, 0)
        floor = real_in("riesz_floor", riesz_floor, 0, 1)
        residuals = self._residuals(LoadFamily.read(problem, loads, weights))
        ones = np.ones(residuals.count)
        stage = Stage(problem, residuals, room, ones, goals=0 * ones, marking=1.0, seed=self._seed, last_resort=True)
        offers = [offer for family in families_of(candidates) for offer in family.bind(problem)(stage)]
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
        border = residuals.incumbent.basis
        space = BorderedSpace(problem, self.coarse, border, tol=self.tol, guarantee=self._requested, seed=self._seed)
        return Enrichment(space, accepted, rejected, riesz_lower)

    def _residuals(self, loads: LoadFamily) -> Residuals:
        """What this space leaves of the loads, each relative to its solution."""
        geometry, answers = self.problem.geometry, self.respond(loads.block)
        sizes = root_dots(geometry.comm, answers, loads.block)
        if not sizes.all():  # the answers' norms stand in for the solutions', which would cost solves
            sizes = geometry.residual_norms(loads.block)
        return Residuals(self.border.copy(), loads.block - geometry.dual(answers), ratio(np.sqrt(loads.law), sizes))

    def _modulo(self, pool: Pool) -> DensePool:
        """The candidates, less their parts in the coarse space."""
        if pool.size * self.problem.operator.size > MAX_ENTRIES:
            raise ValueError(f"a family of {pool.size:,} candidates is past the limit of {MAX_ENTRIES:,} dense entries")
        columns: Block = np.array(pool.columns(np.arange(pool.size)), self.coarse.dtype, order="F")
        self.coarse.admit(columns)
        return DensePool(self.problem.comm, columns)
