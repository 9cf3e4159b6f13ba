"""The rules of the layout that import-linter cannot state."""

import ast
import re
from inspect import ismodule

import pytest

import srfire

from ..commands import ROOT

PUBLIC_PACKAGES = {"srfire": srfire} | {f"srfire.{n}": p for n in srfire.__all__ if ismodule(p := getattr(srfire, n))}
MAY_GO_DEEPER = ("benchmarks", "scaling", "harness")
# Firedrake's and PyOP2's data structures. A release may change them, and then only srfire.fem must follow.
INTERNALS = re.compile(
    r"dat|dof_dset|\w*_node_map|(cell|node|boundary)_set|(ex|in)terior_facets|topology_dm|finat_element|boundary_nodes"
)


def modules(folder):
    return {path.relative_to(ROOT / folder): ast.parse(path.read_text()) for path in (ROOT / folder).rglob("*.py")}


def imports(tree):
    """Each absolute import, as its module and the name taken from that."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ((node.module, alias.name) for alias in node.names)


def private_names(trees):
    """Those that the library defines itself, and those of a named tuple."""
    nodes = [node for tree in trees for node in ast.walk(tree)]
    methods = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    stored = {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
    fields = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    return methods | stored | fields | {"_asdict", "_replace", "_fields"}


def uses_of_internals(tree, own):
    for module, name in imports(tree):
        if module.startswith(("pyop2", "tsfc", "firedrake.")) or (module == "firedrake" and name):
            yield module
    for node in (node for node in ast.walk(tree) if isinstance(node, ast.Attribute)):
        if INTERNALS.fullmatch(node.attr) or (re.match("_[a-z]", node.attr) and node.attr not in own):
            yield node.attr


def test_only_fem_knows_firedrakes_internals():
    library = modules("srfire")
    own = private_names(library.values())
    found = {str(path): set(uses_of_internals(tree, own)) for path, tree in library.items()}
    assert {path.partition("/")[0] for path, uses in found.items() if uses} == {"fem"}, {
        path: uses for path, uses in found.items() if uses and not path.startswith("fem/")
    }


@pytest.mark.parametrize("folder", ["suites", "examples"])
def test_clients_import_only_public_names(folder):
    def is_public(module, name):
        return module in PUBLIC_PACKAGES and name in (None, *PUBLIC_PACKAGES[module].__all__)

    assert not [
        (str(path), module, name)
        for path, tree in modules(folder).items()
        for module, name in imports(tree)
        if path.parts[0] not in MAY_GO_DEEPER and module.partition(".")[0] == "srfire" and not is_public(module, name)
    ]


def test_each_package_has_its_tests_and_its_row_on_the_architecture_page():
    page = (ROOT / "docs/architecture.md").read_text()
    for package in (path.parent.name for path in (ROOT / "srfire").glob("*/__init__.py")):
        assert f"`{package}/`" in page
        assert list((ROOT / "tests" / package).glob("test_*.py")), package
