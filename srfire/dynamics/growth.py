"""How far the midpoint rule can amplify an error, and the residuals that feed it.

Let any states v_n leave the residuals r_n = J (v_n + v_n+1) / 2 + f_n - M (v_n+1 - v_n) / dt. Their errors e_n obey the
rule with the load r_n. Let S be the Hermitian part of J, let S <= mu M with 0 <= mu dt < 2, and let |.| be M's norm.
Von Neumann's inequality gives

    (1 - mu dt / 2) |e_n+1| <= (1 + mu dt / 2) |e_n| + dt |r_n|_(M^-1).

A stiff dissipation damps the rough part of a residual, which that ignores. So for sigma > mu and N = sigma M - S,
test the rule with e_n + e_n+1:

    (1 - sigma dt) |e_n+1|^2 <= (1 + sigma dt) |e_n|^2 + dt |r_n|_(N^-1)^2 / 2.

Each step takes the smaller of the two.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..geometry.base import Measure
from ..linalg.dense import EPSILON
from ..linalg.operators import adjoint_of, magnitudes, multiply
from ..linalg.parallel import global_max
from ..problem import Problem
from ..spectrum.definite import is_definite
from .residuals import Operators

# These are rates times the length of the run.
_NEGLIGIBLE = 1 / 64
_RESOLUTION = 1 / 16  # of the search for mu
_SIGMA_ABOVE_MU = 1 / 8
_OVERFLOW = 2048


@dataclass(frozen=True)
class Growth:
    """A proven `mu`, or infinity. The `metrics` are M's, and N's for this `sigma` unless J is skew."""

    mu: float
    metrics: list[Measure]
    sigma: float = math.inf

    def allows(self, step: float) -> bool:
        return self.mu * step < 2

    def errors(self, initial: float, step: float, residuals: NDArray) -> NDArray:
        """A bound on |e_n| for every n, from the residuals' `Norms` in each metric."""
        push, gain = step / (1 - self.mu * step / 2), (2 + self.mu * step) / (2 - self.mu * step)
        pushes, errors = (push * residuals[0].sum(axis=0)).tolist(), [initial]
        if self.sigma * step < 1:
            damped_gain = math.sqrt((1 + self.sigma * step) / (1 - self.sigma * step))
            damped = math.sqrt(step / (2 - 2 * self.sigma * step)) * residuals[1, 0]
            for plain, smoothed, slack in zip(pushes, damped.tolist(), (push * residuals[1, 1]).tolist(), strict=True):
                errors.append(min(gain * errors[-1] + plain, math.hypot(damped_gain * errors[-1], smoothed) + slack))
        else:
            for plain in pushes:
                errors.append(gain * errors[-1] + plain)
        return np.array(errors) * (1 + 4 * EPSILON * len(errors))


def prove_growth(operators: Operators, horizon: float) -> Growth:
    """With a mu that is sharp enough for a run of this length. Gershgorin's discs suffice if J is skew."""
    if not operators.least_mass:
        return Growth(math.inf, [])
    generator, energy = operators.generator, operators.energy
    hermitian = (generator + adjoint_of(generator)) * 0.5
    radii = multiply(magnitudes(hermitian), 1 / operators.roots).real / operators.roots
    ceiling = global_max(energy.comm, radii) / operators.least_mass
    if ceiling * horizon <= _NEGLIGIBLE:
        return Growth(ceiling, [energy])
    mu = _logarithmic_norm(operators.mass, hermitian, horizon)
    if math.isfinite(mu):
        sigma = mu + _SIGMA_ABOVE_MU / horizon
        with suppress(ValueError):  # N may be singular to working precision, and the first inequality does without it
            return Growth(mu, [energy, Problem.from_matrix(operators.mass * sigma - hermitian).geometry], sigma)
    return Growth(mu, [energy])


def _logarithmic_norm(mass: PETSc.Mat, hermitian: PETSc.Mat, horizon: float) -> float:
    """A positive mu for which mu M - S has Cholesky factors. A dissipative generator needs one factorization."""
    low, high = 0.0, _NEGLIGIBLE / horizon
    while not is_definite(mass * high - hermitian):
        low, high = high, 8 * high
        if low * horizon > _OVERFLOW:
            return math.inf
    while (high - low) * horizon > _RESOLUTION:
        middle = (low + high) / 2
        low, high = (low, middle) if is_definite(mass * middle - hermitian) else (middle, high)
    return high
