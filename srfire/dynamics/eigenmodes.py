"""The slowest modes of an evolution, as candidates."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..candidates.shared.family import Cost, Family, Source
from ..linalg.blocks import Block, combine, inner
from ..linalg.definite import random_vectors
from ..linalg.eigen import dominant_subspace
from ..linalg.operators import multiply
from ..linalg.solvers import lu
from ..problem import Problem
from ..schur.incumbent import Incumbent
from ..support.arguments import whole_at_least
from .evolution import Evolution

_FIRST_SHIFT = 1e-4  # of a rough function's rate


class Eigenmodes(Family):
    """Candidates that are an evolution's slowest modes: the solutions of J v = lambda M v with the least |lambda|.

    In a real problem a complex pair counts twice, and its two real functions are one block, since the flow turns each
    into the other. Gradients and other static states, which have lambda = 0, are left out. Construction finds the
    modes.

    Args:
        system: the family serves its `problem` and no other.
        count: the number of modes.
        name, cost: as in `Family`.

    Attributes:
        values: the lambdas, by rising magnitude.

    Raises:
        ValueError: if `count` is below 1, or the system has fewer modes that are not static.
        SolverError: if SLEPc does not converge.
    """

    name = "eigenmodes"

    def __init__(self, system: Evolution, count: int, *, name: str | None = None, cost: Cost | None = None) -> None:
        super().__init__(name=name, cost=cost)
        system.require_unchanged()
        self._problem, count = system.problem, whole_at_least("count", count, 1)
        rough = system.read_states(random_vectors(self._problem.operator, 1))
        energy = self._problem.geometry
        shift = _FIRST_SHIFT * (energy.residual_norms(multiply(system.generator, rough)) / energy.norms(rough))[0]
        if shift == 0:
            raise ValueError("the generator is zero, and has no modes")
        values, vectors = _modes(system, count, shift)
        while abs(values[0]) < shift:  # slower modes may hide below the shift
            shift = abs(values[0]) / 10
            values, vectors = _modes(system, count, shift)
        self.values, self._blocks = values[:count], []
        for value, vector in zip(self.values, vectors.T, strict=False):
            if self._problem.unknowns.is_complex:
                self._blocks.append(vector[:, None])
            elif value.imag >= 0:
                self._blocks.append(np.column_stack([vector.real, vector.imag][: 1 + (value.imag > 0)]))

    def functions(self, problem: Problem) -> Block:
        if problem is not self._problem:
            raise ValueError("these modes belong to another Evolution's problem")
        return np.hstack(self._blocks)

    def bind(self, problem: Problem) -> Source:
        whole, sizes = self.propose(problem, self.functions(problem)), [block.shape[1] for block in self._blocks]
        numbers = np.repeat(np.arange(len(sizes)), sizes)
        proposals = [replace(whole, offered=numbers == i, together=True) for i in range(len(sizes))]
        return lambda stage: proposals


def _modes(system: Evolution, count: int, shift: float) -> tuple[NDArray, Block]:
    """(s M - J)^-1 J (s M - J)^-1 M has the eigenvalues lambda / (s - lambda)^2: about 1 / lambda, but 0 at 0."""
    problem, shifted = system.problem, system.mass * shift
    shifted.axpy(-1, system.generator, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    shifted.setOption(PETSc.Mat.Option.SYMMETRIC, False)
    solver = lu(shifted, {}, f"{system.options.prefix}modes_")

    def amplify(block: Block) -> Block:
        return shift * solver.solve(multiply(system.generator, solver.solve(multiply(system.mass, block))))

    span = Incumbent.spanning(problem.geometry, dominant_subspace(problem.operator, amplify, count))
    values, mix = np.linalg.eig(inner(problem.comm, span.basis, multiply(system.generator, span.basis)))
    order = np.lexsort([-values.imag, np.abs(values)])
    order = order[np.abs(values[order]) > 1e-9 * np.abs(values).max()]
    if len(order) < count:
        raise ValueError(f"the system has only {len(order)} modes that are not static, and {count} were asked for")
    return values[order], combine(span.basis, mix[:, order])
