"""The solutions on the way to a run's last space."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

import srfire as sr


def partial_solutions(space: sr.Space, load: NDArray, dims: Sequence[int] | NDArray) -> NDArray:
    """In each number of first functions. The basis is orthonormal in the geometry, so they are partial sums."""
    assert space.problem is not None
    basis = space.problem.unknowns.functions(space.functions())
    gram = space.problem.comm.allreduce(basis.conj().T @ np.hstack([basis, space.solve_many(load).array]))
    return np.cumsum(basis * np.linalg.solve(gram[:, :-1], gram[:, -1]), axis=1)[:, np.asarray(dims) - 1]
