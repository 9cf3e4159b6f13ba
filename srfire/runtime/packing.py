"""A model's parts as plain data: a tree that JSON can hold, and flat arrays. Unpacking builds only known classes."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Tree: TypeAlias = Any
Class = TypeVar("Class", bound=type)

_CLASSES: dict[str, type] = {}
_KINDS: dict[type, str] = {}
_AXES: dict[type, dict[str, str]] = {}
_STORED_AS = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}


def storable(kind: str, /, **axes: str) -> Callable[[Class], Class]:
    """Lets a dataclass or a named tuple be packed. Files hold its `kind` and its fields' names, so those must stay.

    `axes` has a letter for each axis of some array fields, and equal letters must have equal lengths.
    """

    def register(stored: Class) -> Class:
        _CLASSES[kind], _KINDS[stored], _AXES[stored] = stored, kind, axes
        return stored

    return register


def pack(item: object) -> tuple[Tree, dict[str, NDArray]]:
    """Fields may be arrays, what JSON can hold but for dicts, other storables, or lists of any of those."""
    arrays: dict[str, NDArray] = {}

    def tree_of(part: Any) -> Tree:
        if (stored := type(part)) in _KINDS:
            names = stored._fields if isinstance(part, tuple) else [field.name for field in dataclasses.fields(part)]
            return {"kind": _KINDS[stored], "fields": {name: tree_of(getattr(part, name)) for name in names}}
        if isinstance(part, np.ndarray):
            arrays[name := f"array_{len(arrays)}"] = part.astype(_STORED_AS[part.dtype.kind], copy=False).ravel()
            return {"array": name, "shape": part.shape}
        if isinstance(part, list | tuple):
            return list(map(tree_of, part))
        return part.item() if isinstance(part, np.generic) else part

    return tree_of(item), arrays


def unpack(tree: Tree, arrays: Mapping[str, NDArray]) -> Any:
    """Raises a ValueError, a TypeError or a LookupError if the parts do not fit together."""
    if isinstance(tree, list):
        return [unpack(part, arrays) for part in tree]
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        array = arrays[tree["array"]]
        if array.dtype not in _STORED_AS.values() or array.shape != (math.prod(tree["shape"]),):
            raise ValueError(f"{tree['array']} has the wrong size or type")
        return array.reshape(tree["shape"])
    return built(_CLASSES[tree["kind"]], {name: unpack(part, arrays) for name, part in dict(tree["fields"]).items()})


def built(stored: type, fields: Mapping[str, Any]) -> Any:
    """An instance, if the axes of its arrays agree."""
    lengths: dict[str, int] = {}
    for name, letters in _AXES[stored].items():
        shape = np.shape(fields[name])
        if shape != tuple(lengths.setdefault(*pair) for pair in zip(letters, shape, strict=True)):
            raise ValueError(f"{name} has the wrong shape")
    return stored(**fields)
