"""The dominant eigenvectors of a map on blocks, by SLEPc."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from .blocks import Block
from .operators import Operator
from .pairs import NATIVE_COMPLEX, as_complex, as_pairs
from .solvers import SolverError

_SPARE = 4  # a Krylov method finds the second copy of a multiple eigenvalue late


def dominant_subspace(like: Operator, apply: Callable[[Block], Block], count: int) -> Block:
    """Columns that span at least the `count` dominant eigenvectors of a map with the size and type of `like`."""
    paired = np.dtype(like.dtype).kind == "c" and not NATIVE_COMPLEX
    stored, seen = (as_pairs, as_complex) if paired else (np.asarray, np.asarray)
    copies = 2 if paired else 1  # the real form has each eigenvalue twice

    class Shell:
        def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.array_w[:] = stored(apply(seen(x.array_r[:, None])))[:, 0]

    sizes = (copies * like.local_size, copies * like.size)
    shell = PETSc.Mat().createPython((sizes, sizes), Shell(), comm=like.comm)
    shell.setUp()
    solver = SLEPc.EPS().create(like.comm)
    solver.setOperators(shell)
    solver.setDimensions(min(copies * (count + _SPARE), sizes[1]))
    solver.setTolerances(1e-10)
    solver.solve()
    if solver.getConverged() < copies * count:
        raise SolverError(f"SLEPc found only {solver.getConverged() // copies} of {count} modes")
    return seen(np.array([vector.array_r for vector in solver.getInvariantSubspace()]).T)
