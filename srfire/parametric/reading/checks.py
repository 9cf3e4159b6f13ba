"""Check the terms that were found in a problem against the problem itself, at a few random values."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...linalg.blocks import Block
from ...linalg.definite import require_null
from ...linalg.dense import ratio
from ...linalg.parallel import anywhere, global_max
from ...problem import Problem
from .given import DATA, LOAD, GivenForms
from .sampled import Sampled
from .terms import THE_FORM, Term, TermReader

_CHECKS = 2
_MISMATCH = 1e-11  # of the terms' sizes in a row
# Of a sampled part's. A compiler may round a coefficient far worse, as when coordinates lie far from the origin.
_SAMPLED_MISMATCH = 1e-7


def trial_rows(given: GivenForms) -> NDArray:
    return given.box.from_unit(np.random.default_rng(0).random((_CHECKS, given.box.size)))


@dataclass(frozen=True)
class TermChecks:
    """`terms` and their `weights` at the `trial_rows` are by what messages call the thing that they are of."""

    given: GivenForms
    reference: Problem
    reader: TermReader
    terms: dict[str, list[Term]]
    weights: dict[str, NDArray]

    def require_solvable(self, slopes: NDArray) -> None:
        """`slopes` are the thetas' derivatives at the trial rows."""
        constraints, box = self.reference.constraints, self.given.box
        for number, term in enumerate(self.terms[THE_FORM]):
            if self.given.norm is None and not self.reader.is_symmetric(term.print):
                held = box.named(np.abs(slopes[:, number]).max(axis=0))
                names = ", ".join(repr(name) for name, slope in held.items() if np.any(slope))
                raise ValueError(
                    f"the form is not symmetric at every value: its term in {names or 'no parameter'} is not. "
                    "Give the problem a norm"
                )
            if constraints.nullspace.shape[1]:
                require_null(term.part.operator, self.reader.diagonal, constraints.nullspace)
        if constraints.nullspace.shape[1] and any(part.name == LOAD for part in self.reader.sampled):
            where = " on the moved mesh" if self.given.deformation else ""
            raise ValueError(f"with a nullspace the load must be affine{where}, or its interpolant would act on that")
        # The load's terms may balance each other, as sources and the sink that drains them do.
        loads = columns(self.terms[LOAD], self.reference)
        for row, rates in zip(trial_rows(self.given), self.weights[LOAD], strict=True):
            try:
                constraints.require_compatible(loads, rates[:, None])
            except ValueError as error:
                raise ValueError(str(error).replace("load 0", f"at {box.in_words(row)} the load")) from error

    def require_true_sums(self) -> list[Sampled]:
        """Returns the sampled parts, each with the mismatch that was seen."""
        given, reader, seen = self.given, self.reader, dict.fromkeys(self.terms, 0.0)
        for number, row in enumerate(trial_rows(given)):
            wholes = {
                THE_FORM: reader.print_of(given.at(given.form, row)),
                DATA: reader.data_of(given.conditions_at(row)),
            }
            for name, side in given.sides.items():
                if given.varies(side):
                    wholes[name] = reader.vector_of(given.at(side, row), name)
            for name, whole in wholes.items():
                pairs = zip(self.terms[name], self.weights[name][number], strict=True)
                prints = [weight * term.print for term, weight in pairs]
                seen[name] = max(seen[name], self._mismatch(name, whole, prints, self._sampled_prints(name, row)))
        for row in given.box.from_unit(np.outer([0.0, 1.0], np.ones(given.box.size))):
            self._sampled_prints(THE_FORM, row)  # a part that is not symmetric may vanish in most of the box
        return [replace(part, mismatch=seen[part.name]) for part in reader.sampled]

    def _sampled_prints(self, name: str, row: NDArray) -> list[Block]:
        reader, forms = self.reader, []
        for part in (part for part in reader.sampled if part.name == name):
            (values,) = part.factor(row[None])[:, :, None] * part.coefficient(row[None])
            part.require_finite(row[None], values)
            forms.append(part.form(values))
        if name != THE_FORM:
            return [reader.vector_of(form, name) for form in forms]
        prints = [reader.form_term(0, form).print for form in forms]
        if prints and self.given.norm is None and not reader.is_symmetric(np.sum(prints, axis=0)):
            raise ValueError(f"the form is not symmetric at {self.given.box.in_words(row)}. Give the problem a norm")
        return prints

    def _mismatch(self, name: str, whole: Block, affine: list[Block], sampled: list[Block]) -> float:
        """As a share of the sampled parts, beyond what the affine ones explain."""
        comm = self.reference.comm
        if anywhere(comm, not np.isfinite(whole).all()):
            raise ValueError(f"a coefficient of {name} is NaN or infinite somewhere")

        def sizes(prints: list[Block]) -> NDArray:
            found = sum((np.abs(block).max(axis=1) for block in prints), np.zeros(len(whole)))
            return found + 1e-3 * global_max(comm, found)  # an entry may be the difference of far larger ones

        defects = np.abs(whole[:, 0] - sum(block[:, 0] for block in affine + sampled)) - _MISMATCH * sizes(affine)
        if anywhere(comm, not np.all(defects <= _SAMPLED_MISMATCH * (own := sizes(sampled)))):
            raise ValueError(
                f"the terms of {name} do not add up to it, as when Firedrake integrates its parts by different "
                "rules: give its measures a degree, as in dx(degree=4)"
            )
        return global_max(comm, ratio(defects, own))


def columns(terms: list[Term[NDArray]], reference: Problem) -> Block:
    return np.array([term.part for term in terms]).reshape(len(terms), reference.unknowns.local_size).T
