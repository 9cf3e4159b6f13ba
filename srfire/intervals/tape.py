"""A straight-line program of real scalar operations, which any arithmetic can run.

Its *leaves* are its inputs. Its *outputs* are the steps whose values are wanted.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from fractions import Fraction
from typing import NamedTuple, Protocol, Self, TypeVar

from .elementary import Elementary

_POLYNOMIAL = ("leaf", "add", "neg", "mul", "square")


class Arithmetic(Protocol):
    """What a tape runs on. It also has +, *, - and abs, and a method for "square", "maximum" and "angle"."""

    def apply(self, function: Elementary) -> Self: ...

    def select(self, above: Self, otherwise: Self, *, is_polynomial: bool) -> Self: ...


Number = TypeVar("Number", bound=Arithmetic)


class Step(NamedTuple):
    """A leaf has no operands, and its `detail` says which it is: a Fraction is an exact number."""

    operation: str
    operands: tuple[int, ...]
    detail: Hashable = None


class Tape:
    """Each value is the number of the step that makes it. Equal steps are shared, and exact numbers are folded."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._places: dict[Step, int] = {}
        self._is_polynomial: list[bool] = []
        self.zero, self.one = self.number(0), self.number(1)

    def leaf(self, detail: Hashable) -> int:
        return self.record("leaf", detail=detail)

    def number(self, value: float | Fraction) -> int:
        return self.leaf(Fraction(value))

    def exact(self, value: int) -> Fraction | None:
        detail = self.steps[value].detail
        return detail if isinstance(detail, Fraction) else None

    def record(self, operation: str, *operands: int, detail: Hashable = None) -> int:
        step = Step(operation, operands, detail)
        if step not in self._places:
            self._places[step] = len(self.steps)
            self.steps.append(step)
            self._is_polynomial.append(operation in _POLYNOMIAL and all(self._is_polynomial[i] for i in operands))
        return self._places[step]

    def add(self, a: int, b: int) -> int:
        if (x := self.exact(a)) is not None and (y := self.exact(b)) is not None:
            return self.number(x + y)
        return b if a == self.zero else a if b == self.zero else self.record("add", *sorted((a, b)))

    def subtract(self, a: int, b: int) -> int:
        return self.zero if a == b else self.add(a, self.negate(b))

    def negate(self, a: int) -> int:
        return self.record("neg", a) if (x := self.exact(a)) is None else self.number(-x)

    def multiply(self, a: int, b: int) -> int:
        if (x := self.exact(a)) is not None and (y := self.exact(b)) is not None:
            return self.number(x * y)
        for factor, other in ((a, b), (b, a)):
            if (x := self.exact(factor)) in (0, 1, -1):
                return self.zero if x == 0 else other if x == 1 else self.negate(other)
        return self.record("square", a) if a == b else self.record("mul", *sorted((a, b)))

    def apply(self, name: str, a: int, parameter: float = 0.0) -> int:
        return self.record("apply", a, detail=Elementary(name, parameter))

    def power(self, a: int, exponent: Fraction | int) -> int:
        exponent = Fraction(exponent)
        if exponent.denominator > 1 or abs(exponent) > 64:
            return self.apply("power", a, float(exponent))
        if exponent < 0:
            x = self.exact(a)
            return self.number(x ** int(exponent)) if x else self.apply("power", a, float(exponent))
        if exponent < 2:
            return a if exponent else self.one
        half = self.power(a, exponent // 2)
        return self.multiply(self.multiply(half, half), a if exponent % 2 else self.one)

    def select(self, switch: int, above: int, otherwise: int) -> int:
        """`above` where the switch is positive."""
        if (x := self.exact(switch)) is not None or above == otherwise:
            return above if x and x > 0 else otherwise
        return self.record("select", switch, above, otherwise, detail=self._is_polynomial[switch])

    def maximum(self, a: int, b: int) -> int:
        return self.record("maximum", a, b)

    def minimum(self, a: int, b: int) -> int:
        return self.negate(self.maximum(self.negate(a), self.negate(b)))

    def needed(self, outputs: Sequence[int]) -> dict[int, int]:
        """The steps on which the outputs depend, in order, each with the last step that uses it."""
        last_use = dict.fromkeys(outputs, len(self.steps))
        for place in range(max(outputs), -1, -1):
            if place in last_use:
                for operand in self.steps[place].operands:
                    last_use.setdefault(operand, place)
        return dict(sorted(last_use.items()))

    def run(self, outputs: Sequence[int], leaf: Callable[[Hashable], Number]) -> list[Number]:
        """Run the steps that the outputs need, in the arithmetic of what `leaf` returns."""
        last_use = self.needed(outputs)
        values: dict[int, Number] = {}
        for place in last_use:
            step = self.steps[place]
            values[place] = _perform(step, *(values[i] for i in step.operands)) if step.operands else leaf(step.detail)
            for operand in set(step.operands):
                if last_use[operand] == place:
                    del values[operand]
        return [values[place] for place in outputs]


def _perform(step: Step, first: Number, *others: Number) -> Number:
    if isinstance(step.detail, Elementary):
        return first.apply(step.detail)
    if step.operation == "select":
        return first.select(*others, is_polynomial=bool(step.detail))
    if step.operation in ("add", "mul", "neg", "abs"):
        return getattr(operator, step.operation)(first, *others)
    return getattr(first, step.operation)(*others)
