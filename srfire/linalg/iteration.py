"""What the block Krylov methods share: the equations that they solve, and when they stop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .blocks import Block, Matrix, copy_into, inner, subtract_combination
from .dense import adjoint, ratio
from .solvers import Options, divergence

# product(block, out) writes to `out`. Both have contiguous rows, so that an entry of an operator meets all columns.
Product: TypeAlias = Callable[[Block, Block], None]

Reason = PETSc.KSP.ConvergedReason
_UNDERSTOOD = ("ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_gmres_restart")
_LEAST_RTOL = 1e-30  # below it, squares of residuals might underflow
_RESOLVED = 1e-15  # a Gram matrix tells nothing of eigenvalues this far below its largest


def as_product(apply: Callable[[Block], Block]) -> Product:
    return lambda block, out: copy_into(out, apply(block))


@dataclass(frozen=True)
class Equations:
    """An operator and its preconditioner, which is made for one width of block. The `nullspace` is orthonormal."""

    comm: MPI.Intracomm
    apply: Product
    preconditioner: Callable[[int], Product]
    nullspace: Block | None = None

    def remove_nullspace(self, block: Block) -> None:
        if self.nullspace is not None and self.nullspace.shape[1]:
            subtract_combination(block, self.nullspace, inner(self.comm, self.nullspace, block))


@dataclass(frozen=True)
class Stopping:
    """Each column stops as in PETSc, by the length of its preconditioned residual.

    With `row_sizes`, CG measures the residual itself, divided by those. GMRES starts anew every `restart` iterations.
    """

    rtol: float = 1e-5
    atol: float = 0.0
    max_iterations: int = 10_000
    restart: int = 30
    row_sizes: NDArray | None = None

    @classmethod
    def read(cls, parameters: Options) -> "Stopping | None":
        """None if the parameters ask for something that only PETSc's own iteration can do, or refuse."""
        if any(key.startswith("ksp_") and key not in _UNDERSTOOD for key in parameters):
            return None
        try:
            found = cls(
                rtol=float(parameters.get("ksp_rtol", cls.rtol)),
                atol=float(parameters.get("ksp_atol", cls.atol)),
                max_iterations=int(parameters.get("ksp_max_it", cls.max_iterations)),
                restart=int(parameters.get("ksp_gmres_restart", cls.restart)),
            )
        except (TypeError, ValueError):
            return None
        is_sound = 0 <= found.rtol < 1 and found.atol >= 0 and found.max_iterations >= 0 and found.restart > 0
        return found if is_sound else None


class Progress:
    """Of one block solve. `limits` are the residual sizes at which its columns may stop.

    `iterations` counts the steps of the block, and `products` the columns to which they applied the operator.
    """

    limits: NDArray

    def __init__(self, stopping: Stopping) -> None:
        self.stopping, self.iterations, self.products = stopping, 0, 0
        self._first_excess = 0.0

    def excess(self, sizes: NDArray) -> NDArray:
        """The residuals' sizes over their limits. The first call sets those."""
        if not hasattr(self, "limits"):
            self.limits = np.maximum(max(self.stopping.rtol, _LEAST_RTOL) * sizes, self.stopping.atol)
            self._first_excess = ratio(sizes, self.limits).max()
        return ratio(sizes, self.limits)

    def is_far_from_done(self, excess: NDArray) -> bool:
        """Whether a third of the digits are still to be won."""
        return bool(excess.max() ** 3 > self._first_excess)

    def count_iteration(self, width: int) -> None:
        if self.iterations >= self.stopping.max_iterations:
            raise self.failure(Reason.DIVERGED_MAX_IT)
        self.iterations, self.products = self.iterations + 1, self.products + width

    def failure(self, reason: int) -> Exception:
        return divergence(reason, self.iterations)

    def finite(self, matrix: Matrix) -> Matrix:
        if not np.isfinite(matrix).all():
            raise self.failure(Reason.DIVERGED_NANORINF)
        return matrix


class GramSpectrum(NamedTuple):
    """The eigenvalues and vectors of a Gram matrix, once it is scaled to a unit diagonal by `scales`.

    Eigenvalues within `noise` of zero are rounding, as the matrix's own asymmetry shows.
    """

    scales: NDArray
    values: NDArray
    vectors: Matrix
    noise: float

    @classmethod
    def of(cls, gram: Matrix) -> "GramSpectrum":
        scales = np.sqrt(np.abs(gram.diagonal()))
        unit = ratio(ratio(gram, scales), scales[:, None])
        values, vectors = np.linalg.eigh((unit + adjoint(unit)) / 2)
        noise = max(_RESOLVED * max(values[-1], 1), float(np.linalg.norm(unit - adjoint(unit))))
        return cls(scales, values, vectors, noise)

    @property
    def is_indefinite(self) -> bool:
        return bool(self.values[0] < -max(4 * self.noise, 1e-8))

    def root(self) -> Matrix:
        """R such that |R c| is the norm of the columns' combination c, or more where rounding hides that."""
        return self._roots[:, None] * adjoint(self.vectors) * self.scales

    def orthonormalizer(self) -> Matrix:
        """The inverse of the `root`."""
        return ratio(self.vectors / self._roots, self.scales[:, None])

    def pseudo_inverse(self) -> Matrix:
        clear = self.orthonormalizer()[:, self.values > min(4 * self.noise, self.values[-1] / 2)]
        return clear @ adjoint(clear)

    @property
    def _roots(self) -> NDArray:
        return np.sqrt(np.maximum(self.values, self.noise))
