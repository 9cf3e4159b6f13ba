"""A problem as sums of terms, checked against the forms that it was found in."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..linalg.blocks import Block
from ..linalg.definite import require_null
from ..linalg.dense import ratio
from ..linalg.parallel import all_reduce, anywhere, global_max
from ..problem import Problem
from ..problem.lift import constant_level
from ..runtime.defects import FORM, Defects
from ..runtime.formulas import Weights
from .given import DATA, GivenForms
from .sampled import Sampled
from .terms import THE_FORM, FormPart, Term, TermReader, whole_diagonal

_CHECKS = 2
_MISMATCH = 1e-11  # of the terms' sizes in a row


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
        sides = [reader.linear(side, name) for name, side in given.sides.items()]
        linear = [term for terms in sides for term in terms]

        coefficients = [term.coefficient for term in form] + [term.coefficient for term in linear + boundary]

        def columns(terms: list[Term[NDArray]]) -> Block:
            return np.array([term.part for term in terms]).reshape(len(terms), reference.unknowns.local_size).T

        problem = cls(
            given,
            reader.recorder.formulas(coefficients),
            form_terms=[term.part for term in form],
            loads=columns(linear),
            sides=np.repeat(np.eye(len(sides), dtype=bool), list(map(len, sides)), axis=1),
            data=columns(boundary),
            centre=given.centre,
            reference=reference,
            diagonal=reader.diagonal,
            row_sizes=np.reshape(list(map(reader.row_sizes, form)), (len(form), len(reader.diagonal))),
            reader=reader,
            sampled=list(reader.sampled),
        )
        problem._require_solvable(reader, form)
        problem._require_true_sums(reader, form, sides, boundary)
        return problem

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

    def require_finite(self, part: Sampled, rows: NDArray, found: NDArray) -> None:
        """Of what was computed from a part's coefficient at some rows."""
        if anywhere(self.reference.comm, not np.isfinite(found).all()):
            row = next(
                (r for r in rows if anywhere(self.reference.comm, not np.isfinite(part.coefficient(r[None])).all())),
                None,
            )
            where = "" if row is None else f" at {self.given.box.in_words(row)}"
            raise ValueError(f"a coefficient of {part.name} is NaN or infinite somewhere{where}")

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

    def _require_solvable(self, reader: TermReader, form: list[Term[FormPart]]) -> None:
        constraints, box = self.reference.constraints, self.given.box
        for number, term in enumerate(form):
            if self.given.norm is None and not reader.is_symmetric(term.print):
                slopes = box.named(np.abs(self.formulas.derivatives(self._trial_rows)[:, number]).max(axis=0))
                names = ", ".join(repr(name) for name, slope in slopes.items() if np.any(slope))
                raise ValueError(
                    f"the form is not symmetric at every value: its term in {names or 'no parameter'} is not. "
                    "Give the problem a norm"
                )
            if constraints.nullspace.shape[1]:
                require_null(term.part.operator, self.diagonal, constraints.nullspace)
        if constraints.nullspace.shape[1] and any(self.side_of(part) == 0 for part in self.sampled):
            raise ValueError("with a nullspace the load must be affine, or its interpolant would act on that")
        # The load's terms may balance each other, as sources and the sink that drains them do.
        amplitudes = self.weights(self._trial_rows)[:, len(form) : len(form) + self.loads.shape[1]] * self.sides[0]
        for row, rates in zip(self._trial_rows, amplitudes, strict=True):
            try:
                constraints.require_compatible(self.loads, rates[:, None])
            except ValueError as error:
                raise ValueError(str(error).replace("load 0", f"at {box.in_words(row)} the load")) from error

    @property
    def _trial_rows(self) -> NDArray:
        return self.given.box.from_unit(np.random.default_rng(0).random((_CHECKS, self.given.box.size)))

    def _require_true_sums(
        self, reader: TermReader, form: list[Term[FormPart]], sides: list[list[Term]], boundary: list[Term]
    ) -> None:
        given, ends = self.given, np.cumsum([len(terms) for terms in (form, *sides)])
        for row, weights in zip(self._trial_rows, self.weights(self._trial_rows), strict=True):
            thetas, *phis, gammas = np.split(weights, ends)
            self._require_sum(THE_FORM, reader.print_of(given.at(given.form, row)), form, thetas, row)
            self._require_sum(DATA, reader.data_of(given.conditions_at(row)), boundary, gammas, row)
            for (name, side), terms, amplitudes in zip(given.sides.items(), sides, phis, strict=True):
                if given.varies(side):
                    self._require_sum(name, reader.vector_of(given.at(side, row), name), terms, amplitudes, row)

    def _sampled_prints(self, name: str, row: NDArray) -> list[Block]:
        prints = []
        for part in (part for part in self.sampled if part.name == name):
            (values,) = part.factor(row[None])[:, :, None] * part.coefficient(row[None])
            self.require_finite(part, row[None], values)
            if self.side_of(part) == FORM:
                prints.append(self.reader.form_term(0, part.form(values)).print)
            else:
                prints.append(self.reader.vector_of(part.form(values), name))
        if (
            prints
            and name == THE_FORM
            and self.given.norm is None
            and not self.reader.is_symmetric(np.sum(prints, axis=0))
        ):
            raise ValueError(f"the form is not symmetric at {self.given.box.in_words(row)}. Give the problem a norm")
        return prints

    def _require_sum(self, name: str, whole: Block, terms: list[Term], weights: NDArray, row: NDArray) -> None:
        comm, defects, sizes = self.reference.comm, whole[:, 0].copy(), np.zeros(len(whole))
        if anywhere(comm, not np.isfinite(whole).all()):
            raise ValueError(f"a coefficient of {name} is NaN or infinite somewhere")
        weighted = (weight * term.print for term, weight in zip(terms, weights, strict=True))
        for block in chain(weighted, self._sampled_prints(name, row)):
            defects -= block[:, 0]
            sizes += np.abs(block).max(axis=1)
        sizes += 1e-3 * global_max(comm, sizes)  # an entry may be the difference of far larger ones
        if anywhere(comm, not np.all(np.abs(defects) <= _MISMATCH * sizes)):
            raise ValueError(
                f"the terms of {name} do not add up to it, as when Firedrake integrates its parts by different "
                "rules: give its measures a degree, as in dx(degree=4)"
            )
