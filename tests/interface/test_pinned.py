"""A program written against a release keeps working. pinned.txt has all that was ever promised, so it only grows."""

import ast
from pathlib import Path

import pytest

from . import surface

PINNED = Path(__file__).with_name("pinned.txt").read_text().splitlines()


def by_name(lines):
    return {line.partition("(")[0]: line for line in lines}


def parameters(line):
    """The positional and the keyword-only parameters, each with its default, and whether it takes more keywords."""
    found = ast.parse(f"def f{line[line.index('(') :]}: ...").body[0].args
    names = [argument.arg for argument in found.args]
    defaults = [None] * (len(names) - len(found.defaults)) + list(map(ast.unparse, found.defaults))
    keywords = {a.arg: d and ast.unparse(d) for a, d in zip(found.kwonlyargs, found.kw_defaults, strict=True)}
    return list(zip(names, defaults, strict=True)), keywords, bool(found.kwarg)


def accepts_every_call_to(new, old):
    if "(" not in old or "(" not in new:
        return new == old
    (was_positional, was_keywords, was_open), (positional, keywords, is_open) = parameters(old), parameters(new)
    before, now = dict(was_positional) | was_keywords, dict(positional) | keywords
    return (
        [name for name, _ in positional[: len(was_positional)]] == [name for name, _ in was_positional]
        and all(name in now and default in (None, now[name]) for name, default in before.items())
        and all(default is not None for name, default in now.items() if name not in before)
        and is_open >= was_open
    )


def test_nothing_that_was_promised_is_gone_or_changed():
    today = by_name(surface.lines())
    broken = [old for name, old in by_name(PINNED).items() if not accepts_every_call_to(today.get(name, ""), old)]
    assert not broken


def test_every_addition_is_pinned():
    assert not [line for line in surface.lines() if line not in PINNED], "add these to pinned.txt, if they are to stay"


@pytest.mark.parametrize(
    ("new", "is_compatible"),
    [
        ("f(a, b=1, c=3, *, d=2, e=4, **more)", True),
        ("f(a=0, b=1, d=2, **more)", True),
        ("f(a, c=3, b=1, *, d=2, **more)", False),
        ("f(a, *, b=1, d=2, **more)", False),
        ("f(x, b=1, *, d=2, **more)", False),
        ("f(a, b=5, *, d=2, **more)", False),
        ("f(a, b=1, *, d, **more)", False),
        ("f(a, b=1, *, d=2, e, **more)", False),
        ("f(a, b=1, *, d=2)", False),
        ("f", False),
        ("", False),
    ],
)
def test_the_comparison_tells_an_addition_from_a_break(new, is_compatible):
    assert accepts_every_call_to(new, "f(a, b=1, *, d=2, **more)") == is_compatible
