"""Full solves and true errors by Firedrake alone. Only audits and baselines use them."""

from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray


def positions(space: Any) -> NDArray:
    """The coordinates of a scalar space's local nodes."""
    vectors = fd.VectorFunctionSpace(space.mesh(), space.ufl_element())
    return fd.Function(vectors).interpolate(fd.SpatialCoordinate(space.mesh())).dat.data_ro.copy()


def values_of(function: fd.Function, dtype: Any = float) -> NDArray:
    """A function's local values, with each pair of components as one number if `dtype` is complex."""
    return function.dat.data_ro.reshape(-1).view(dtype)


def with_values(space: Any, values: NDArray) -> fd.Function:
    """The Function of a scalar space with these values at its local nodes."""
    function = fd.Function(space)
    function.dat.data_wo[:] = values
    return function


class Reference:
    """Errors are relative, in `norm` or else in the form's energy. Complex arrays stand for pairs of components."""

    def __init__(self, form: Any, bc: fd.DirichletBC | None, norm: Any = None) -> None:
        self._space, self._bc = form.arguments()[0].function_space(), bc
        matrix = fd.assemble(form, bcs=bc, mat_type="aij")
        self.matrix, self.solver = matrix.petscmat, fd.LinearSolver(matrix)
        self._norm = self.matrix if norm is None else fd.assemble(norm, mat_type="aij").petscmat

    def cofunction(self, load: NDArray) -> fd.Cofunction:
        cofunction = fd.Cofunction(self._space.dual())
        cofunction.dat.data_wo.reshape(-1).view(load.dtype)[:] = load
        if self._bc:
            self._bc.zero(cofunction)
        return cofunction

    def solve(self, load: NDArray) -> fd.Function:
        solution = fd.Function(self._space)
        self.solver.solve(solution, self.cofunction(load))
        return solution

    def solve_many(self, loads: NDArray) -> NDArray:
        return np.column_stack([values_of(self.solve(load), load.dtype) for load in loads.T])

    def error(self, exact: fd.Function, approximate: NDArray) -> float:
        return float(self.errors(values_of(exact, approximate.dtype)[:, None], approximate[:, None])[0])

    def errors(self, exact: NDArray, approximate: NDArray) -> NDArray:
        """Of each column. One exact column may stand for all."""
        return self._norms(exact - approximate) / self._norms(exact)

    def products(self, left: NDArray, right: NDArray) -> NDArray:
        """The real inner product of each column with its partner."""
        vector, image = self._norm.createVecs()
        found = []
        for first, second in zip(left.T, right.T, strict=True):
            vector.array.view(first.dtype)[:] = first
            self._norm.mult(vector, image)
            vector.array.view(second.dtype)[:] = second
            found.append(vector.dot(image))
        return np.array(found)

    def _norms(self, block: NDArray) -> NDArray:
        return np.sqrt(self.products(block, block))
