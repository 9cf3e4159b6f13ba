"""A user's own candidates."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..certify.prospective import Prospect
from ..fem.unknowns import Field, Fields, is_single
from ..linalg.blocks import Block
from ..problem import Problem
from .shared.family import Cost, Family, Proposal, Source
from .shared.stage import Stage

Candidates: TypeAlias = Family | Fields | Iterable[Family | Fields]


class Functions(Family):
    """A user's own candidates. Their Dirichlet values are set to zero.

    Args:
        functions: UFL expressions, Functions, or arrays of unknowns. A 2-D array has a column for each.
        together: whether they are one block, accepted whole or not at all.
        prospect: if they are computed stand-ins for an ideal block, its certified data, or a function of the cycle
            that gives those. They then go together, and only when the prospective contraction is below one.
        name, cost: as in `Family`.
    """

    name = "functions"
    is_stateless = True

    def __init__(
        self,
        functions: Fields,
        *,
        together: bool = False,
        prospect: Prospect | Callable[[Stage], Prospect] | None = None,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(name=name, cost=cost)
        # A family may be bound many times, and an iterator can be read only once.
        self._functions = list(functions) if isinstance(functions, Iterator) else functions
        self._together, self._prospect = together or prospect is not None, prospect

    def functions(self, problem: Problem) -> Iterable[Field]:
        return self._functions

    def bind(self, problem: Problem) -> Source:
        proposal = replace(self.propose(problem, self._functions), together=self._together)

        def source(stage: Stage) -> list[Proposal]:
            prospect = self._prospect(stage) if callable(self._prospect) else self._prospect
            return [replace(proposal, prospect=prospect)]

        return source


def all_functions(problem: Problem, families: list[Family]) -> Block:
    """The `functions` of some families, in their order, as one block."""
    unknowns = problem.unknowns
    return np.hstack([unknowns.functions([]), *(unknowns.functions(family.functions(problem)) for family in families)])


def as_families(candidates: Candidates) -> list[Family]:
    """Families from a list that mixes them with loose functions, which form one family, and lists of functions."""
    if isinstance(candidates, Family):
        return [candidates]
    if is_single(candidates) or getattr(candidates, "ndim", 0) == 2:
        return [Functions(candidates)]
    families: list[Family] = []
    loose = []
    for item in candidates:
        if isinstance(item, type):
            raise TypeError(f"candidates holds the class {item.__name__}: pass an instance, {item.__name__}(...)")
        if isinstance(item, Family):
            families.append(item)
        elif is_single(item):
            loose.append(item)
        else:
            families.append(Functions(item))
    return [*families, Functions(loose)] if loose else families
