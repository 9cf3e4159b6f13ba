"""The Krylov space of the operator from the loads: what an unpreconditioned iteration would search."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..arguments import whole_at_least
from ..constraints import Constraints
from ..linalg.blocks import Block
from ..linalg.dense import EPSILON
from ..linalg.noise import Stream
from ..problem import Problem
from ..schur.incumbent import Incumbent
from .family import Cost, Family, Proposal, Source, require_pool_size
from .stage import Stage


class Krylov(Family):
    """The block Arnoldi vectors of `steps` steps from the first residuals, or from `width` mixtures of more.

    They need no solve. A label is a vector's place in that order, from 0.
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
        problem, count = stage.problem, stage.residuals.count
        mix = (
            np.eye(count) if count <= self._width else stage.random(Stream.RESPONSES).normal(size=(count, self._width))
        )
        unknowns, block = problem.unknowns, stage.residuals.mixtures(mix)
        span = Incumbent(_Euclidean(problem.comm, unknowns.local_size, unknowns.dtype, problem.constraints))
        for _ in range(self._steps):
            if not (new := span.absorb(block).rank):
                break
            block = problem.system.apply(span.basis[:, -new:])
        return span.basis


@dataclass
class _Euclidean:
    comm: MPI.Intracomm
    local_size: int
    dtype: type
    constraints: Constraints
    rounding: float = EPSILON

    def admit(self, functions: Block) -> None:
        self.constraints.impose(functions)

    def dual(self, functions: Block) -> Block:
        return functions.copy(order="F")

    def images(self, basis: Block, duals: Block) -> Block:
        return duals
