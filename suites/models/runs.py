"""A greedy run, and what any run's history tells: its dimensions, its families and the solutions on its way."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import Family

from ..harness.context import require
from .reference import values_of


def partial_solutions(space: sr.Space, load: NDArray, dims: Sequence[int] | NDArray) -> NDArray:
    """In each number of first functions. The basis is orthonormal in the geometry, so they are partial sums."""
    assert space.problem is not None
    basis = space.problem.unknowns.functions(space.functions())
    gram = space.problem.comm.allreduce(basis.conj().T @ np.hstack([basis, space.solve_many(load).array]))
    return np.cumsum(basis * np.linalg.solve(gram[:, :-1], gram[:, -1]), axis=1)[:, np.asarray(dims) - 1]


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


def greedy(problem: sr.Problem, loads: NDArray, candidates: Sequence[Family], dim: int, **options: Any) -> sr.Result:
    result = sr.refine(problem, loads, tol=0, max_dim=dim, candidates=candidates, selection=sr.Greedy(), **options)
    predicted, realised = np.array([(cycle.predicted_gain, cycle.realised_gain) for cycle in result.history]).T
    require(np.allclose(predicted, realised, rtol=0, atol=1e-9), "predicted gain equals realised decrease")
    return result
