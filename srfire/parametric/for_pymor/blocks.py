"""Our distributed blocks as pyMOR's vector arrays, and our operators on them. Every rank makes the same calls."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymor.operators.interface import Operator as PymorOperator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorArray, NumpyVectorArrayImpl

from ...linalg.blocks import Block
from ...linalg.operators import Operator
from ...linalg.parallel import all_reduce
from ...problem import Problem


class BlockArray(NumpyVectorArray):
    """NumPy holds this rank's rows, and what is summed over rows is then summed over the ranks."""

    @property
    def block(self) -> Block:
        return super().to_numpy()

    def to_numpy(self, ensure_copy: bool = False) -> NDArray:
        """With the rows of all ranks."""
        own = super().to_numpy(ensure_copy)
        return own if self.space.comm.size == 1 else np.vstack(self.space.comm.allgather(own))

    def inner(self, other: "BlockArray", product: PymorOperator | None = None) -> NDArray:
        return self._summed(super().inner(other, product), product)

    def pairwise_inner(self, other: "BlockArray", product: PymorOperator | None = None) -> NDArray:
        return self._summed(super().pairwise_inner(other, product), product)

    def gramian(self, product: PymorOperator | None = None) -> NDArray:
        return self.inner(self, product)

    def norm2(self, product: PymorOperator | None = None, *args: Any, **options: Any) -> NDArray:
        return self._summed(super().norm2(product, *args, **options), product)

    def norm(self, product: PymorOperator | None = None, *args: Any, **options: Any) -> NDArray:
        return np.sqrt(self.norm2(product, *args, **options))

    def dofs(self, dof_indices: Sequence[int]) -> NDArray:
        places, found = np.asarray(dof_indices, int) - self.space.rows.start, np.zeros((len(dof_indices), len(self)))
        is_own = (places >= 0) & (places < len(self.space.rows))
        found[is_own] = self.block[places[is_own]]
        return all_reduce(self.space.comm, found)

    def amax(self) -> tuple[NDArray, NDArray]:
        sizes = np.vstack([np.abs(self.block), np.full(len(self), -1)])  # a rank may have no rows
        own = sizes.argmax(axis=0) + self.space.rows.start, sizes.max(axis=0)
        places, largest = map(np.array, zip(*self.space.comm.allgather(own), strict=True))
        return places[largest.argmax(axis=0), range(len(self))], largest.max(axis=0)

    def _summed(self, found: NDArray, product: PymorOperator | None) -> NDArray:
        """With a product, pyMOR has come through the plain one already."""
        return all_reduce(self.space.comm, found) if product is None else found


class BlockSpace(VectorSpace):
    """Of the unknowns of a `reference` problem."""

    def __init__(self, reference: Problem) -> None:
        self.reference, self.comm = reference, reference.comm
        self.dim, self.rows = reference.operator.size, reference.operator.rows

    def make_array(self, block: Block) -> BlockArray:
        """Of this rank's rows."""
        return BlockArray(self, NumpyVectorArrayImpl(np.asfortranarray(block)))

    def zeros(self, count: int = 1, reserve: int = 0) -> BlockArray:
        return BlockArray(self, NumpyVectorArrayImpl(np.zeros((len(self.rows), max(count, reserve)), order="F"), count))

    def from_numpy(self, data: NDArray, ensure_copy: bool = False) -> BlockArray:
        """Of all the rows."""
        return self.make_array(np.array(np.reshape(data, (self.dim, -1))[self.rows.start : self.rows.stop]))

    def free(self, block: Block) -> BlockArray:
        """Without the Dirichlet rows."""
        block = np.array(block, order="F")
        block[self.reference.constraints.rows] = 0
        return self.make_array(block)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlockSpace) and other.reference is self.reference

    def __hash__(self) -> int:
        return id(self.reference)


class FreeOperator(PymorOperator):
    """One of ours, on the unknowns that no Dirichlet condition fixes. It is zero on the others."""

    linear = True

    def __init__(
        self, space: BlockSpace, operator: Operator, solver: Solver | None = None, name: str | None = None
    ) -> None:
        self.space, self.operator, self.solver, self.name = space, operator, solver, name
        self.source = self.range = space

    def apply(self, U: BlockArray, mu: Mu | None = None) -> BlockArray:
        return self._by(self.operator.apply, U)

    def apply_adjoint(self, V: BlockArray, mu: Mu | None = None) -> BlockArray:
        return self._by(self.operator.apply_adjoint, V)

    def _by(self, apply: Callable[[Block], Block], functions: BlockArray) -> BlockArray:
        free = self.space.free(functions.block)
        return self.space.free(apply(free.block)) if len(free) else free


class ProblemSolver(Solver):
    """Solves with the `Problem` that belongs to the values, and so by the user's own solver."""

    def __init__(self, problem_at: Callable[[Mu | None], Problem]) -> None:
        self.problem_at = problem_at

    def _solve(self, operator: PymorOperator, V: BlockArray, mu: Mu | None, initial_guess: object) -> tuple:
        return self._responses(V, mu, adjoint=False), {}

    def _solve_adjoint(self, operator: PymorOperator, U: BlockArray, mu: Mu | None, initial_guess: object) -> tuple:
        return self._responses(U, mu, adjoint=True), {}

    def _responses(self, loads: BlockArray, mu: Mu | None, *, adjoint: bool) -> BlockArray:
        if not len(free := loads.space.free(loads.block)):
            return free
        return loads.space.make_array(self.problem_at(mu).geometry.respond(free.block, accuracy=0, adjoint=adjoint))
