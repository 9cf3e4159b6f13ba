"""Firedrake's CheckpointFile without its use of pickle and eval, so that opening a file runs no code from it."""

import ast
import json

import finat.ufl
import firedrake as fd
import numpy as np
import ufl

from .spaces import Element


class DataCheckpoint(fd.CheckpointFile):
    def _pickle(self, names: dict[str, str]) -> np.void:
        return np.void(json.dumps(names).encode())

    def _unpickle(self, stored: np.void) -> dict[str, str]:
        return json.loads(stored.tobytes())

    def _load_ufl_element(self, path: str, name: str) -> Element:
        return parse_element(self.get_attr(path, name + "_repr"))


def _is_vocabulary(item: object) -> bool:
    kinds = (finat.ufl.FiniteElementBase, ufl.AbstractCell, ufl.sobolevspace.SobolevSpace)
    return issubclass(item, kinds) if isinstance(item, type) else isinstance(item, kinds)


_VOCABULARY = {name: item for module in (ufl, finat.ufl) for name, item in vars(module).items() if _is_vocabulary(item)}


def parse_element(text: str) -> Element:
    """An element from its repr, which may name only elements, cells, Sobolev spaces and literals."""

    def build(node: ast.expr) -> object:
        match node:
            case ast.Name(id=name) if name in _VOCABULARY:
                return _VOCABULARY[name]
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=keywords) if name in _VOCABULARY:
                return _VOCABULARY[name](*map(build, arguments), **{str(k.arg): build(k.value) for k in keywords})
            case ast.Tuple(elts=entries) | ast.List(elts=entries):
                return tuple(map(build, entries))
        return ast.literal_eval(node)

    try:
        return build(ast.parse(text, mode="eval").body)
    except (SyntaxError, ValueError, TypeError) as error:
        raise ValueError(f"{text[:80]!r} does not describe a finite element") from error
