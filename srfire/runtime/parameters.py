"""A problem's named parameters and their ranges. Inside the library, one query's values are one *row* of numbers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .packing import storable

Values: TypeAlias = Mapping[str, ArrayLike]
ManyValues: TypeAlias = Values | Iterable[Values]


@storable("parameter")
class Parameter(NamedTuple):
    """`low` and `high` have the parameter's shape. With `log`, its values are spread evenly in their logarithm."""

    name: str
    low: NDArray
    high: NDArray
    log: bool

    @classmethod
    def checked(cls, name: str, shape: tuple[int, ...], low: ArrayLike, high: ArrayLike, log: bool) -> "Parameter":
        ends = [_numbers(end, f"an end of the range of {name!r}") for end in (low, high)]
        if any(end.shape not in ((), shape) for end in ends):
            raise ValueError(
                f"an end of the range of {name!r} must be one number, or have the Constant's shape {shape}"
            )
        low, high = (np.broadcast_to(end, shape) for end in ends)
        if np.any(low >= high):
            fault = "reversed" if np.any(low > high) else "empty"
            raise ValueError(f"the range of {name!r} is {fault}: it runs from {ends[0]} to {ends[1]}")
        if log and np.any(low <= 0):
            raise ValueError(f"the range of {name!r} is logarithmic, so it must lie above zero")
        return cls(name, low, high, bool(log))


@storable("box")
@dataclass(eq=False)
class Box:
    """The ranges of all the parameters. A row has each one's components in turn."""

    parameters: Sequence[Parameter]

    def __post_init__(self) -> None:
        parameters = self.parameters
        self._low = np.concatenate([p.low.ravel() for p in parameters])
        self._high = np.concatenate([p.high.ravel() for p in parameters])
        self.is_log = np.concatenate([np.full(p.low.size, p.log) for p in parameters])
        self._names, self.size = {p.name for p in parameters}, len(self._low)

    @property
    def widths(self) -> NDArray:
        """Of each column's range, or of its logarithm."""
        return self._spread(self._high) - self._spread(self._low)

    def row(self, values: Values) -> NDArray:
        """Of one query."""
        given = self._checked(values)
        for parameter, value in zip(self.parameters, given, strict=True):
            if value.shape != parameter.low.shape:
                raise ValueError(
                    f"the parameter {parameter.name!r} has shape {parameter.low.shape}, but its value has {value.shape}"
                )
        return np.concatenate([value.ravel() for value in given])

    def rows(self, values: ManyValues) -> NDArray:
        """Of many queries: a list of them, or arrays with a row for each. A value without rows holds for all."""
        if isinstance(values, Iterable) and not isinstance(values, Mapping | np.ndarray | str):
            return np.array([self.row(query) for query in values]).reshape(-1, self.size)
        given, counts = self._checked(values), {}
        for (name, low, *_), value in zip(self.parameters, given, strict=True):
            if low.shape not in (value.shape, value.shape[1:]):
                raise ValueError(f"the values of {name!r} need a row of shape {low.shape} each, but have {value.shape}")
            if value.ndim > low.ndim:
                counts[name] = len(value)
        if len(set(counts.values())) > 1:
            raise ValueError(f"the parameters must have as many values each, but have {counts}")
        count = next(iter(counts.values()), 1)
        sizes = [parameter.low.size for parameter in self.parameters]
        return np.hstack([np.broadcast_to(v.reshape(-1, n), (count, n)) for v, n in zip(given, sizes, strict=True)])

    def named(self, rows: NDArray) -> dict[str, NDArray]:
        """The last axis, split into the parameters and shaped as they are."""
        parts = np.split(rows, np.cumsum([parameter.low.size for parameter in self.parameters])[:-1], axis=-1)
        shapes = [rows.shape[:-1] + parameter.low.shape for parameter in self.parameters]
        return {p.name: part.reshape(shape)[()] for p, part, shape in zip(self.parameters, parts, shapes, strict=True)}

    def in_words(self, row: NDArray) -> str:
        rounded = np.array([float(f"{value:.6g}") for value in row])
        return ", ".join(f"{name} = {value.tolist()}" for name, value in self.named(rounded).items())

    def holds(self, row: NDArray) -> bool:
        return bool(np.all((self._low <= row) & (row <= self._high)))

    def widened_to(self, rows: NDArray) -> "Box":
        """The least box that also holds these rows. A range that then reaches zero is no longer logarithmic."""
        lows = self.named(np.minimum(self._low, rows.min(axis=0)))
        highs = self.named(np.maximum(self._high, rows.max(axis=0)))
        ranges = [(p.name, lows[p.name], highs[p.name], p.log) for p in self.parameters]
        return Box([Parameter(name, low, high, log and bool(np.all(low > 0))) for name, low, high, log in ranges])

    def from_unit(self, points: NDArray) -> NDArray:
        """The rows at points of the unit cube. Its corners give the ends of the ranges exactly."""
        low, high = self._spread(self._low), self._spread(self._high)
        rows = low + points * (high - low)
        np.exp(rows, out=rows, where=self.is_log)
        return np.where(points <= 0, self._low, np.where(points >= 1, self._high, rows))

    def to_unit(self, rows: NDArray) -> NDArray:
        """The nearest points of the unit cube."""
        low, high = self._spread(self._low), self._spread(self._high)
        return (self._spread(np.clip(rows, self._low, self._high)) - low) / (high - low)

    def _spread(self, rows: NDArray) -> NDArray:
        return np.log(rows, out=rows.copy(), where=self.is_log)

    def _checked(self, values: object) -> list[NDArray]:
        if not isinstance(values, Mapping):
            raise TypeError(f"values must be a dict with the keys {sorted(self._names)}, got {type(values).__name__}")
        if values.keys() != self._names:
            if unknown := [name for name in values if name not in self._names]:
                raise ValueError(f"there is no parameter {unknown[0]!r}: the parameters are {sorted(self._names)}")
            raise ValueError(f"the parameter {min(self._names - values.keys())!r} has no value")
        return [_numbers(values[p.name], f"a value of the parameter {p.name!r}") for p in self.parameters]


def _numbers(given: ArrayLike, what: str) -> NDArray:
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise ValueError(f"{what} is ragged: its rows differ in length") from error
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{what} must be real numbers, got {type(given).__name__} of {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} is not finite")
    return array.astype(float)
