"""The reverse of `recording`: the steps of `runtime.formulas` as UFL again."""

import operator
from collections.abc import Callable, Sequence

import ufl

from ...fem.forms import Expression
from ...runtime.formulas import Formulas


def _holds(test: Expression) -> Expression:
    return test if isinstance(test, ufl.classes.Condition) else ufl.ne(test, 0)


# The others have their own names in UFL.
_BUILDERS: dict[str, Callable] = {
    "sum": operator.add,
    "product": operator.mul,
    "division": operator.truediv,
    "power": operator.pow,
    "abs": abs,
    "erf": lambda x: ufl.erf(ufl.real(x)),  # UFL would take a bare Constant for a number
    "and_condition": ufl.And,
    "or_condition": ufl.Or,
    "not_condition": ufl.Not,
    "conditional": lambda test, *branches: ufl.conditional(_holds(test), *branches),
} | {f"bessel_{kind}": getattr(ufl, f"bessel_{kind.upper()}") for kind in "jyik"}


def expressions_of(formulas: Formulas, columns: Sequence[Expression]) -> list[Expression]:
    """Its results, with an expression in place of each column of a row."""
    found: list[Expression] = []
    for name, *operands in formulas.steps:
        if name == "parameter":
            found.append(columns[operands[0]])
        elif name == "number":
            found.append(ufl.as_ufl(int(operands[0]) if abs(operands[0]) in range(100) else operands[0]))
        else:
            found.append(ufl.as_ufl((_BUILDERS.get(name) or getattr(ufl, name))(*(found[i] for i in operands))))
    return [found[place] for place in formulas.results]
