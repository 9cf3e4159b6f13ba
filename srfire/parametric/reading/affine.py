"""A problem as sums of terms, checked against the forms that it was found in."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...linalg.blocks import Block
from ...linalg.dense import ratio
from ...linalg.parallel import all_reduce
from ...problem import Problem
from ...problem.lift import constant_level
from ...runtime.defects import FORM, Defects
from ...runtime.formulas import Weights
from .checks import TermChecks, columns, trial_rows
from .given import DATA, GivenForms
from .sampled import Sampled
from .terms import THE_FORM, FormPart, Term, TermReader, whole_diagonal


@dataclass(frozen=True)
class AffineProblem:
    """The full problem of `runtime.galerkin`, with its `reference` at the values `centre`.

    `loads` has a column for each term of each side, and `sides` flags which are whose. `data` has a column for each
    term of the Dirichlet data. `diagonal` is the reference's without conditions, and `row_sizes`, indexed [term, row],
    are the sizes of the terms' entries in the same units.

    The parts that are `sampled` have no terms yet. A *surrogate* has terms for them too, and knows its `original`, how
    large its `defects` are, and if they are too large, the `shortfall` in words.
    """

    given: GivenForms
    formulas: Weights
    form_terms: list[FormPart]
    loads: Block
    sides: NDArray
    data: Block
    centre: NDArray
    reference: Problem
    diagonal: NDArray
    row_sizes: NDArray
    reader: TermReader
    sampled: list[Sampled]
    original: "AffineProblem | None" = None
    defects: Defects | None = None
    shortfall: str | None = None

    @classmethod
    def of(cls, given: GivenForms) -> "AffineProblem":
        reference = given.reference_at(given.centre)
        reader = TermReader(given, reference)
        form, boundary = reader.bilinear(given.form), reader.boundary(given.bcs)
        sides = {name: reader.linear(side, name) for name, side in given.sides.items()}
        terms: dict[str, list[Term]] = {THE_FORM: form, **sides, DATA: boundary}
        problem = cls(
            given,
            reader.recorder.formulas(term.coefficient for own in terms.values() for term in own),
            form_terms=[term.part for term in form],
            loads=columns([term for own in sides.values() for term in own], reference),
            sides=np.repeat(np.eye(len(sides), dtype=bool), list(map(len, sides.values())), axis=1),
            data=columns(boundary, reference),
            centre=given.centre,
            reference=reference,
            diagonal=reader.diagonal,
            row_sizes=np.reshape(list(map(reader.row_sizes, form)), (len(form), len(reader.diagonal))),
            reader=reader,
            sampled=[],
        )
        weights = np.hsplit(problem.weights(rows := trial_rows(given)), np.cumsum(list(map(len, terms.values())))[:-1])
        checks = TermChecks(given, reference, reader, terms, dict(zip(terms, weights, strict=True)))
        checks.require_solvable(problem.formulas.derivatives(rows))
        return replace(problem, sampled=checks.require_true_sums())

    def about(self, row: NDArray) -> "AffineProblem":
        """With its reference at other values."""
        if self.given.norm is not None:
            return replace(self, centre=row)
        reference = self.given.reference_at(row)
        return replace(self, centre=row, reference=reference, diagonal=whole_diagonal(reference))

    def weights(self, rows: NDArray) -> NDArray:
        """Of all the terms, at values where they must be defined."""
        found = self.formulas(rows)
        if (bad := np.flatnonzero(~np.isfinite(found).all(axis=1))).size:
            raise ValueError(f"a function of the parameters is not finite at {self.given.box.in_words(rows[bad[0]])}")
        return found

    def side_of(self, part: Sampled) -> int:
        return FORM if len(part.arguments) == 2 else list(self.given.sides).index(part.name)

    def thetas(self, rows: NDArray) -> NDArray:
        return self.weights(rows)[:, : len(self.form_terms)]

    def apply(self, functions: list[Block]) -> Block:
        """The sum of each term's product with its own block."""
        return sum(term.operator.apply(block) for term, block in zip(self.form_terms, functions, strict=True))  # type: ignore[return-value]

    @cached_property
    def largest_shares(self) -> NDArray:
        """For each term, the most that a row's size is of the reference's diagonal."""
        return all_reduce(self.reference.comm, ratio(self.row_sizes, self.diagonal).max(axis=1, initial=0), MPI.MAX)

    @cached_property
    def levels(self) -> Block:
        """The constant part of each term of the Dirichlet data, where no term of the form sees constants."""
        system, rows = self.reference.system, self.reference.constraints.rows
        levels: Block = np.zeros(self.data.shape, order="F")
        if self.given.norm is not None:  # then the reference does not tell what the form sees
            return levels
        for level, data in zip(levels.T, self.data.T, strict=True):
            level[:] = constant_level(system, rows, data[rows])
        return levels

    @cached_property
    def lifts(self) -> Block:
        """The rest of each, extended as the reference would. They need not be accurate: the residuals include them."""
        rows = self.reference.constraints.rows
        lifts: Block = np.zeros(self.data.shape, order="F")
        if lifts.shape[1]:
            lifts[rows] = (self.data - self.levels)[rows]
            lifts -= self.reference.geometry.respond(self.reference.system.unconstrained().apply(lifts))
        return lifts
