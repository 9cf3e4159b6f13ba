"""Schur-Riesz refinement on Firedrake: small certified models that answer many queries fast.

Make a `Problem` of a form, `refine` a space for some of its loads, and let that `Space` solve new ones, each with a
bound on its error. If Constants in the form vary, `reduce` a `ParametricProblem` instead. To read the method, start at
`refinement/algorithm.py`, and follow it down to `schur/`.

Firedrake is imported when a name is first used, so that `srfire.runtime` works where there is none.
"""

from importlib import import_module
from typing import TYPE_CHECKING

# ruff: noqa: F405
if TYPE_CHECKING:
    from . import candidates, certify, dpg, dynamics, flows, geometry, runtime
    from ._names import *  # noqa: F403

_PACKAGES = ("candidates", "certify", "dpg", "dynamics", "flows", "geometry", "runtime")

__all__ = [
    "BalancedVCycle",
    "Batch",
    "BorderedSpace",
    "Bulk",
    "Decision",
    "Enrichment",
    "FullSolutions",
    "Greedy",
    "Guarantee",
    "ParametricEvolution",
    "ParametricEvolutionModel",
    "ParametricModel",
    "ParametricProblem",
    "Problem",
    "Range",
    "Reduction",
    "Result",
    "Solution",
    "SolverError",
    "Space",
    "Status",
    "Transfer",
    "candidates",
    "certify",
    "complex_form",
    "complex_space",
    "discover",
    "dpg",
    "dynamics",
    "enclose_eigenvalue",
    "enrich",
    "flows",
    "forecast",
    "geometry",
    "load",
    "make_ensemble",
    "minimize",
    "point_loads",
    "prolongation",
    "read_permeability",
    "reduce",
    "refine",
    "runtime",
    "safe_transfer",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'srfire' has no attribute {name!r}")
        globals()[name] = (
            import_module(f".{name}", __name__)
            if name in _PACKAGES
            else getattr(import_module("._names", __name__), name)
        )
        return globals()[name]
