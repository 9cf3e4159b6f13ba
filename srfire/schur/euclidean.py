"""The geometry of plain vectors."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

from ..linalg.blocks import Block
from ..linalg.dense import EPSILON


@dataclass
class Euclidean:
    """`restrict` projects a block, in place, onto the vectors that are admitted."""

    comm: MPI.Intracomm
    local_size: int
    dtype: type
    restrict: Callable[[Block], None]
    rounding: float = EPSILON

    def admit(self, functions: Block) -> None:
        self.restrict(functions)

    def dual(self, functions: Block) -> Block:
        return functions.copy(order="F")

    def images(self, basis: Block, duals: Block) -> Block:
        return duals
