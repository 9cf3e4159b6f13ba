"""The Krylov space of the operator from the loads: what an unpreconditioned iteration would search."""

from collections.abc import Callable
from itertools import islice

from ..linalg.blocks import Block
from ..linalg.noise import Stream
from ..problem import Problem
from ..schur.euclidean import Euclidean
from ..schur.incumbent import Incumbent
from ..support.arguments import whole_at_least
from .shared.family import Cost, Family, Proposal, Source, require_pool_size
from .shared.stage import Stage, load_mix


class Krylov(Family):
    """An orthonormal basis of span{R, B R, B^2 R, ...} for the run's first residuals R, by block Arnoldi.

    It needs no solve. A DPG problem has its normal equations in place of B. A label is a vector's place, from 0.

    Args:
        steps: the number of blocks, R included.
        width: the most columns of R. More loads than this give so many random mixtures of their residuals.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if either is not a whole number from 1, or their product passes 2,000,000.
    """

    name = "krylov"

    def __init__(self, steps: int = 40, width: int = 4, *, name: str | None = None, cost: Cost | None = None) -> None:
        super().__init__(name=name, cost=cost)
        self._steps, self._width = whole_at_least("steps", steps, 1), whole_at_least("width", width, 1)
        require_pool_size(self, self._steps * self._width)

    def bind(self, problem: Problem) -> Source:
        proposals: list[Proposal] = []

        def source(stage: Stage) -> list[Proposal]:
            if not proposals:
                proposals.append(self.propose(problem, self._arnoldi(stage)))
            return proposals

        return source

    def _arnoldi(self, stage: Stage) -> Block:
        problem, unknowns = stage.problem, stage.problem.unknowns
        block = stage.residuals.mixtures(load_mix(stage, self._width, Stream.RESPONSES))
        apply: Callable[[Block], Block] = problem.system.apply
        if problem.system.test_unknowns:  # only the normal equations are square
            block, apply = problem.geometry.pull_back(block), problem.geometry.dual
        span = Incumbent(Euclidean(problem.comm, unknowns.local_size, unknowns.dtype, problem.constraints.impose))
        for _ in islice(span.arnoldi(block, apply), self._steps):
            pass
        return span.basis
