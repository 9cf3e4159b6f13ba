"""Solve for one load, and bound the distance from that solution to the PDE's."""

from dataclasses import dataclass

import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from ...linalg.dense import ratio
from ...linalg.parallel import all_reduce
from ...meshes.nesting import carry
from ...problem import Problem
from ..error import ROUNDING_SAFETY
from .data import Data, Projector
from .diffusion import Diffusion
from .inequalities import Sizes
from .residuals import DualNorms

ROUNDED_ULPS = 4  # the error allowed for in each value that an interpolation gives
_FIRST_RTOL, _PASSES = 1e-2, 3
# Shares of the flux bound. No bound rests on them: they say when a term is small enough to be left as it is.
_QUADRATURE, _ALGEBRA = 0.02, 1e-4


@dataclass(frozen=True)
class Solved:
    """With w = (response + lift) + correction, the discrete solution u_h and the PDE's u:

    |u - u_h| <= flux and u_h = w, but for `quadrature` from the enclosure and `algebra` from solves and rounding.
    `drift` bounds the errors of the response and the lift themselves. |u| >= least, and `size` is about |u_h|.
    `indicators` are the cells' parts in `flux`, and `open_shares` roughly theirs in `quadrature`.
    """

    load: NDArray
    response: NDArray
    correction: NDArray
    indicators: NDArray
    open_shares: NDArray
    flux: float
    oscillation: float
    quadrature: float
    algebra: float
    drift: float
    size: float
    least: float
    scale: float


class Solver:
    def __init__(self, problem: Problem, diffusion: Diffusion, *, local: bool) -> None:
        self._problem, self._diffusion = problem, diffusion
        self._project, self.norms = Projector(diffusion), DualNorms(problem, diffusion, local=local)
        self._floor, self._lift_energy = ROUNDING_SAFETY * problem.geometry.rounding, self._energy(problem.lift)
        rounded = diffusion.rounding_energies(problem.lift) * diffusion.rounded_dirichlet.any(axis=1)
        self._boundary_rounding = ROUNDED_ULPS * self.norms.norm(np.sqrt(rounded))

    @PETSc.Log.EventDecorator("srfire.majorant")
    def solve(self, load: ufl.Form, name: str) -> Solved:
        """How tightly the data must be enclosed depends on the error, so a first solve may call for another."""
        rtol = _FIRST_RTOL
        for _ in range(_PASSES):
            data = self._project(carry(load, self._diffusion.mesh), name, rtol)
            solved = self._solve(data)
            if not data.accuracy or solved.quadrature <= max(_QUADRATURE * solved.flux, solved.algebra):
                break
            rtol = data.accuracy * max(_QUADRATURE / 2 * solved.flux / solved.quadrature, 1e-3)
        return solved

    def _solve(self, data: Data) -> Solved:
        problem, diffusion, norms = self._problem, self._diffusion, self.norms
        remainder = norms.inequalities.defect(data.remainder, data.remainder_means)
        norms.sealed.balance(data.polynomial, remainder.masses)
        load = diffusion.assemble(data.polynomial)
        response = problem.geometry.respond(problem.read_loads(load), accuracy=0)[:, 0]
        size = self._energy(response)
        rounding = self._floor * np.hypot(size, self._lift_energy) + self._boundary_rounding

        residual = data.polynomial - diffusion.action(response + problem.lift)
        correction, measured = norms.corrected(residual, data.oscillation, _ALGEBRA, rounding)
        flux = norms.norm(measured.indicators)
        # u_h is the best approximation, so it is no further from u than w is. It is within the discrete defect of w.
        algebra = norms.of_defect(measured.unbalanced + measured.discrete, max(_ALGEBRA * flux, rounding)) + rounding
        quadrature = norms.of_defect(remainder, _QUADRATURE / 10 * flux)
        masses = ratio(remainder.masses, all_reduce(problem.comm, remainder.masses.sum()))
        open_shares = remainder.local + (quadrature - norms.norm(remainder.local)) * np.sqrt(masses)

        # The error is orthogonal to the response, so it can shorten only the lift's part of the solution.
        drift = self._energy(correction) + problem.lift_error
        doubt = quadrature + algebra + drift
        least = np.hypot(max(size - doubt, 0), max(self._lift_energy - flux - doubt, 0))
        # With no lift |u|^2 = |u_h|^2 + t^2, and (e^2 + t^2) / |u|^2 rises with t up to the flux, for e <= |u_h|.
        # A lift that is a constant but for its error counts as none, and as that much more error.
        is_lifted = self._lift_energy > 2 * problem.lift_error
        nothing = Sizes(*(0 * part for part in vars(data.oscillation).values()))
        return Solved(
            load=load,
            response=response,
            correction=correction,
            indicators=measured.indicators,
            open_shares=open_shares,
            flux=flux,
            oscillation=norms.norm(norms.inequalities.bound(nothing, data.oscillation)),
            quadrature=quadrature,
            algebra=float(algebra + (0 if is_lifted else self._lift_energy)),
            drift=drift,
            size=float(np.hypot(size, problem.lift_norm)),
            least=float(least),
            scale=float(least if is_lifted else np.hypot(least, flux)),
        )

    def _energy(self, values: NDArray) -> float:
        return self.norms.norm(np.sqrt(self._diffusion.energies(values)))


def relative(errors: ArrayLike, scales: ArrayLike) -> NDArray:
    errors, scales = np.asarray(errors), np.asarray(scales)
    return np.where((scales > 0) | (errors == 0), ratio(errors, scales), np.inf)
