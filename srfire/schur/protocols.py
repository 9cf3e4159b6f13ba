"""What the engine asks of a geometry and of a pool of candidates."""

from typing import Protocol

from mpi4py import MPI
from numpy.typing import NDArray

from ..linalg.blocks import Block, Matrix


class InnerProduct(Protocol):
    """The inner product of two functions' images, <Tu, Tv> = u* N v.

    In the energy geometry N is the form's matrix. A minimum-residual geometry has N = B* M B.
    """

    comm: MPI.Intracomm
    local_size: int
    dtype: type

    @property
    def rounding(self) -> float:
        """The relative size, in this norm, of the rounding in one application of N."""

    def admit(self, functions: Block) -> None:
        """Remove, in place, what boundary conditions and the nullspace forbid."""

    def dual(self, functions: Block) -> Block:
        """N functions."""

    def images(self, basis: Block, duals: Block) -> Block:
        """B basis, given N basis."""


class Pool(Protocol):
    """Candidates C, which vanish on constrained unknowns and need never exist all at once."""

    @property
    def size(self) -> int: ...

    def columns(self, indices: NDArray) -> Block:
        """C[:, indices]."""

    def products(self, duals: Block) -> Matrix:
        """C* duals."""

    def squared_norms(self, geometry: InnerProduct) -> NDArray:
        """The diagonal of C* N C."""
