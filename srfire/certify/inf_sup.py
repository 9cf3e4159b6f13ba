"""The discrete inf-sup constant: how well the test functions see a space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from ..geometry.base import Measure
from ..geometry.energy import Energy
from ..geometry.residual import physical_norm
from ..geometry.riesz_map import DualNorm
from ..linalg.blocks import Block, Matrix, combine, inner
from ..linalg.dense import adjoint
from ..schur.incumbent import Incumbent, Innovation
from ..support.arguments import real_in
from ..systems.building import Bilinear

# Whether the incumbent may gain some orthonormal directions, given in an innovation's coordinates.
Verdict = Callable[[Matrix], bool]


@dataclass(frozen=True)
class InfSupGate:
    """Admit candidates only while the space's discrete inf-sup constant stays at least `least`. `refine` takes it.

    The constant is the least |B w| / |w| over the space, with B w in the geometry's norm of residuals and w in `norm`.

    Args:
        least: the floor on the constant, above zero.
        norm: an inner product on the solutions, as a bilinear form, or as a matrix if the problem is one. The default
            is L2 without a DPG problem's traces, or the Euclidean product for a matrix.

    Raises:
        TypeError: if `least` is not a real number.
        ValueError: if it is not positive and finite.
    """

    least: float
    norm: Bilinear | None = None

    def __post_init__(self) -> None:
        real_in("least", self.least, 0, open_below=True)

    def bind(self, geometry: Measure) -> Callable[[Incumbent, Innovation], Verdict]:
        """Prepare to judge one space, which may only grow from one judgement to the next. `refine` calls this.

        Args:
            geometry: the problem's, as in `problem.geometry`.

        Returns:
            A function of the space and a block's innovation. That gives the test of whether some of the innovation's
            directions may join the space.

        Raises:
            TypeError, ValueError: if `norm` is no inner product on the problem's space.
        """
        norm, known = physical_norm(geometry.system, self.norm), np.zeros((0, 0))

        def judge(incumbent: Incumbent, innovation: Innovation) -> Verdict:
            nonlocal known
            new = np.hstack([incumbent.basis[:, len(known) :], combine(innovation.functions, innovation.mix)])
            weighted = norm.apply(new)
            coupling = inner(geometry.comm, incumbent.basis[:, : len(known)], weighted)
            gram = np.block([[known, coupling], [adjoint(coupling), inner(geometry.comm, new, weighted)]])
            known = gram[: incumbent.dim, : incumbent.dim]

            def passes(directions: Matrix) -> bool:
                within = scipy.linalg.block_diag(np.eye(incumbent.dim), directions)
                # The basis is orthonormal in the geometry, so G = I and beta^2 = 1 / lambda_max(H).
                return bool(self.least**2 * np.linalg.eigvalsh(adjoint(within) @ gram @ within)[-1] <= 1)

            return passes

        return judge


class Visibility:
    """beta = min over w of max over y of |b(w, y)| / (|w| |y|), for w in a space and y among some tests."""

    def __init__(self, geometry: Measure, incumbent: Incumbent, norm: Bilinear | None) -> None:
        self._geometry, self._basis = geometry, incumbent.basis
        gram = inner(geometry.comm, self._basis, physical_norm(geometry.system, norm).apply(self._basis))
        values, vectors = np.linalg.eigh(gram)
        kept = values > 0  # a function that is all trace has no physical norm
        self._unit = vectors[:, kept] / np.sqrt(values[kept])  # coordinates of a basis that is orthonormal in it

    def constant(self, tests: Block | None) -> float:
        """With None, y ranges over the whole test space."""
        return self._least_seen(tests)[0]

    def paired(self, tests: Block, least: float) -> Block:
        """The optimal test functions that raise the constant to `least`, each for the direction seen worst."""
        if (best := self.constant(None)) < least:
            raise ValueError(f"no tests can give the inf-sup constant {least}: the whole test space gives {best:.6g}")
        given = tests.shape[1]
        for _ in range(self._basis.shape[1]):
            beta, direction = self._least_seen(tests)
            if beta >= least:
                return tests[:, given:]
            tests = np.hstack([tests, self._geometry.tests(combine(self._basis, direction))])
        # The optimal tests of a whole basis are as many, and as good as the whole test space.
        return tests[:, given:] if self.constant(tests) >= least else self._geometry.tests(self._basis)

    def _least_seen(self, tests: Block | None) -> tuple[float, Matrix]:
        geometry, dim = self._geometry, self._unit.shape[1]
        if dim == 0:
            return np.inf, self._unit
        seen = self._unit
        if tests is not None:
            if not isinstance(geometry, DualNorm | Energy):
                raise ValueError("test functions need a norm on the trial space: use TestNorm or the energy geometry")
            span = Incumbent.spanning(geometry.riesz if isinstance(geometry, DualNorm) else geometry, tests)
            seen = inner(geometry.comm, span.basis, geometry.system.apply(self._basis)) @ self._unit
        _, values, right = np.linalg.svd(np.pad(seen, ((0, max(dim - len(seen), 0)), (0, 0))), full_matrices=False)
        return abs(float(values[-1])), self._unit @ adjoint(right[-1:])
