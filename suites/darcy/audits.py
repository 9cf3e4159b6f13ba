"""Measure a run's nested spaces against Firedrake's full solutions."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import scipy.stats
from numpy.typing import NDArray

import srfire as sr

from ..benchmarks.timing import at_most
from ..harness.context import Claim, require
from ..models.reference import Reference, values_of

GAIN_AGREEMENT = 1e-10


def answers(space: sr.Space, loads: NDArray, dims: Sequence[int]) -> Iterator[NDArray]:
    """The Galerkin solutions in the space's first functions, for each number of them."""
    basis = np.column_stack([loads[:, :0], *map(values_of, space.functions())])
    coefficients = space.function_space.comm.allreduce(basis.T @ loads)
    return (basis[:, :dim] @ coefficients[:dim] for dim in dims)


def dimensions(result: sr.Result) -> list[int]:
    """At the start, and after each cycle."""
    return [result.space.dim - composition(result).total()] + [cycle.dimension for cycle in result.history]


def composition(result: sr.Result) -> Counter[str]:
    return sum((Counter(cycle.families) for cycle in result.history), Counter[str]())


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


def paired_interval(differences: NDArray) -> tuple[float, float]:
    """Student's 95% interval for their mean."""
    half = scipy.stats.sem(differences) * scipy.stats.t.ppf(0.975, len(differences) - 1)
    return float(differences.mean() - half), float(differences.mean() + half)


def paired_claim(claim: str, paper: str, differences: NDArray, *, expect_positive: bool) -> Claim:
    """That the interval of the paired differences lies above zero, or else that it holds zero."""
    low, high = paired_interval(differences)
    side = "lies above zero" if low > 0 else "lies below zero" if high < 0 else "holds zero"
    holds = low > 0 if expect_positive else low <= 0 <= high
    return Claim(claim, paper, f"{differences.mean():.4f} [{low:.4f}, {high:.4f}]", holds, f"the interval {side}")
