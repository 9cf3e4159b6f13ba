"""Solve for one load, and bound the distance from that solution to the PDE's."""

from dataclasses import dataclass

import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from ...fem.meshes.nesting import carry
from ...geometry.base import ROUNDING_SAFETY
from ...linalg.dense import EPSILON, ratio
from ...linalg.parallel import all_reduce, anywhere, global_max
from ...problem import Problem
from .data import LoadData, Projector
from .diffusion import Diffusion
from .residuals import DualNorms

_LOAD_ULPS = 64  # the rounding allowed for in a load's coefficients
_FIRST_RTOL, _PASSES = 1e-2, 3
# Shares of the flux bound. No bound rests on them: they say when a term is small enough to be left as it is.
_QUADRATURE, _ALGEBRA = 0.02, 1e-4


@dataclass(frozen=True)
class BoundedSolution:
    """With w = (response + lift) + correction, the discrete solution u_h and the PDE's u:

    |u - u_h| <= flux and u_h = w, but for `quadrature` from the enclosure and `algebra` from solves and rounding.
    `drift` is the correction's norm. |u_h| <= size and |u| >= least, and `scale` makes `flux` relative to |u|.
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


class BoundingSolver:
    """Solves for one load at a time. `norms` has the patches and the constants, which all loads share."""

    def __init__(self, problem: Problem, diffusion: Diffusion, *, local: bool) -> None:
        self._problem, self._diffusion = problem, diffusion
        self.norms = DualNorms(problem, diffusion, local=local)
        self._project = Projector(diffusion, by_parts=anywhere(problem.comm, self.norms.inequalities.layers.any()))
        self._floor, self._is_lifted = self._relative_rounding(), self._lift_has_energy()
        self._boundary_rounding = self.norms.norm(diffusion.nodal_norms(diffusion.dirichlet_misfits))

    @PETSc.Log.EventDecorator("srfire.majorant")
    def solve(self, load: ufl.Form, name: str) -> BoundedSolution:
        """How tightly the data must be enclosed depends on the error, so a first solve may call for another."""
        rtol = _FIRST_RTOL
        for _ in range(_PASSES):
            data = self._project(carry(load, self._diffusion.mesh), name, rtol)
            solved = self._solve(data)
            if not data.accuracy or solved.quadrature <= max(_QUADRATURE * solved.flux, solved.algebra):
                break
            rtol = data.accuracy * max(_QUADRATURE / 2 * solved.flux / solved.quadrature, 1e-3)
        return solved

    def _solve(self, data: LoadData) -> BoundedSolution:
        problem, diffusion, norms = self._problem, self._diffusion, self.norms
        remainder = norms.inequalities.defect(data.remainder, data.remainder_means)
        norms.sealed.balance(data.polynomial, remainder.masses)
        load = diffusion.assemble(data.polynomial)
        response = problem.geometry.respond(problem.read_loads(load), accuracy=0)[:, 0]
        solution = response + problem.lift
        energy = norms.energy_norm(solution)
        rounding = self._floor * energy + self._boundary_rounding

        residual = data.polynomial - diffusion.action(solution)
        correction, measured = norms.corrected(residual, data.oscillation, share=_ALGEBRA, floor=rounding)
        flux = norms.norm(measured.indicators)
        # u_h is the best approximation, so it is no further from u than w is. It is within the discrete defect of w.
        defects = measured.unbalanced + measured.discrete
        defects += norms.inequalities.defect(diffusion.sizes(data.polynomial) * (_LOAD_ULPS * EPSILON))
        algebra = norms.of_defect(defects, enough=max(_ALGEBRA * flux, rounding)) + rounding
        quadrature = norms.of_defect(remainder, enough=_QUADRATURE / 10 * flux)
        masses = ratio(remainder.masses, all_reduce(problem.comm, remainder.masses.sum()))
        open_shares = remainder.local + (quadrature - norms.norm(remainder.local)) * np.sqrt(masses)

        # The load's part of u_h has a norm of at least F(v) / |v| for any v. The error is orthogonal to that part, so
        # it can shorten only the lift's.
        drift, doubt = norms.energy_norm(correction), quadrature + algebra
        work = abs(all_reduce(problem.comm, np.vdot(response, load)))
        loaded = float(ratio(work, np.array(norms.energy_norm(response))))
        least = np.hypot(max(loaded - doubt, 0), max(problem.lift_norm - flux - doubt, 0))
        # With no lift |u|^2 = |u_h|^2 + t^2, and (e^2 + t^2) / |u|^2 rises with t up to the flux, for e <= |u_h|.
        scale = np.hypot(least, flux)
        if self._is_lifted:
            least = scale = max(least, energy - drift - flux - doubt)
        return BoundedSolution(
            load=load,
            response=response,
            correction=correction,
            indicators=measured.indicators,
            open_shares=open_shares,
            flux=flux,
            oscillation=norms.norm(norms.inequalities.bound(data.oscillation * 0, data.oscillation)),
            quadrature=quadrature,
            algebra=float(algebra),
            drift=drift,
            size=float(energy + drift + algebra),
            least=float(least),
            scale=float(scale),
        )

    def _relative_rounding(self) -> float:
        """In energy. The residual is formed cell by cell, so a cell's condition counts, and not the mesh's."""
        traces = [np.trace(part, axis1=1, axis2=2) for part in (self._diffusion.stiffness, self._diffusion.metric)]
        condition = global_max(self._problem.comm, traces[0] * traces[1])
        return ROUNDING_SAFETY * min(4 * EPSILON * condition, self._problem.geometry.rounding)

    def _lift_has_energy(self) -> bool:
        """It has none if the Dirichlet values extend to a constant on which the form vanishes."""
        problem, rows = self._problem, self._problem.constraints.rows
        values = np.concatenate(problem.comm.allgather(problem.lift[rows[:1]]))
        extension = np.full_like(problem.lift, values[0] if len(values) else 0)
        extension[rows] = problem.lift[rows]
        return self.norms.energy_norm(extension) > 0


def relative(errors: ArrayLike, scales: ArrayLike) -> NDArray:
    """errors / scales, which is infinite for an error that has no scale."""
    errors, scales = np.asarray(errors), np.asarray(scales)
    return np.where((scales > 0) | (errors == 0), ratio(errors, scales), np.inf)
