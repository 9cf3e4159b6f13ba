"""pyMOR's certified reduced basis for its thermal blocks, as its manual builds it, and with srfire's sparse solver."""

from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .baselines import Backsolves, import_pymor


class PymorBlocks:
    """The full model on pyMOR's own grid, whose squares are cut in four. Its output is the integral of the solution."""

    def __init__(self, cells: int, blocks: tuple[int, int]) -> None:
        self._pymor = pymor = import_pymor()
        problem = pymor.thermal_block_problem(blocks).with_(outputs=[("l2", pymor.ConstantFunction(1.0, 2))])
        # It rounds the number of cells up, so a diameter that is a rounding too small would give one more.
        self.full, grid_data = pymor.discretize_stationary_cg(problem, diameter=(1 + 1e-9) / cells)
        self._cells, self._points = cells, grid_data["grid"].centers(2)
        self._fixed = grid_data["boundary_info"].dirichlet_boundaries(2)

    def parse(self, rows: NDArray) -> list[Any]:
        return [self.full.parameters.parse(row) for row in rows]

    def order_of(self, points: NDArray) -> NDArray:
        """pyMOR's number for the node at each point."""
        theirs, ours = (np.rint(2 * self._cells * p).astype(int) @ [1, 4 * self._cells] for p in (self._points, points))
        order = np.argsort(theirs)
        return order[np.searchsorted(theirs, ours, sorter=order)]

    def with_cholmod(self) -> Any:
        """Cholesky needs symmetry, so the boundary's columns are cleared like its rows. No solution changes."""
        operator, product = self.full.operator, self.full.h1_0_semi_product
        free = scipy.sparse.diags(np.isin(np.arange(self.full.order), self._fixed, invert=True).astype(float))
        boundary, *terms = operator.operators
        terms = [term.with_(matrix=(term.matrix @ free).tocsc()) for term in terms]
        return self.full.with_(
            operator=operator.with_(operators=[boundary, *terms], solver=_cholmod_solver()),
            products={"h1_0_semi": product.with_(solver=_cholmod_solver())},
        )

    def greedy(self, full: Any, training: list[Any], tol: float) -> tuple[Any, Any]:
        """The reduced model and its reductor. pyMOR's check of the basis is off, which only makes it faster."""
        coercivity = self._pymor.ExpressionParameterFunctional("min(diffusion)", full.parameters)
        reductor = self._pymor.CoerciveRBReductor(
            full, product=full.h1_0_semi_product, coercivity_estimator=coercivity, check_orthonormality=False
        )
        return self._pymor.rb_greedy(full, reductor, training, rtol=tol)["rom"], reductor


def query(reduced: Any, mu: Any) -> dict[str, Any]:
    """What an answer of srfire's holds: the coefficients, the output, and a bound on each."""
    return reduced.compute(solution=True, solution_error_estimate=True, output=True, output_error_estimate=True, mu=mu)


def _cholmod_solver() -> Any:
    from pymor.bindings.scipy import ScipyLinearSolver

    class Cholmod(ScipyLinearSolver):
        """It keeps the factors of the last matrix, so the inner product is factorized once."""

        _matrix = None

        def _solve_impl(self, matrix: Any, loads: NDArray, initial_guess: object, promoted_type: object) -> NDArray:
            if matrix is not self._matrix:
                rows = matrix.tocsr()
                entries = rows.indptr, rows.indices, rows.data
                copy = PETSc.Mat().createAIJ(rows.shape, csr=entries, comm=MPI.COMM_SELF)
                self._matrix, self._factors = matrix, Backsolves(copy, definite=True)
            return self._factors.in_blocks(np.asfortranarray(loads))

    return Cholmod()
