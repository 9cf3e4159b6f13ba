"""What srfire is compared with: pyMOR's two ways to a basis, and sparse backsolves."""

import importlib.util
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from srfire.linalg.blocks import chunks
from srfire.linalg.operators import local_rows
from srfire.linalg.solvers import SOLVE_WIDTH, cholesky, lu
from srfire.support import optional

from ..harness.context import SetupError
from ..models.darcy import Darcy


class Backsolves:
    """Full solves with a reused factorization, which has the same tuning and block width as srfire's own."""

    def __init__(self, matrix: Any, *, definite: bool = False) -> None:
        self.matrix, self._solver = matrix, cholesky(matrix) if definite else lu(matrix, {})

    def in_blocks(self, loads: NDArray) -> NDArray:
        solutions = np.empty_like(loads, order="F")
        for part in chunks(loads.shape[1], SOLVE_WIDTH):
            self._solver.solve(loads[:, part], out=solutions[:, part])
        return solutions

    def one_by_one(self, loads: NDArray) -> NDArray:
        solutions, (solution, load) = np.empty_like(loads, order="F"), self.matrix.createVecs()
        for column in range(loads.shape[1]):
            load.array[:] = loads[:, column]
            self._solver.ksp.solve(load, solution)
            solutions[:, column] = solution.array_r
        return solutions


def cholmod(model: Darcy) -> Backsolves:
    return Backsolves(fd.assemble(model.form, bcs=model.bc).petscmat, definite=True)


def import_pymor() -> Any:
    if importlib.util.find_spec("pymor") is None:
        raise SetupError("this benchmark needs pyMOR: pip install pymor")
    basic = optional.import_pymor()
    basic.set_log_levels({"pymor": "ERROR"})
    return basic


class Pymor:
    """Each method goes from assembled loads to an energy-orthonormal basis, assembly and factorization included."""

    def __init__(self, model: Darcy, loads: NDArray, dim: int, seed: int) -> None:
        self._pymor, self._model, self._loads, self._dim, self._seed = import_pymor(), model, loads, dim, seed

    def pod(self) -> NDArray:
        """Snapshots by pyMOR's own sparse solver."""
        operator = self._operator(fd.assemble(self._model.form, bcs=self._model.bc).petscmat)
        return self._compress(operator.apply_inverse(operator.range.from_numpy(self._loads)), operator)

    def pod_with_cholmod(self) -> NDArray:
        full = cholmod(self._model)
        operator = self._operator(full.matrix)
        return self._compress(operator.source.from_numpy(full.in_blocks(self._loads)), operator)

    def range_finder(self) -> NDArray:
        from pymor.algorithms.rand_la import RandomizedRangeFinder
        from pymor.operators.constructions import InverseOperator, VectorArrayOperator

        operator = self._operator(fd.assemble(self._model.form, bcs=self._model.bc).petscmat)
        responses = InverseOperator(operator) @ VectorArrayOperator(operator.range.from_numpy(self._loads))
        with self._pymor.new_rng(self._seed):
            return RandomizedRangeFinder(responses, range_product=operator).find_range(basis_size=self._dim).to_numpy()

    def _operator(self, matrix: Any) -> Any:
        return self._pymor.NumpyMatrixOperator(local_rows(matrix).tocsc())

    def _compress(self, snapshots: Any, product: Any) -> NDArray:
        return self._pymor.pod(snapshots, product=product, modes=self._dim, rtol=0)[0].to_numpy()
