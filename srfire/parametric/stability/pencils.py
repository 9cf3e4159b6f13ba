"""Three test maps T for the charts of `runtime.inf_sup`, and how to enclose the eigenvalues of (sym T'A, N) for each.

If (T u)' A u >= alpha |u|_N^2, then the inf-sup constant of A in X is at least alpha times a *scale*: the least
|u|_N^2 / (|T u|_X |u|_X). That holds for any T and N, so no bound rests on the structure that suggested them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...fem.spaces import field_rows
from ...linalg.blocks import Block, column_dots, lengths
from ...linalg.definite import random_vectors
from ...linalg.noise import keyed_normals
from ...linalg.operators import multiply
from ...linalg.parallel import anywhere
from ...linalg.solvers import KrylovSolver, NotDefinite, cholesky
from ...spectrum.definite import is_definite
from ...spectrum.lanczos import STARTS, Ends, enclose_spectra
from ...spectrum.schur_complement import is_definite_with
from .matrices import (
    Singular,
    TermMatrices,
    covering_diagonal,
    scaled,
    summed,
    symmetric_part,
    with_identity,
)

# A chart does not serve where alpha is a smaller share than this of what it is the difference of.
_LEAST_SHARE = 0.02
_TERM_WIDTH, _ANCHOR_SHARE = 0.1, 0.8  # how near an enclosure must come to its Ritz values
_COUPLING = (
    0.2  # of the multiplier's gradient in the test function. At 0.3 alpha starts to fall, and below 0.1 the scale.
)
_SOLVE_ERROR = 1e-7
_MARGIN = 0.05  # by which a factorization is asked for more than is claimed, so that its rounding does not matter


class Unfit(Exception):
    """The form does not have the structure that a test map is meant for."""


class Enclosed(NamedTuple):
    """For some thetas: bounds on the quotients, which are infinite where none is proven, and two witnesses each."""

    lower: NDArray
    upper: NDArray
    witnesses: NDArray


class Pencil(ABC):
    """The test map that suits the operator at `theta`. With `is_exact`, a factorization confirms each enclosure.

    Each run of Lanczos takes its starts from one of the `seeds`.
    """

    def __init__(
        self, matrices: TermMatrices, theta: NDArray, seeds: Iterator[np.random.SeedSequence], is_exact: bool
    ) -> None:
        self._matrices, self._comm, self._seeds, self._is_exact = matrices, matrices.comm, seeds, is_exact
        self._set_up(matrices.at(theta))

    @abstractmethod
    def _set_up(self, matrix: PETSc.Mat) -> None:
        """Raises `Unfit` or `Singular`."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """Or 0, if none can be proven."""

    @abstractmethod
    def _tests(self, block: Block, *, adjoint: bool = False) -> Block:
        """T block, or T' block."""

    @abstractmethod
    def _exceeds(self, matrix: PETSc.Mat, multiple: float) -> bool:
        """Whether a factorization shows that sym T'A > multiple N."""

    def _metric(self, functions: Block) -> Block:
        """N functions."""
        return multiply(self._matrices.norm, functions)

    def _invert(self, loads: Block) -> Block:
        return self._matrices.riesz(loads)

    def _start(self, count: int) -> Block:
        """Gaussian loads whose covariance is at least N."""
        return self._noise(self._matrices.norm, count)

    @staticmethod
    def least_useful(thetas: NDArray, witnesses: NDArray) -> NDArray:
        """The alpha below which another chart would do better."""
        return _LEAST_SHARE * np.abs(thetas @ witnesses.T).max(axis=1)

    def enclose_terms(self, thetas: NDArray) -> Enclosed:
        """Both ends, to within a share of the larger."""

        def suffices(ends: Ends) -> bool:
            return max(ends.least - ends.lower, ends.upper - ends.greatest) <= _TERM_WIDTH * ends.size

        matrices = list(map(self._matrices.at, thetas))
        found, witnesses = self._spectra(matrices, suffices)
        lower, upper = np.array(found)[:, [0, -1]].T
        if self._is_exact:
            for number, (matrix, ends) in enumerate(zip(matrices, found, strict=True)):
                size = ends.size + np.abs(thetas[number]) @ self._matrices.slack
                lower[number] = self._confirmed(matrix, ends.least, size)
                upper[number] = -self._confirmed(summed((-1, matrix)), -ends.greatest, size)
        return Enclosed(lower, upper, witnesses)

    def enclose_alpha(self, theta: NDArray) -> Enclosed:
        """The lower end, to within a share of itself, if it is large enough to be of use."""

        def suffices(ends: Ends) -> bool:
            return ends.lower >= _ANCHOR_SHARE * ends.least or ends.least <= _LEAST_SHARE / 2 * ends.size

        matrix = self._matrices.at(theta)
        (ends,), witnesses = self._spectra([matrix], suffices)
        if not self._is_exact:
            return Enclosed(np.array([ends.lower]), np.array([ends.upper]), witnesses)
        lower = (1 - _MARGIN) * ends.lower if ends.lower > 0 and self._exceeds(matrix, ends.lower) else -np.inf
        return Enclosed(np.array([lower]), np.array([np.inf]), witnesses)

    def _confirmed(self, matrix: PETSc.Mat, least: float, size: float) -> float:
        """A lower end, near the Ritz value."""
        for distance in size * 0.1 * 4.0 ** np.arange(8):
            if not size or self._exceeds(matrix, least - distance):
                return least - (1 + _MARGIN) * distance
        return -np.inf

    def _spectra(self, matrices: list[PETSc.Mat], suffices: Callable[[Ends], bool]) -> tuple[list[Ends], NDArray]:
        def each(block: Block, *, transpose: bool) -> Block:
            parts = zip(matrices, np.hsplit(block, len(matrices)), strict=True)
            return np.hstack([multiply(matrix, part, transpose=transpose) for matrix, part in parts])

        def apply(block: Block) -> Block:
            tested = self._tests(each(block, transpose=False), adjoint=True)
            return self._matrices.admitted(tested + each(self._tests(block), transpose=True)) / 2

        found, functions = enclose_spectra(self._comm, apply, self._invert, self._start(len(matrices)), suffices)
        return found, self._witnesses(functions)

    def _witnesses(self, functions: Block) -> NDArray:
        """A term that is zero on the free unknowns ends its Krylov space at once, and leaves a zero: no witness."""
        sizes = lengths(self._comm, functions, self._metric)
        functions = np.asfortranarray(functions[:, sizes > 0] / sizes[sizes > 0])
        return self._matrices.quotients(self._tests(functions), functions)

    def _largest(self, apply: Callable[[Block], Block]) -> tuple[float, Block]:
        """Of a semidefinite operator against N: a bound, and a function that comes near it."""
        (ends,), functions = enclose_spectra(
            self._comm, apply, self._invert, self._start(1), lambda ends: ends.upper <= 1.1 * ends.greatest
        )
        return ends.upper, functions[:, 1:]

    def _noise(self, matrix: PETSc.Mat, count: int) -> Block:
        keys = np.arange(*matrix.getOwnershipRange())
        normals = np.hstack([keyed_normals(keys, STARTS, next(self._seeds)) for _ in range(count)])
        return self._matrices.admitted(np.sqrt(covering_diagonal(matrix))[:, None] * normals)

    def _definite(self, matrix: PETSc.Mat, rows: NDArray) -> KrylovSolver:
        """The factors of a matrix on some rows."""
        if anywhere(self._comm, np.any(matrix.getDiagonal().array_r[rows > 0] <= 0)):
            raise Unfit
        try:
            return cholesky(with_identity(matrix, 1 - rows))
        except NotDefinite as error:
            raise Unfit from error

    def _require_inverse(self, apply: Callable[[Block], Block], invert: Callable[[Block], Block]) -> None:
        """On a function that the inverse favours, since that one loses most digits."""
        noise = np.sqrt(self._matrices.diagonal)[:, None] * random_vectors(self._matrices.geometry.system.operator, 1)
        function = invert(self._matrices.admitted(noise))
        miss, size = (lengths(self._comm, f, self._metric)[0] for f in (invert(apply(function)) - function, function))
        if not miss <= _SOLVE_ERROR * size:
            raise Singular("a solve loses too many digits")


