"""A block of UFL expressions, and its derivatives, at any values of some Constants."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc

from ...fem.forms import Expression
from ...fem.kfold import kfold_space
from ...fem.spaces import FunctionSpace, can_fold
from ...fem.unknowns import FunctionSpaceUnknowns
from ...fem.values import interpolation_into, on_nodes
from ...linalg.blocks import Block
from ...linalg.parallel import anywhere
from ...problem import Problem


class ParametricBlock:
    """Expressions in some Constants. One kernel gives all the values and one all the derivatives, at any parameters.

    It works on copies of the Constants, so the user's keep their values, and the form may share them.
    """

    def __init__(
        self,
        problem: Problem,
        expressions: Sequence[Expression],
        constants: Sequence[fd.Constant],
        penalty: Expression | float,
        name: str = "",
    ) -> None:
        unknowns = problem.unknowns
        if not isinstance(unknowns, FunctionSpaceUnknowns) or not all(map(can_fold, unknowns.function_space)):
            raise ValueError("discovery needs a problem on a function space, with no symmetric tensor in it")
        if not len(expressions):
            raise ValueError("a family to discover needs at least one function")
        self._name, self._problem, self._own = name, problem, [fd.Constant(0.0) for _ in constants]
        self._variables = [ufl.variable(constant) for constant in self._own]
        copies = dict(zip(constants, self._variables, strict=True))
        checked = [unknowns.expression(item, f"function {i}") for i, item in enumerate(expressions)]
        self._expressions = [ufl.replace(expression, copies) for expression in checked]
        penalty = ufl.replace(ufl.as_ufl(penalty), copies)
        if penalty.ufl_shape or ufl.domain.extract_domains(penalty):
            raise ValueError("the penalty must be a number, or a scalar expression in the Constants alone")
        terms = [penalty, *(ufl.diff(penalty, variable) for variable in self._variables)]
        self._penalty_terms = list(map(ufl.algorithms.expand_derivatives, terms))
        self._values = _Stack(problem, self._expressions)

    def values(self, parameters: NDArray) -> Block:
        return self._evaluate(self._values, parameters, "is not finite")

    def derivatives(self, parameters: NDArray) -> list[Block]:
        """A block for each parameter."""
        block = self._evaluate(self._derivatives, parameters, "has no finite derivative")
        return np.hsplit(block, len(self._variables))

    def penalty(self, parameters: NDArray) -> tuple[float, NDArray]:
        """Its value and gradient."""
        self._assign(parameters)
        try:
            with np.errstate(all="ignore"):
                found = np.array([term(()) for term in self._penalty_terms], dtype=complex)
        except (ArithmeticError, ValueError):
            found = np.array([np.nan])
        if not np.isfinite(found).all() or found.imag.any():
            raise self._refusal("has a penalty that is not finite", parameters)
        return float(found[0].real), found[1:].real

    @cached_property
    def _derivatives(self) -> "_Stack":
        return _Stack(self._problem, [ufl.diff(e, variable) for variable in self._variables for e in self._expressions])

    def _refusal(self, fault: str, parameters: NDArray) -> ValueError:
        return ValueError(
            f"the family {self._name!r} {fault} at the parameters {parameters.tolist()}, which lie within its bounds"
        )

    def _assign(self, parameters: NDArray) -> None:
        for constant, value in zip(self._own, parameters, strict=True):
            constant.assign(value)

    def _evaluate(self, stack: "_Stack", parameters: NDArray, fault: str) -> Block:
        self._assign(parameters)
        block = stack()
        if anywhere(self._problem.comm, not np.isfinite(block).all()):
            raise self._refusal(fault, parameters)
        self._problem.geometry.admit(block)
        return block


class _Stack:
    """Interpolates many expressions in one loop for each field, so that they share their common terms."""

    def __init__(self, problem: Problem, expressions: Sequence[Expression]) -> None:
        self._dtype, self._count, self._parts = problem.unknowns.dtype, len(expressions), []
        entries = np.empty((*expressions[0].ufl_shape, len(expressions)), dtype=object)
        for *index, column in np.ndindex(entries.shape):
            entries[*index, column] = expressions[column][tuple(index)] if index else expressions[column]
        entries = entries.reshape(-1, len(expressions))
        for field in problem.function_space:
            own, entries = np.split(entries, [field.value_size])
            target = fd.Function(kfold_space(field, len(expressions)))
            self._parts.append((interpolation_into(target, _folded(field, own)), target))

    @PETSc.Log.EventDecorator("srfire.parametric")
    def __call__(self) -> Block:
        for interpolate, _ in self._parts:
            interpolate()
        rows = np.vstack([on_nodes(target).reshape(-1, self._count) for _, target in self._parts])
        return np.ascontiguousarray(rows.T).view(self._dtype).T


def _folded(field: FunctionSpace, entries: NDArray) -> Expression:
    """Entries indexed [component, column], as a value of the k-fold space."""
    tensor = np.moveaxis(entries.reshape(*field.value_shape, -1), -1, len(field.shape))
    # Firedrake would still pass a kernel the Constants that differentiation removes.
    return ufl.algorithms.expand_derivatives(ufl.as_tensor(tensor.tolist()))
