"""The units in which a coefficient's error is a size of `runtime.defects`.

If an entry's error is at most e s at each point, then by Cauchy-Schwarz its part of the form is at most e times the
norms of the two functions in the *envelopes*: the integrals of s times the squares of their derivatives. One
factorization bounds each envelope by a multiple of X. Here s is about the coefficient's own size, so that a contrast of
the medium costs nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...fem.form_operator import FormOperator
from ...linalg.blocks import column_dots
from ...linalg.definite import require_null
from ...linalg.dense import EPSILON
from ...linalg.parallel import all_reduce, anywhere
from ..reading.affine import AffineProblem
from ..reading.sampled import Sampled
from ..stability.multiples import multiple_above, ritz_values

_KRYLOV_STEPS = 6
_ROOM = 1.3  # above the estimates, so that the first factorization mostly succeeds


class Units(NamedTuple):
    """`scales` are indexed [entry, point], and `lifts` are as in `runtime.defects`."""

    scales: NDArray
    lifts: NDArray


def units_of(problem: AffineProblem, part: Sampled, rows: NDArray) -> Units:
    """The rows only show the coefficient's size. The result holds for any."""
    sizes = np.empty((len(part.carriers), part.coefficient.points))
    for strip in part.strips(rows):
        sizes[:, strip] = np.abs(part.coefficient.on(strip)(rows)).max(axis=0)
    part.require_finite(rows, sizes)
    scales, lifts = zip(*(_of_entry(problem, part, entry, own) for entry, own in enumerate(sizes)), strict=True)
    return Units(np.array(scales), np.max(lifts, axis=0))


def _of_entry(problem: AffineProblem, part: Sampled, entry: int, sizes: NDArray) -> tuple[NDArray, NDArray]:
    reference, comm, is_form = problem.reference, problem.reference.comm, len(part.arguments) == 2

    def envelope(argument: int, scales: NDArray) -> FormOperator:
        return FormOperator(part.envelope(entry, argument, scales), (), problem.given.compiler_parameters)

    def estimate(argument: int, scales: NDArray) -> float:
        return ritz_values(reference, envelope(argument, scales).apply, _KRYLOV_STEPS)[1] or EPSILON

    slots = [sorted((carrier[i][1], abs(n)) for carrier, n in part.carriers[entry].items()) for i in (0, -1)]
    arguments, ones = [0] if slots[0] == slots[1] else [0, 1], np.ones(len(sizes))
    _require_blind_to_nullspace(problem, part, [envelope(argument, ones) for argument in arguments])
    if not anywhere(comm, sizes.any()):
        sizes = ones
    own, flat = np.transpose([[estimate(argument, scales) for scales in (sizes, ones)] for argument in arguments])
    # Where the coefficient is small beside X, its error need not be small beside it. This at most doubles a multiple.
    floor = (own / flat).min()
    envelopes = [envelope(argument, sizes + floor) for argument in arguments]
    guesses = _ROOM * (own + floor * flat)
    multiples = [multiple_above(reference, *pair) for pair in zip(envelopes, guesses, strict=True)]
    if not np.isfinite(multiples).all():
        raise ValueError(f"{part.name} is not affine, and its derivatives have no bound in the problem's norm")
    first = multiples[0] if is_form else float(all_reduce(comm, part.volume(entry, sizes + floor)))
    # The form does not see the levels of the Dirichlet data, so neither does its envelope.
    lifts = problem.lifts if is_form else problem.lifts + problem.levels
    squares = np.abs(column_dots(comm, lifts, envelopes[-1].apply(lifts)))
    return (sizes + floor) / (np.sqrt(first) * np.sqrt(multiples[-1]) or 1), np.sqrt(squares / multiples[-1])


def _require_blind_to_nullspace(problem: AffineProblem, part: Sampled, envelopes: list[FormOperator]) -> None:
    for envelope in envelopes if problem.reference.constraints.nullspace.shape[1] else ():
        try:
            sizes = np.abs(envelope.diagonal())
            require_null(envelope, np.where(sizes > 0, sizes, 1), problem.reference.constraints.nullspace)
        except ValueError as error:
            raise ValueError(
                f"{part.name} is not affine, and its interpolation's error would act on the nullspace: "
                "fix the solution by a boundary condition instead"
            ) from error
