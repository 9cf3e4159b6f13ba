"""The dominant eigenvectors of a map on blocks, by SLEPc."""

from collections.abc import Callable

import numpy as np
from slepc4py import SLEPc

from .blocks import Block
from .operators import LinearMap, shell_of
from .pairs import NATIVE_COMPLEX, as_complex, as_pairs
from .solvers import SolverError

_SPARE = 4  # a Krylov method finds the second copy of a multiple eigenvalue late


def dominant_subspace(
    like: LinearMap,
    apply: Callable[[Block], Block],
    count: int,
    *,
    spare: int = _SPARE,
    tol: float = 1e-10,
    restarts: int | None = None,
) -> Block:
    """Columns that span at least the `count` dominant eigenvectors of a map with the size and type of `like`."""
    paired = np.dtype(like.dtype).kind == "c" and not NATIVE_COMPLEX
    stored, seen = (as_pairs, as_complex) if paired else (np.asarray, np.asarray)
    copies = 2 if paired else 1  # the real form has each eigenvalue twice
    solver = SLEPc.EPS().create(like.comm)
    solver.setOperators(shell_of(like.comm, copies * like.local_size, lambda x: stored(apply(seen(x)))))
    solver.setDimensions(min(copies * (count + spare), copies * like.size))
    solver.setTolerances(tol, restarts)
    solver.solve()
    if solver.getConverged() < copies * count:
        raise SolverError(f"SLEPc found only {solver.getConverged() // copies} of {count} modes")
    return seen(np.array([vector.array_r for vector in solver.getInvariantSubspace()]).T)
