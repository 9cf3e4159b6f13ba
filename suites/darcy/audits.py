"""Measure a run's nested spaces against Firedrake's full solutions."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import at_most
from ..harness.context import Claim, require
from ..models.reference import Reference
from ..models.runs import answers, dimensions

GAIN_AGREEMENT = 1e-10


def path_errors(reference: Reference, space: sr.Space, loads: NDArray, dims: Sequence[int]) -> NDArray:
    """Relative energy errors, indexed [dimension, load]."""
    exact = reference.solve_many(loads)
    return np.array([reference.errors(exact, found) for found in answers(space, loads, dims)])


def realised_gains(reference: Reference, result: sr.Result, loads: NDArray) -> NDArray:
    """Each cycle's fall in the mean squared error of the declared loads. The predictions must agree with it."""
    exact = reference.solve_many(loads)
    energies, steps = reference.products(exact, exact), pairwise(answers(result.space, loads, dimensions(result)))
    # As a difference of squares, factored so that a small gain keeps its digits.
    realised = np.array(
        [np.mean(reference.products(new - old, 2 * exact - new - old) / energies) for old, new in steps]
    )
    predicted = [cycle.predicted_gain for cycle in result.history]
    require(np.allclose(predicted, realised, rtol=0, atol=GAIN_AGREEMENT), "predicted gain equals realised decrease")
    return realised


def gain_discrepancy(reference: Reference, result: sr.Result, loads: NDArray) -> float:
    """The largest over the cycles, relative to that cycle's own gain."""
    predicted = np.array([cycle.predicted_gain for cycle in result.history])
    return float(np.abs(realised_gains(reference, result, loads) / predicted - 1).max(initial=0))


def gain_claim(discrepancies: Sequence[float]) -> Claim:
    return at_most("target: predicted and realised gain differ at every cycle by", max(discrepancies), GAIN_AGREEMENT)
