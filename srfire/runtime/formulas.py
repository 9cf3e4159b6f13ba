"""Functions of the parameters, held as data: a list of arithmetic steps, each on the results of earlier ones."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .packing import storable

Step: TypeAlias = tuple  # ("parameter", column), ("number", value), or an operation and the places of its operands

_FORGOTTEN = np.float64(np.nan)


class Operation(NamedTuple):
    """A function, and its derivative by each operand."""

    value: Callable
    slopes: tuple[Callable, ...]


def _flat(*operands: NDArray) -> float:
    return 0.0


def _test(comparison: Callable) -> Operation:
    return Operation(lambda *operands: 1.0 * comparison(*operands), (_flat, _flat))


def _bessel(value: Callable, slope: Callable) -> Operation:
    return Operation(value, (_flat, slope))


# By UFL's names. A condition is 1 or 0.
OPERATIONS = {
    "sum": Operation(np.add, (lambda a, b: 1.0, lambda a, b: 1.0)),
    "product": Operation(np.multiply, (lambda a, b: b, lambda a, b: a)),
    "division": Operation(np.divide, (lambda a, b: 1 / b, lambda a, b: -a / b**2)),
    "power": Operation(np.power, (lambda a, b: b * a ** (b - 1), lambda a, b: special.xlogy(a**b, a))),
    "abs": Operation(np.abs, (np.sign,)),
    "sqrt": Operation(np.sqrt, (lambda a: 0.5 / np.sqrt(a),)),
    "exp": Operation(np.exp, (np.exp,)),
    "ln": Operation(np.log, (np.reciprocal,)),
    "sin": Operation(np.sin, (np.cos,)),
    "cos": Operation(np.cos, (lambda a: -np.sin(a),)),
    "tan": Operation(np.tan, (lambda a: np.cos(a) ** -2,)),
    "sinh": Operation(np.sinh, (np.cosh,)),
    "cosh": Operation(np.cosh, (np.sinh,)),
    "tanh": Operation(np.tanh, (lambda a: np.cosh(a) ** -2,)),
    "asin": Operation(np.arcsin, (lambda a: (1 - a**2) ** -0.5,)),
    "acos": Operation(np.arccos, (lambda a: -((1 - a**2) ** -0.5),)),
    "atan": Operation(np.arctan, (lambda a: 1 / (1 + a**2),)),
    "atan2": Operation(np.arctan2, (lambda a, b: b / (a**2 + b**2), lambda a, b: -a / (a**2 + b**2))),
    "erf": Operation(special.erf, (lambda a: 2 / np.sqrt(np.pi) * np.exp(-(a**2)),)),
    "bessel_j": _bessel(special.jv, special.jvp),
    "bessel_y": _bessel(special.yv, special.yvp),
    "bessel_i": _bessel(special.iv, special.ivp),
    "bessel_k": _bessel(special.kv, special.kvp),
    "min_value": Operation(np.minimum, (np.less_equal, np.greater)),
    "max_value": Operation(np.maximum, (np.greater_equal, np.less)),
    "lt": _test(np.less),
    "le": _test(np.less_equal),
    "gt": _test(np.greater),
    "ge": _test(np.greater_equal),
    "eq": _test(np.equal),
    "ne": _test(np.not_equal),
    "and_condition": _test(np.logical_and),
    "or_condition": _test(np.logical_or),
    "not_condition": Operation(partial(np.subtract, 1.0), (_flat,)),
    "conditional": Operation(np.where, (_flat, lambda test, a, b: test, lambda test, a, b: 1 - test)),
}


class Weights(Protocol):
    """The coefficients of all the terms, as functions of the parameters."""

    @property
    def width(self) -> int:
        """How many there are."""

    @property
    def footprint(self) -> int:
        """How many numbers it holds for each row while it works."""

    def __call__(self, rows: NDArray) -> NDArray:
        """Indexed [row, term]."""

    def derivatives(self, rows: NDArray) -> NDArray:
        """Indexed [row, term, column of the row]."""


@storable("formulas")
@dataclass(frozen=True)
class Formulas:
    """`results` are the places among the `steps` of the functions that are wanted. They may be NaN or infinite."""

    steps: list[Step]
    results: list[int]

    def __post_init__(self) -> None:
        """Each step must be a known operation on earlier results, as one from a file need not be."""

        def are_below(places: Iterable, end: float) -> bool:
            return all(type(place) is int and 0 <= place < end for place in places)

        def is_step(place: int, name: str, *operands: float) -> bool:
            if name == "number":
                return len(operands) == 1 and type(operands[0]) is float
            count, end = (1, np.inf) if name == "parameter" else (len(OPERATIONS[name].slopes), place)
            return len(operands) == count and are_below(operands, end)

        if not (
            all(is_step(i, *step) for i, step in enumerate(self.steps)) and are_below(self.results, self.footprint)
        ):
            raise ValueError("a step is no known operation on earlier ones")

    @property
    def width(self) -> int:
        return len(self.results)

    @property
    def footprint(self) -> int:
        return len(self.steps)

    def __call__(self, rows: NDArray) -> NDArray:
        """Indexed [row, result]."""
        found = np.empty((len(rows), self.width))
        for result, values in enumerate(self.of_columns(rows.T)):
            found[:, result] = values
        return found

    def of_columns(self, columns: Sequence[NDArray] | NDArray) -> list[NDArray | np.float64]:
        """The results for arrays that broadcast together, each in the shape of those that it depends on."""
        values = self._values(columns, self._spent)
        return [values[place] for place in self.results]

    @np.errstate(all="ignore")
    def derivatives(self, rows: NDArray, count: int | None = None) -> NDArray:
        """Indexed [row, result, column of the row]. With a `count`, they are by so many of the first columns."""
        values, slopes, shape = self._values(rows.T, {}), list[NDArray](), rows[:, :count].shape
        for name, *operands in self.steps:
            slope = np.zeros(shape)
            if name == "parameter":
                slope[:, operands[0] : operands[0] + 1] = 1
            elif name != "number":
                for operand, by_operand in zip(operands, OPERATIONS[name].slopes, strict=True):
                    factor = np.reshape(by_operand(*(values[place] for place in operands)), (-1, 1))
                    # What a result does not depend on adds nothing, even where it is undefined.
                    slope += np.where((factor == 0) | (slopes[operand] == 0), 0, factor * slopes[operand])
            slopes.append(slope)
        return np.reshape([slopes[place] for place in self.results], (self.width, *shape)).transpose(1, 0, 2)

    @np.errstate(all="ignore")
    def _values(
        self, columns: Sequence[NDArray] | NDArray, spent: Mapping[int, list[int]]
    ) -> list[NDArray | np.float64]:
        values: list[NDArray | np.float64] = []
        for step, (name, *operands) in enumerate(self.steps):
            if name == "parameter":
                values.append(columns[operands[0]])
            elif name == "number":
                values.append(np.float64(operands[0]))
            else:
                values.append(OPERATIONS[name].value(*[values[place] for place in operands]))
                for place in spent.get(step, ()):
                    values[place] = _FORGOTTEN
        return values

    @cached_property
    def _spent(self) -> dict[int, list[int]]:
        """By step, the places that nothing needs after it. On many points, reusing their memory halves the time."""
        operations = ((step, operands) for step, (name, *operands) in enumerate(self.steps) if name in OPERATIONS)
        last_uses, found = {place: step for step, places in operations for place in places}, defaultdict(list)
        for place in last_uses.keys() - self.results:
            found[last_uses[place]].append(place)
        return dict(found)