class Coercive(Pencil):
    """T only turns the sign of some unknowns, and N is X. Cholesky factorizations prove all."""

    scale = 1.0

    def _set_up(self, matrix: PETSc.Mat) -> None:
        norm, self._is_exact = self._matrices.norm, True
        self._signs = np.where(matrix.getDiagonal().array_r < 0, -1.0, 1.0)
        keeps_norm = not summed((1, scaled(norm, self._signs, self._signs)), (-1, norm)).norm(PETSc.NormType.INFINITY)
        if self._matrices.constraints.nullspace.shape[1] or not keeps_norm:
            raise Unfit
        self._definite(self._symmetric(matrix), self._matrices.free)

    @staticmethod
    def least_useful(thetas: NDArray, witnesses: NDArray) -> NDArray:
        """A small diffusion gives a small alpha, and rightly. Only where the terms cancel is coercivity being lost."""
        lowest = witnesses[np.argmin(thetas @ witnesses.T, axis=1)]
        return _LEAST_SHARE * np.abs(thetas * lowest).sum(axis=1)

    def enclose_alpha(self, theta: NDArray) -> Enclosed:
        matrix, norm = self._matrices.at(theta), self._matrices.norm
        try:
            factors = self._definite(self._symmetric(matrix), self._matrices.free)
        except Unfit:
            _, witnesses = self._spectra([matrix], lambda ends: ends.least - ends.lower <= 1e-2 * ends.size)
            return Enclosed(np.array([-np.inf]), np.array([np.inf]), witnesses)
        (inverse,), functions = enclose_spectra(
            self._comm,
            lambda block: multiply(norm, block),
            factors.solve,
            self._start(1),
            lambda ends: ends.upper <= 1.5 * ends.greatest,
        )
        trials = np.array([0.9, 0.6, 0.1]) / inverse.greatest
        lower = next((trial for trial in trials if self._exceeds(matrix, trial)), 0.0)
        return Enclosed(np.array([lower]), np.array([np.inf]), self._witnesses(functions))

    def _confirmed(self, matrix: PETSc.Mat, least: float, size: float) -> float:
        """A semidefinite term should cost nothing, however large its theta."""
        nearly_zero = -size * self._matrices.geometry.floor
        if nearly_zero <= least < 0.2 * size and self._exceeds(matrix, nearly_zero):
            return nearly_zero
        return super()._confirmed(matrix, least, size)

    def _tests(self, block: Block, *, adjoint: bool = False) -> Block:
        return self._signs[:, None] * block

    def _exceeds(self, matrix: PETSc.Mat, multiple: float) -> bool:
        shifted = summed((1, self._symmetric(matrix)), (-multiple, self._matrices.norm))
        return is_definite(with_identity(shifted, 1 - self._matrices.free))

    def _symmetric(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return symmetric_part(scaled(matrix, self._signs, None))


class Definite(Coercive):
    """For a form whose energy is the norm of its errors. T is the identity, and no other chart can take over."""

    def _set_up(self, matrix: PETSc.Mat) -> None:
        super()._set_up(matrix)
        if anywhere(self._comm, np.any(self._signs < 0)):
            raise Unfit

    @staticmethod
    def least_useful(thetas: NDArray, witnesses: NDArray) -> NDArray:
        return np.zeros(len(thetas))


class Saddle(Pencil):
    """Brezzi's, for [K B; +-B' 0] with K definite: T(u, p) = (u + c K^-1 B p, -+p), and N = diag(K, c B' K^-1 B).

    K stands for its symmetric part, and the *multipliers* p are the fields that have no diagonal.
    """

    def _set_up(self, matrix: PETSc.Mat) -> None:
        matrices, diagonal = self._matrices, matrix.getDiagonal().array_r.copy()
        multipliers = np.zeros(len(diagonal))
        for rows in field_rows(matrices.problem.reference.function_space):
            multipliers[rows] = 0 if anywhere(self._comm, diagonal[rows].any()) else matrices.free[rows]
        primal, nullspace = matrices.free - multipliers, matrices.constraints.nullspace
        if not anywhere(self._comm, multipliers.any()) or anywhere(self._comm, nullspace[primal > 0].any()):
            raise Unfit
        self._primal, self._multipliers = primal[:, None], multipliers[:, None]
        self._stiffness = symmetric_part(scaled(matrix, primal, primal))
        self._factors, self._gradient = self._definite(self._stiffness, primal), scaled(matrix, primal, multipliers)
        sample = multipliers[:, None] * random_vectors(matrices.geometry.system.operator, 1)
        likeness = column_dots(self._comm, multiply(self._gradient, sample), multiply(matrix, sample, transpose=True))
        self._signs = self._primal - np.sign(likeness[0]) * self._multipliers
        # The multipliers' unit is the norm's, which may be far from the one that suits K.
        self._saddle = matrices.inverse(summed((1, self._stiffness), (2, symmetric_part(self._gradient))))
        self._require_inverse(self._metric, self._invert)

    @cached_property
    def scale(self) -> float:
        """|T u|_N is at most (1 + sqrt c) |u|_N, so all that is left to find is the largest multiple of N in X."""
        largest = self._largest(lambda block: self._matrices.admitted(multiply(self._matrices.norm, block)))[0]
        if self._is_exact:
            plain = summed((1, self._stiffness), (-1 / largest, self._matrices.norm))
            if not self._is_definite(plain, summed((_COUPLING / 2, self._gradient))):
                return 0.0
            largest *= 1 + _MARGIN
        return 1 / (largest * (1 + _COUPLING**0.5))

    def _tests(self, block: Block, *, adjoint: bool = False) -> Block:
        if adjoint:
            coupled = multiply(self._gradient, self._factors.solve(block), transpose=True)
        else:
            coupled = self._factors.solve(multiply(self._gradient, block))
        return self._signs * block + _COUPLING * coupled

    def _metric(self, functions: Block) -> Block:
        responses = self._factors.solve(multiply(self._gradient, functions))
        return multiply(self._stiffness, functions) + _COUPLING * multiply(self._gradient, responses, transpose=True)

    def _invert(self, loads: Block) -> Block:
        multipliers = self._multipliers * self._saddle(self._multipliers * loads)
        return self._factors.solve(self._primal * loads) - multipliers / _COUPLING

    def _start(self, count: int) -> Block:
        responses = self._factors.solve(self._noise(self._stiffness, count))
        return self._noise(self._stiffness, count) + _COUPLING**0.5 * multiply(
            self._gradient, responses, transpose=True
        )

    def _exceeds(self, matrix: PETSc.Mat, multiple: float) -> bool:
        plain = summed((1, symmetric_part(scaled(matrix, self._signs[:, 0], None))), (-multiple, self._stiffness))
        return self._is_definite(plain, summed((_COUPLING / 2, matrix), (-multiple * _COUPLING / 2, self._gradient)))

    def _is_definite(self, plain: PETSc.Mat, right: PETSc.Mat) -> bool:
        """Of plain + 2 sym(B' K^-1 right)."""
        primal = self._primal[:, 0]
        middle = with_identity(self._stiffness, 1 - primal)
        plain = with_identity(plain, 1 - self._matrices.free)
        return is_definite_with(plain, self._gradient, middle, scaled(right, primal, None))


class Natural(Pencil):
    """For any invertible operator C: T = C^-T X and N = X, so that the quotients are those of C^-1 A in X."""

    def _set_up(self, matrix: PETSc.Mat) -> None:
        self._matrix, self._solve = matrix, self._matrices.inverse(matrix)
        self._require_inverse(lambda block: multiply(matrix, block), self._solve)

    @cached_property
    def scale(self) -> float:
        """The inf-sup constant of C itself."""
        constant, norm, fixed = self._weakest[0] ** -0.5, self._matrices.norm, 1 - self._matrices.free
        if not self._is_exact:
            return constant
        plain, half = with_identity(summed((-(constant**2), norm)), fixed), summed((0.5, self._matrix))
        return (1 - _MARGIN) * constant * is_definite_with(plain, self._matrix, with_identity(norm, fixed), half)

    def least_singular(self) -> NDArray:
        """The terms between the singular functions of that constant. With theta, it tells how the constant changes."""
        function = self._weakest[1]
        tests = self._tests(function)
        sizes = lengths(self._comm, np.hstack([function, tests]), self._metric)
        return self._matrices.quotients(tests / sizes[1], function / sizes[0])[0]

    @cached_property
    def _weakest(self) -> tuple[float, Block]:
        return self._largest(lambda block: self._tests(self._metric(self._tests(block)), adjoint=True))

    def _tests(self, block: Block, *, adjoint: bool = False) -> Block:
        if adjoint:
            return self._matrices.admitted(self._metric(self._solve(block)))
        return self._solve(self._metric(block), adjoint=True)

    def _exceeds(self, matrix: PETSc.Mat, multiple: float) -> bool:
        norm, fixed = self._matrices.norm, 1 - self._matrices.free
        plain = with_identity(summed((-multiple, norm)), fixed)
        return is_definite_with(plain, norm, with_identity(self._matrix, fixed), summed((0.5, matrix)))
