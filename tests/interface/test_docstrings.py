"""Each public name documents its arguments, its result and its errors, and has a real type for each."""

import dataclasses
import inspect
import re
from enum import Enum

import pytest

from .surface import function_of, members, public_names, result_types

PUBLIC = public_names() | result_types()
REFUSES = re.compile(r"\b(raise \w+Error|require_\w+\(|real_in\(|whole_at_least\(|finite_array\(|read_loads\()")


def section(text, *titles):
    """The names that the entries under some headings explain. An entry reads `a: ...` or `a, b: ...`."""
    bodies = re.findall(rf"^(?:{'|'.join(titles)}):\n((?:    .*\n?)+)", text, re.MULTILINE)
    entries = re.findall(r"^    ([\w*, ]+):", "".join(bodies), re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls") and name[0] != "_"]


def lacks(function, text):
    """What a function's docstring leaves out. One without arguments may give its result in its first line."""
    names, source = parameters(function), inspect.getsource(function)
    missing = [name for name in names if name not in section(text, "Args", "Attributes")]
    returns = names and inspect.get_annotations(function).get("return") is not None
    missing += ["Returns"] * bool(returns and "\nReturns:" not in text)
    return missing + ["Raises"] * bool(names and REFUSES.search(source) and not section(text, "Raises"))


def own_methods(kind):
    """Those that are not inherited, and that override none of ours or Firedrake's."""
    for name, member in members(kind).items():
        if function_of(member) and not any(hasattr(base, name) for base in kind.__mro__[1:]):
            yield name, function_of(member)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole(name):
    item = PUBLIC[name]
    text = inspect.cleandoc(item.__doc__ or "")
    assert text
    if not inspect.isclass(item):
        assert not lacks(inspect.unwrap(item), text)
        return
    if dataclasses.is_dataclass(item) or issubclass(item, tuple):
        assert not set(parameters(item)) - section(text, "Args", "Attributes")
    elif issubclass(item, Enum):
        assert set(item.__members__) == section(text, "Attributes")
    elif "__init__" in vars(item) and "Made by" not in text:  # a result's constructor is not for users
        assert not lacks(item.__init__, text)
    gaps = {n: lacks(f, inspect.getdoc(f)) if f.__doc__ else ["a docstring"] for n, f in own_methods(item)}
    assert not {method: gap for method, gap in gaps.items() if gap}


@pytest.mark.parametrize("name", PUBLIC)
def test_no_signature_has_a_bare_any(name):
    item = PUBLIC[name]
    parts = [item, vars(item).get("__init__"), *dict(own_methods(item)).values()] if inspect.isclass(item) else [item]
    for part in filter(None, parts):
        for argument, annotation in inspect.get_annotations(inspect.unwrap(part)).items():
            # PETSc's options, and NumPy's own aliases, do hold values of any type.
            text = re.sub(r"(Mapping|dict)\[str, (typing\.)?Any\]|numpy\..*", "", str(annotation))
            assert not re.search(r"\bAny\b", text), f"{argument} of {part.__qualname__}"
