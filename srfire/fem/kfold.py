"""The k-fold copy of a function space, and of a bilinear form on it."""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.classes import Argument, ComponentTensor, Conditional, Index, IndexSum, ListTensor, MultiIndex, Zero
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ..linalg.blocks import Block
from .forms import Expression
from .spaces import FunctionSpace, scalar_element, shaped_space


def kfold_space(field: FunctionSpace, width: int) -> FunctionSpace:
    """A space whose data are the rows of a block of `width` functions in the field."""
    return shaped_space(field.mesh(), scalar_element(field), (*field.shape, width))


def as_block(data: np.ndarray) -> Block:
    """A k-fold function's data, seen as a block."""
    return data.reshape(-1, data.shape[-1])


def kfold_action(form: ufl.Form, columns: fd.Function, tests: Argument) -> ufl.Form:
    """The linear form sum_j form(columns_j, tests_j).

    The sum is an index, not k terms, so the kernel is as short as the form's own and its innermost
    loop runs over the columns.
    """
    test, trial = form.arguments()
    column = Index()
    substitute = _Substitute({test: _slice(tests, test, column), trial: _slice(columns, trial, column)}, column)
    integrals = [
        integral.reconstruct(IndexSum(map_expr_dag(substitute, integral.integrand()), MultiIndex((column,))))
        for integral in apply_derivatives(apply_algebra_lowering(form)).integrals()
    ]
    return ufl.Form(integrals)


def _slice(folded: Expression, original: Argument, column: Index) -> Expression:
    """One column of a k-fold function, with the original's shape."""
    axes = ufl.indices(len(original.ufl_shape))
    position = len(original.function_space().shape)
    entry = folded[(*axes[:position], column, *axes[position:])]
    return ComponentTensor(entry, MultiIndex(axes)) if axes else entry


class _Substitute(MultiFunction):
    """Replaces arguments by expressions with a free index, which the zeros beside them must carry too."""

    def __init__(self, replacements: dict[Argument, Expression], column: Index) -> None:
        super().__init__()
        self._replacements, self._column = replacements, column.count()

    expr = MultiFunction.reuse_if_untouched

    def argument(self, argument: Argument) -> Expression:
        return self._replacements[argument]

    def list_tensor(self, original: ListTensor, *entries: Expression) -> Expression:
        return self.reuse_if_untouched(original, *self._aligned(entries))

    def conditional(self, original: Conditional, condition: Expression, *branches: Expression) -> Expression:
        return self.reuse_if_untouched(original, condition, *self._aligned(branches))

    def _aligned(self, operands: tuple[Expression, ...]) -> list[Expression]:
        indexed = next((operand for operand in operands if self._column in operand.ufl_free_indices), None)
        if indexed is None:
            return list(operands)
        zero = Zero(indexed.ufl_shape, indexed.ufl_free_indices, indexed.ufl_index_dimensions)
        # The form is bilinear, so whatever stands beside an argument without holding it is zero.
        return [operand if self._column in operand.ufl_free_indices else zero for operand in operands]
