"""Affine problems that stand in for one with sampled parts: for the whole box, or for one row."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...linalg.parallel import anywhere
from ...runtime.defects import FORM, Defect, Defects, EnclosedError
from ...runtime.formulas import Formulas, Weights
from ...runtime.interpolants import JoinedWeights
from ..reading.affine import AffineProblem
from ..reading.recording import Recorder
from ..reading.sampled import Sampled
from .empirical import Interpolator


class Expansion(NamedTuple):
    """A coefficient as the sum of amplitudes times `fields`, each of which is indexed [entry, point]."""

    amplitudes: Weights
    fields: Iterable[NDArray]


def with_expansions(problem: AffineProblem, expansions: list[Expansion]) -> AffineProblem:
    """With terms in place of each of its sampled parts."""
    assert isinstance(problem.formulas, Formulas)
    reader, terms, loads, sides = problem.reader, list(problem.form_terms), [*problem.loads.T], [*problem.sides.T]
    row_sizes = list(problem.row_sizes)
    stages = [0] * len(terms) + [1] * len(loads) + [2] * problem.data.shape[1]  # thetas, phis and gammas, in turn
    for part, (own, fields) in zip(problem.sampled, expansions, strict=True):
        side = problem.side_of(part)
        stages += [0 if side == FORM else 1] * own.width
        for form in map(part.form, fields):
            if side == FORM:
                term = reader.form_term(0, form)
                terms.append(term.part)
                row_sizes.append(reader.row_sizes(term))
            else:
                loads.append(reader.vector_of(form, part.name)[:, 0])
                sides.append(np.arange(len(problem.sides)) == side)
    amplitudes, factors = [own.amplitudes for own in expansions], [part.factor for part in problem.sampled]
    return replace(
        problem,
        formulas=JoinedWeights(problem.formulas, amplitudes, factors, np.argsort(stages, kind="stable")),
        form_terms=terms,
        loads=np.reshape(loads, (len(loads), len(problem.loads))).T,
        sides=np.reshape(sides, (len(loads), len(problem.sides))).T.astype(bool),
        row_sizes=np.array(row_sizes),
        sampled=[],
        original=problem,
    )


def exact_at(problem: AffineProblem, row: NDArray) -> AffineProblem:
    """With its reference at the row, where its terms and their derivatives are the user's forms'."""
    original = problem.original or problem
    if not original.sampled:
        return problem.about(row)
    exact = with_expansions(original, [_tangent(part, row) for part in original.sampled]).about(row)
    # The floor of the bounds answers for a coefficient's rounding, unless that was seen to be worse.
    rough = [part for part in original.sampled if 4 * part.mismatch > exact.reference.geometry.floor]
    return replace(exact, defects=Defects([_rounding(exact, part, row) for part in rough])) if rough else exact


def _rounding(problem: AffineProblem, part: Sampled, row: NDArray) -> Defect:
    interpolator = Interpolator(problem, part, row[None])
    error = EnclosedError(float(interpolator.noise * interpolator.largest(row[None])[0]), row, row)
    return Defect(problem.side_of(part), 0, part.factor, error, interpolator.units.lifts)


def _tangent(part: Sampled, row: NDArray) -> Expansion:
    (values,), recorder = part.coefficient(row[None]), Recorder()
    part.require_finite(row[None], values)
    slopes = np.empty((*values.shape, len(row)))
    for strip in part.strips(row):
        slopes[:, strip] = np.nan_to_num(part.coefficient.on(strip).derivatives(row[None])[0], posinf=0, neginf=0)
    columns = [column for column in range(len(row)) if anywhere(part.comm, slopes[..., column].any())]
    steps = [recorder.step("sum", recorder.step("parameter", c), recorder.number(-row[c])) for c in columns]
    return Expansion(recorder.formulas([recorder.number(1), *steps]), [values, *(slopes[..., c] for c in columns)])
