"""Count the negative eigenvalues of real symmetric matrices that share a pattern, and solve with them."""

from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .blocks import Block
from .operators import local_rows
from .solvers import MUMPS_INERTIA, KrylovSolver, Options

_PACKAGE, _ORDERING = "pc_factor_mat_solver_type", "pc_factor_mat_ordering_type"
_DEFAULTS: dict[str, dict[str, Any]] = {
    "petsc": {_PACKAGE: "petsc", _ORDERING: "nd", "pc_factor_shift_type": "none", "pc_factor_zeropivot": 0},
    "mumps": MUMPS_INERTIA
    | {
        "mat_mumps_cntl_1": 0.1,  # a shift near an eigenvalue of a subdomain makes a tiny pivot, which must wait
        "mat_mumps_icntl_6": 0,  # one analysis serves all shifts, so it must not look at the values
        "mat_mumps_icntl_8": 0,
        "mat_mumps_icntl_12": 1,
    },
}
# Flops grow as the bandwidth cubed. Past this many for each row, MUMPS's dense kernels outweigh its slow solves.
_WIDE = 2500


class Inertia(Protocol):
    entries: int  # of the last factors

    def factorize(self) -> int | None:
        """The number of negative eigenvalues for the matrix's present values, or None at a zero pivot."""

    def solve(self, loads: Block) -> Block:
        """With the last factors."""

    def stabilized(self) -> "Inertia | None":
        """A replacement that pivots, if this one does not and the user did not choose it."""


def inertia_of(matrix: PETSc.Mat, parameters: Options, prefix: str) -> Inertia:
    """On one rank, Sturm counts for a tridiagonal matrix and PETSc's LDL' for a narrow one. Otherwise MUMPS."""
    if parameters.get("pc_type", "cholesky") != "cholesky" or parameters.get(_PACKAGE, "mumps") not in _DEFAULTS:
        raise ValueError(f"the inertia needs pc_type 'cholesky', and a {_PACKAGE} of 'petsc' or 'mumps'")
    if int(parameters.get("mat_mumps_icntl_13", 1)) < 1:
        raise ValueError("the inertia needs mat_mumps_icntl_13 of at least 1, or MUMPS leaves pivots uncounted")
    package = parameters.get(_PACKAGE, "petsc" if _ORDERING in parameters else None)
    if (package == "petsc" and matrix.comm.size > 1) or (package == "mumps" and _ORDERING in parameters):
        raise ValueError(f"{_ORDERING} is for PETSc's own factorization, and that runs on one rank only")
    if package or matrix.comm.size > 1:
        return _Sparse(matrix, package or "mumps", parameters, prefix)
    pattern = local_rows(matrix)
    rows, columns = pattern.tocoo().coords
    if pattern.shape[0] > 2 and np.abs(rows - columns).max() <= 1:
        return _Sturm(matrix)
    places = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    is_wide = int(np.abs(places[rows] - places[columns]).max()) ** 3 > _WIDE * pattern.shape[0]
    return _Sparse(matrix, "mumps" if is_wide else "petsc", parameters, prefix)


class _Sturm:
    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix, self.entries = matrix, 4 * matrix.getSize()[0] - 4

    def factorize(self) -> int | None:
        rows = local_rows(self._matrix)
        diagonal, beside = rows.diagonal(), rows.diagonal(1)
        *self._factors, singular = lapack.dgttrf(beside, diagonal, beside)
        # With a tolerance as wide as the spectrum, LAPACK's bisection stops after its counts at the two ends.
        reach = 4 * np.abs(rows.data).max() + 1
        return None if singular else int(lapack.dstebz(diagonal, beside, 1, -reach, 0.0, 0, 0, 2 * reach, "B")[0])

    def solve(self, loads: Block) -> Block:
        return lapack.dgttrs(*self._factors, loads)[0]

    def stabilized(self) -> None:
        return None


class _Sparse:
    def __init__(self, matrix: PETSc.Mat, package: str, parameters: Options, prefix: str) -> None:
        self._matrix, self._package, self._parameters, self._prefix = matrix, package, dict(parameters), prefix
        self._solver: KrylovSolver | None = None
        self.entries = 0

    def factorize(self) -> int | None:
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if self._solver is None:
            defaults = {"ksp_type": "preonly", "pc_type": "cholesky"} | _DEFAULTS[self._package]
            self._solver = KrylovSolver(self._matrix, defaults | self._parameters, self._prefix)
        else:
            self._solver.refresh()
        if self._solver.broke_down:
            self._solver.require_workspace()
            return None
        factors = self._solver.ksp.pc.getFactorMatrix()
        if self._package == "petsc":
            self.entries = int(factors.getInfo()["nz_used"])
            return factors.getInertia()[0]
        entries = factors.getMumpsInfog(29)
        self.entries = entries if entries >= 0 else -entries * 10**6
        return factors.getMumpsInfog(12)

    def solve(self, loads: Block) -> Block:
        assert self._solver is not None, "nothing is factorized"
        return self._solver.solve(loads)

    def stabilized(self) -> Inertia | None:
        if self._package == "mumps" or {_PACKAGE, _ORDERING} & set(self._parameters):
            return None
        return _Sparse(self._matrix, "mumps", self._parameters, self._prefix)
