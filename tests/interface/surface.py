"""Everything that a user's program may rely on, as lines of text. Run this module to print them.

A line is a name, and for a function or a class its parameters. The result types that public functions return count too,
under their bare names, though only their attributes do.
"""

import dataclasses
import inspect
import re
import typing
from enum import Enum
from functools import cached_property

import srfire
from suites.harness import cli, registry

from ..commands import ROOT


def public_names():
    """Each object in `srfire.__all__` or in that of a package listed there, by its dotted name."""
    found, packages = {}, [srfire]
    for package in packages:
        for name in package.__all__:
            item = getattr(package, name)
            if inspect.ismodule(item):
                packages.append(item)
            else:
                found[f"{package.__name__}.{name}"] = item
    return found


def members(kind):
    """A class's public methods, properties and constants. A field, or what `__init__` assigns, gives None."""
    found = {}
    for owner in (owner for owner in reversed(kind.__mro__) if _is_ours(owner)):
        assigned = re.findall(r"^\s+((?:[\w.*]+, )*[\w.*]+)(?:: [^=\n]+)? = ", inspect.getsource(owner), re.MULTILINE)
        found |= dict.fromkeys(re.findall(r"\bself\.(\w+)(?=,|$)", ", ".join(assigned)))
        found |= vars(owner) | dict.fromkeys(inspect.get_annotations(owner))
    return {name: item for name, item in found.items() if not name.startswith("_") or name == "__call__"}


def function_of(member):
    """The function behind a method or a property, or None for anything else."""
    if isinstance(member, property | cached_property):
        return member.fget if isinstance(member, property) else member.func
    member = inspect.unwrap(getattr(member, "__func__", member))
    return member if inspect.isfunction(member) else None


def result_types():
    """The classes that public functions return, or that their results hold, but that no package exports."""
    public, found = public_names().values(), {}
    pending = list(public)
    for item in pending:
        functions = [item] if not inspect.isclass(item) else filter(None, map(function_of, members(item).values()))
        annotations = [inspect.get_annotations(function).get("return") for function in functions]
        if dataclasses.is_dataclass(item):
            annotations += [field.type for field in dataclasses.fields(item) if not field.name.startswith("_")]
        for kind in (kind for annotation in annotations for kind in _classes_in(annotation)):
            is_result = dataclasses.is_dataclass(kind) or issubclass(kind, tuple) or "__call__" in vars(kind)
            if is_result and not any(kind is known for known in pending):
                found[kind.__name__] = kind
                pending.append(kind)
    return found


def lines():
    for name, item in public_names().items():
        is_plain = inspect.isclass(item) and issubclass(item, Enum | Exception)
        yield name if is_plain else name + _parameters(item)
    for name, kind in (public_names() | result_types()).items():
        for member, item in sorted(members(kind).items()) if inspect.isclass(kind) else ():
            is_method = function_of(item) and not isinstance(item, property | cached_property)
            yield f"{name}.{member}" + (_parameters(function_of(item)) if is_method else "")
    phony = re.search(r"^\.PHONY: (.*) FORCE$", (ROOT / "Makefile").read_text(), re.MULTILINE)[1]
    yield from (f"make {target}" for target in phony.split())
    for suite in registry.SUITES:
        yield from (f"make table-{name}" for name in suite.tables)
        yield from (f"make figure-{name}" for name in suite.figures)
    for command, parser in cli._parser()._subparsers._group_actions[0].choices.items():
        flags = (flag for flag in parser._option_string_actions if flag.startswith("--"))
        yield from (f"srfire {command} {flag}" for flag in flags)


def _is_ours(kind):
    return kind.__module__.startswith("srfire.")


def _classes_in(annotation):
    if inspect.isclass(annotation) and not typing.get_args(annotation):
        return [annotation] if _is_ours(annotation) else []
    return [kind for part in typing.get_args(annotation) for kind in _classes_in(part)]


def _parameters(item):
    given = inspect.signature(item).parameters.values()
    bare = [p.replace(annotation=p.empty, default=_literal(p.default)) for p in given if p.name not in ("self", "cls")]
    return str(inspect.Signature(bare))


def _literal(default):
    """A default that has no literal shows as `...`."""
    is_literal = isinstance(default, int | float | str | tuple | None) or default is inspect.Parameter.empty
    return default if is_literal else type("Shown", (), {"__repr__": lambda _: "..."})()


if __name__ == "__main__":
    print(*lines(), sep="\n")
