"""Turn UFL expressions of the parameters into the steps of `runtime.formulas`."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
import ufl

from ...fem.forms import Expression, node_kind
from ...runtime.formulas import OPERATIONS, Formulas, Step


class Symbol(fd.Constant):
    """One component of a parameter, which lies in the given `column` of a row. It stands in for the user's Constant."""

    def __init__(self, name: str, column: int) -> None:
        super().__init__(0.0, name=name)
        self.column = column

    def __str__(self) -> str:
        return self.name


class Recorder:
    """A growing list of steps. Each function of the parameters is known by its *place* there, and is recorded once."""

    def __init__(self) -> None:
        self._places: dict[Step, int] = {}

    def step(self, name: str, *operands: float) -> int:
        return self._places.setdefault((name, *operands), len(self._places))

    def number(self, value: float) -> int:
        return self.step("number", float(value))

    def expression(self, scalar: Expression) -> int:
        """Of parameters and numbers. Any other Constant counts as the number that it now holds."""
        return self._record(ufl.algorithms.expand_indices(scalar))

    def product(self, powers: Iterable[tuple[int, int]]) -> int:
        """Of some recorded functions, each to a whole power."""
        place = None
        for base, exponent in powers:
            factor = base if exponent == 1 else self.step("power", base, self.number(exponent))
            place = factor if place is None else self.step("product", place, factor)
        return self.number(1) if place is None else place

    def scaled(self, place: int, factor: float) -> int:
        return place if factor == 1 else self.step("product", self.number(factor), place)

    def formulas(self, results: Iterable[int]) -> Formulas:
        """Without the steps that those results do not need."""
        results = list(results)  # which may record them
        steps, needed = list(self._places), set(results)
        for place, (name, *operands) in reversed(list(enumerate(steps))):
            if place in needed and name in OPERATIONS:
                needed.update(operands)
        new = {old: place for place, old in enumerate(sorted(needed))}
        kept = [steps[old] for old in new]
        renumbered = [(step[0], *map(new.get, step[1:])) if step[0] in OPERATIONS else step for step in kept]
        return Formulas(renumbered, [new[place] for place in results])

    def _record(self, node: Expression) -> int:
        if isinstance(node, Symbol):
            return self.step("parameter", node.column)
        if isinstance(node, ufl.classes.Terminal | ufl.classes.Indexed):
            return self.number(np.real(node(())))
        if (kind := node_kind(node)) in ("conj", "real", "positive_restricted", "negative_restricted"):
            return self._record(*node.ufl_operands)
        if kind not in OPERATIONS:
            raise ValueError(f"a function of the parameters cannot hold {type(node).__name__}, as {node} does")
        return self.step(kind, *map(self._record, node.ufl_operands))
