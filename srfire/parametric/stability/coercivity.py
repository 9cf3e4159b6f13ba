"""Choose how to prove the stability constant of a form with an energy: the largest alpha with A >= alpha X."""

from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...runtime.inf_sup import Stable
from ..reading.affine import AffineProblem
from ..space.training import Training
from .inf_sup import MAX_ANCHORS, InfSupProof
from .matrices import TermMatrices
from .min_theta import StabilityProof
from .pencils import Definite, Unfit
from .pointwise import pointwise_stability


class Proof(Protocol):
    @property
    def bound(self) -> Stable:
        """It holds for any values."""

    def extend_to(self, rows: NDArray) -> None:
        """See to it that the bound is of use at these."""


def prove_coercivity(problem: AffineProblem, training: Training) -> Proof:
    """Raises a ValueError if the form is not definite at a training value."""
    if problem.original is None and problem.given.deformation is None:
        return StabilityProof(problem, training.rows)
    if (bound := pointwise_stability(problem, training.rows)) is not None:
        return _Complete(bound)
    if not problem.reference.constraints.nullspace.shape[1]:
        proof = OneChart(TermMatrices(problem), 0, is_exact=True)
        proof.extend_over(training)
        return proof
    if problem.original is None:
        return StabilityProof(problem, training.rows)
    raise ValueError("with a nullspace, a form that is not affine must be coercive at each quadrature point")


class _Complete(NamedTuple):
    bound: Stable

    def extend_to(self, rows: NDArray) -> None:
        pass


class OneChart(InfSupProof):
    """Successive constraints between Cholesky factorizations. They do not need X to be a sum of the terms."""

    def extend_to(self, rows: NDArray) -> None:
        problem = self._problem
        if not self._charts:
            with suppress(Unfit):
                self._adds(self._pencil(Definite, problem.centre), problem.centre)
            if not self._charts:
                raise self._refusal(problem.centre)
        left = self._anchor(self._charts[0], rows)
        self._publish()
        if len(left) and len(self._charts[0].chart.anchors) < MAX_ANCHORS:
            found = self.bound(problem.thetas(left))
            if found.min() <= 0:
                raise self._refusal(left[np.argmin(found)])

    def _refusal(self, row: NDArray) -> ValueError:
        return ValueError(f"the form is not positive definite at {self._box.in_words(row)}, or is singular to rounding")
