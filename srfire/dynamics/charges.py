"""The Gauss law: the generator neither sees nor makes gradients, so only a load can change their part of a state.

That part is the state's *charge*. The *potentials* are the scalar functions whose gradients are meant.
"""

import numpy as np
from petsc4py import PETSc

from ..fem.prolongation import gradients
from ..fem.spaces import is_function_space
from ..linalg.blocks import Block, largest_entries
from ..linalg.noise import check_normals
from ..linalg.operators import local_rows, magnitudes, multiply
from ..linalg.parallel import anywhere, owned_range
from ..problem import Problem
from ..reduced.sparse_space import SparseBasis, SparseSpace


class Charges(SparseSpace):
    """The gradients of the potentials that vanish where the field's tangential part must.

    One random gradient shows if the generator plainly acts on them. No bound rests on that test.
    """

    def __init__(self, problem: Problem, generator: PETSc.Mat, potentials: SparseBasis) -> None:
        if is_function_space(potentials) and problem.function_space is not None:
            potentials = gradients(potentials, problem.function_space)
            if not _touches_conditions(problem, potentials):
                _drop_first_column(potentials)  # all of them together are a constant, which has no gradient
        super().__init__(problem, potentials)
        sample = self._sample()
        sizes = magnitudes(generator)
        for transpose in (False, True):
            image, scale = (multiply(a, b, transpose=transpose) for a, b in ((generator, sample), (sizes, abs(sample))))
            if largest_entries(self.comm, image)[0] > 1e-10 * largest_entries(self.comm, scale)[0]:
                raise ValueError("the generator has no Gauss law: it acts on gradients, as a conductivity does")

    def part(self, states: Block) -> Block:
        return self.expand(self.solve(self.test(self.dual(states))))

    def lie_in(self, coarse: SparseSpace) -> bool:
        sample = self._sample()
        coarse.admit(sample)
        return not anywhere(self.comm, sample.any())

    def _sample(self) -> Block:
        return self.expand(check_normals(owned_range(self.comm, self.embedding.getLocalSize()[1])))


def _touches_conditions(problem: Problem, matrix: PETSc.Mat) -> bool:
    return anywhere(problem.comm, local_rows(matrix)[problem.constraints.rows].count_nonzero() > 0)


def _drop_first_column(matrix: PETSc.Mat) -> None:
    scales = matrix.createVecRight()
    scales.array_w[:] = np.arange(*scales.getOwnershipRange()) > 0
    matrix.diagonalScale(R=scales)
