"""What the growth does in one way for a form with an energy, and in another for a form with a norm.

In energy the reduced problem is Galerkin's, and the reference X is a good preconditioner, so the residuals themselves
are the loads that the families offer for. With a norm it is a minimum residual, and X tells nothing of the form. There
the worst values are factorized, and the loads are X times their errors. A gain is then an exact fall of those in X.
"""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ...linalg.blocks import Block, column_scales
from ...runtime.galerkin import ReducedSystem
from ...runtime.least_squares import LeastSquaresSystem
from ...runtime.solved import Solved
from ...schur.protocols import InnerProduct
from ...support.guarantee import Guarantee
from ..reading.affine import AffineProblem
from ..stability.coercivity import Proof, prove_coercivity
from ..stability.inf_sup import InfSupProof
from ..stability.matrices import TermMatrices
from .fitting import Fitting, RandomTests
from .projection import Projection
from .selection import Needs, errors_of, residuals_of
from .sketches import Sketch
from .training import Training

System: TypeAlias = ReducedSystem | LeastSquaresSystem

_NEEDS_PER_DIRECTION = 5
_FAINT = 1e-3  # a direction of the residuals this much weaker than the first waits for a later cycle


class Method(ABC):
    """The space is orthonormal in `geometry`. The answer's true error may be `answer_share` of the tolerance."""

    proof: Proof
    answer_share: float
    first_attempt = 0  # whose share of the failure probability the first probes take

    def __init__(self, problem: AffineProblem) -> None:
        self.problem = problem
        self.geometry: InnerProduct = problem.reference.geometry

    def singular_in_words(self) -> list[str]:
        """The values at which the form was found to be singular, or nearly."""
        return []

    def is_near_singular(self, rows: NDArray) -> NDArray:
        """Nothing is tried for those that are."""
        return np.zeros(len(rows), bool)

    def kept(self, promise: Guarantee) -> Guarantee:
        """What the bounds promise, if their residuals are sketched by this."""
        return promise

    @abstractmethod
    def projection(self, sketch: Sketch, *, will_grow: bool = False) -> Any:
        """A `Projection` or a `Fitting`."""

    @abstractmethod
    def mark(
        self, training: Training, solved: Solved, weights: NDArray, excess: NDArray, basis: Block, width: int
    ) -> tuple[Needs, Block]:
        """The worst served, and at most `width` loads for the reference whose responses would serve them."""


class InEnergy(Method):
    answer_share = 0.85

    def __init__(self, problem: AffineProblem, training: Training) -> None:
        super().__init__(problem)
        self.proof = prove_coercivity(problem, training)

    def projection(self, sketch: Sketch, *, will_grow: bool = False) -> Projection:
        return Projection(self.problem, sketch)

    def mark(
        self, training: Training, solved: Solved, weights: NDArray, excess: NDArray, basis: Block, width: int
    ) -> tuple[Needs, Block]:
        """The loads are the leading directions of their residuals."""
        weighted = np.where(excess > 1, excess * training.weights[:, None] ** 0.5, 0)
        order = np.argsort(-weighted.round(6), axis=None, kind="stable")
        values, sides = np.unravel_index(
            order[: min(_NEEDS_PER_DIRECTION * width, np.count_nonzero(weighted))], excess.shape
        )
        scales = weights[values, sides] * training.weights[values] ** 0.5 / weighted.max()
        needs = Needs(training.rows[values], sides, scales, solved.coefficients[values, sides])
        # A sketch is in the scale of its value's bound, and the residual itself in the scale of the reference.
        mix, sizes, _ = np.linalg.svd(scales[:, None] * solved.residuals[values, sides], full_matrices=False)
        mix = solved.reach[values, None] * mix[:, : min(width, np.count_nonzero(sizes > _FAINT * sizes[0]))] / sizes[0]
        return needs, residuals_of(self.problem, basis, needs, mix)


class InNorm(Method):
    """With `is_exact`, the inf-sup bound rests on no random start."""

    answer_share = 0.55  # the rest of its bound adds to it, and not in squares
    first_attempt = 1  # the share before it is the inf-sup bound's
    proof: InfSupProof

    def __init__(self, problem: AffineProblem, training: Training, seed: int, *, is_exact: bool) -> None:
        super().__init__(problem)
        self._matrices = matrices = TermMatrices(problem)
        self.geometry = matrices.admitting
        self._tests = RandomTests(matrices, seed) if matrices.geometry.has_probes else None
        self.proof = InfSupProof(matrices, seed, is_exact=is_exact)
        self.proof.extend_over(training)

    def singular_in_words(self) -> list[str]:
        return self.proof.resonances.in_words()

    def is_near_singular(self, rows: NDArray) -> NDArray:
        self.proof.extend_to(rows)  # which finds out
        return self.proof.resonances.are_near(rows)

    def kept(self, promise: Guarantee) -> Guarantee:
        return Guarantee.PROBABILISTIC if self.proof.rests_on_chance else promise

    def projection(self, sketch: Sketch, *, will_grow: bool = False) -> Fitting:
        return Fitting(self._matrices, sketch, self._tests, will_grow=will_grow)

    def mark(
        self, training: Training, solved: Solved, weights: NDArray, excess: NDArray, basis: Block, width: int
    ) -> tuple[Needs, Block]:
        """Each value costs a factorization, so they are those whose residuals differ most, with all their sides."""
        weights = np.where(excess > 1, weights * training.weights[:, None] ** 0.5, 0)
        values, sides = np.nonzero(weights)
        sketches = weights[values, sides, None] * solved.residuals[values, sides]
        triangle, order = scipy.linalg.qr(sketches.T, mode="r", pivoting=True)
        pivots = np.abs(triangle.diagonal())
        distinct = dict.fromkeys(values[order[: np.count_nonzero(pivots >= _FAINT * pivots[0])]])
        values, sides = np.transpose(
            [(value, side) for value in distinct for side in np.flatnonzero(weights[value])][:width]
        )
        needs = Needs(training.rows[values], sides, weights[values, sides], solved.coefficients[values, sides])
        errors = errors_of(self._matrices, basis, needs)
        return needs, self._matrices.geometry.dual(errors / column_scales(self._matrices.comm, errors))


def method_for(problem: AffineProblem, training: Training, seed: int, *, is_exact: bool) -> Method:
    if problem.given.norm is None:
        return InEnergy(problem, training)
    return InNorm(problem, training, seed, is_exact=is_exact)
