"""The matrices H - mu M of a pencil, factorized in turn after one symbolic analysis."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..linalg.blocks import Block, column_dots
from ..linalg.definite import random_vectors
from ..linalg.eigen import dominant_subspace
from ..linalg.inertia import inertia_of
from ..linalg.operators import MatrixOperator, is_diagonal, multiply
from ..linalg.solvers import SolverError
from ..systems.options import SolverOptions
from .pencil import INDEFINITE_MASS, BoundedPencil, Pencil

_SINGULAR_MASS = 100  # times the rounding in M


@dataclass(frozen=True)
class Shifted:
    """The count of `negative` eigenvalues and the `responses` to some loads, exact for a pencil within `margin`."""

    negative: int
    responses: Block
    margin: float


class Shifts(BoundedPencil):
    """A pencil that is assembled, so that it can be factorized at any shift. `factors` are those of the last."""

    def __init__(self, pencil: Pencil[MatrixOperator], options: SolverOptions) -> None:
        self.pencil, self.factorizations = pencil, 0
        self._operator, self._mass = pencil.operator.assembled(), pencil.mass.assembled()
        self._norms = self._operator.norm(PETSc.NormType.INFINITY) or 1, self._mass.norm(PETSc.NormType.INFINITY)
        self._matrix, self._probe = self._operator + self._mass, random_vectors(pencil.mass, 1)
        self.factors = inertia_of(self._matrix, options.part(krylov=False), f"{options.prefix}inertia_")
        self.least_mass = 1.0 if is_diagonal(self._mass) else self._bound_mass()

    def at(self, shift: float, loads: Block, slack: float) -> Shifted | None:
        """None if the matrix is singular. Factors whose own error is past `slack` are redone with pivoting."""
        negative, error = self._factorize(1, -shift, 0), np.inf
        if negative is not None:
            # The probe's response leans to the eigenvectors nearest the shift, which alone could be miscounted.
            both, comm = np.hstack([loads, self._probe]), self.pencil.mass.comm
            responses = self.factors.solve(both)
            with np.errstate(all="ignore"):
                left = multiply(self._matrix, responses) - both
                error = np.sqrt(np.max(column_dots(comm, left, left) / column_dots(comm, responses, responses)))
            error /= self.least_mass
        if not error <= slack and (pivoting := self.factors.stabilized()):
            self.factors = pivoting
            return self.at(shift, loads, slack)
        if negative is None or not np.isfinite(error):
            return None
        return Shifted(negative, responses[:, :-1], self.floor(shift) + float(error))

    @PETSc.Log.EventDecorator("srfire.inertia")
    def _factorize(self, operator: float, mass: float, identity: float) -> int | None:
        self._matrix.zeroEntries()
        for weight, term in ((operator, self._operator), (mass, self._mass)):
            self._matrix.axpy(weight, term, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self._matrix.shift(identity)
        self.factorizations += 1
        return self.factors.factorize()

    def _bound_mass(self) -> float:
        """Estimate the least eigenvalue roughly, and prove by inertia that there is none below most of that."""
        mass = self.pencil.mass
        try:
            mode = dominant_subspace(
                mass, lambda x: self._norms[1] * x - mass.apply(x), 1, spare=0, tol=1e-3, restarts=20
            )[:, :1]
            least = 0.75 * column_dots(mass.comm, mode, mass.apply(mode))[0]
        except SolverError:
            least = 1e-2
        rounding = self.pencil.rounding * self._norms[1]
        while least > _SINGULAR_MASS * rounding:
            if self._factorize(0, 1, -least) == 0:
                return float(least - rounding)
            least /= 32
        raise ValueError(f"{INDEFINITE_MASS}, or is singular to working precision")
