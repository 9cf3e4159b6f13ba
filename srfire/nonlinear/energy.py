"""A nonlinear energy: its value, its linearizations, and Newton's descent within a space."""

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from ..fem.conditions import Conditions, conditions_on
from ..fem.form_operator import FormOperator
from ..fem.forms import l2_form
from ..fem.values import set_values, values_of
from ..linalg.blocks import Block, Matrix, inner
from ..linalg.dense import EPSILON
from ..linalg.operators import MatrixOperator
from ..linalg.pairs import NATIVE_COMPLEX
from ..linalg.solvers import NotDefinite, Options, SolverError
from ..problem import Problem

_NEWTON_STEPS, _HALVINGS = 200, 40


class NonlinearEnergy:
    """The form and its derivatives at a `state` of our own."""

    def __init__(
        self, energy: ufl.Form, u: fd.Function, bcs: Conditions, solver_parameters: Options | None, mat_type: str | None
    ) -> None:
        if not (isinstance(energy, ufl.Form) and isinstance(u, fd.Function)):
            raise TypeError("minimize needs a UFL form and the Function in it that varies")
        if energy.arguments() or u not in energy.coefficients():
            raise ValueError("the energy must be a form that holds u, and no test or trial function")
        if NATIVE_COMPLEX:
            raise ValueError("minimize needs a real PETSc build")
        conditions = conditions_on(u.function_space(), bcs)
        self.state, self._shift = u.copy(deepcopy=True), fd.Constant(0.0)
        self._parameters, self._mat_type = solver_parameters, mat_type
        for bc in conditions:
            bc.apply(self.state)
        self.guess = values_of(self.state).copy()
        self._bcs, self._form = fd.homogenize(conditions), ufl.replace(energy, {u: self.state})
        self._first = fd.derivative(self._form, self.state)
        second, mass = fd.derivative(self._first, self.state), l2_form(u.function_space())
        self._shifted, self._comm = second + self._shift * mass, u.function_space().comm
        self._shell, self._mass = FormOperator(self._shifted), self._trace(FormOperator(mass))
        if not np.isfinite(self.value()):
            raise ValueError("the energy is not finite at the first guess")

    def value(self) -> float:
        return float(fd.assemble(self._form))

    def gradient(self) -> Block:
        return values_of(fd.assemble(self._first))[:, None].copy()

    def size(self) -> float:
        column = values_of(self.state)[:, None]
        return float(np.sqrt(abs(self._curvatures(column)[0, 0])))

    def _curvatures(self, block: Block) -> Matrix:
        self._shift.assign(0)
        hessian = MatrixOperator(self._shell.assembled()) if self._mat_type == "aij" else self._shell
        return inner(self._comm, block, hessian.apply(block))

    def _trace(self, operator: FormOperator) -> float:
        return float(self._comm.allreduce(np.abs(operator.diagonal()).sum()))

    def linearized(self) -> tuple[Problem, bool]:
        """The second derivative with the least shift, in powers of four, that is definite; and if it needed one."""
        self._shift.assign(0)
        scale = (self._trace(self._shell) or 1.0) / self._mass
        for shift in (0.0, *scale * 4.0 ** np.arange(-12, 6)):
            self._shift.assign(shift)
            try:
                problem = Problem(self._shifted, self._bcs, solver_parameters=self._parameters, mat_type=self._mat_type)
                return problem, shift > 0
            except (NotDefinite, SolverError) as error:
                failure = error
        raise ValueError(f"no shift makes the energy's second derivative definite: {failure}")

    def descend(self, basis: Block) -> None:
        """Newton's method within the span, with negative curvature turned round and a backtracking search."""
        for _ in range(_NEWTON_STEPS if basis.shape[1] else 0):
            slope, before = inner(self._comm, basis, self.gradient())[:, 0], self.value()
            curvatures, axes = np.linalg.eigh(self._curvatures(basis))
            step = -axes @ (axes.T @ slope / np.maximum(np.abs(curvatures), 1e-8))
            start, promised = values_of(self.state).copy(), -slope @ step
            if promised <= 100 * EPSILON * max(abs(before), self.size() ** 2):
                return set_values(self.state, start + basis @ step)
            if not self._search(start, basis @ step, before, promised):
                return set_values(self.state, start)
        if basis.shape[1]:
            raise SolverError(f"the energy still falls after {_NEWTON_STEPS} Newton steps: it may have no minimum")

    def _search(self, start: NDArray, step: NDArray, before: float, promised: float) -> bool:
        for length in 0.5 ** np.arange(_HALVINGS):
            set_values(self.state, start + length * step)
            if (after := self.value()) < -1e150:
                raise SolverError("the energy falls without end: it has no minimum")
            if after < before - 1e-4 * length * promised:
                return True
        return False
