"""The reduced problem of a form that has no energy: the function whose residual is least in the dual of a norm X.

The full problem, its sides and the look-ahead are those of `galerkin.py`, but an output's dual solves A' z = l. A
minimum residual is stable in any space. With the inf-sup constant beta, |u - u_M| <= |r| / beta. The functions are
orthonormal in X, so the answer u_N is u_M less its last coefficients, and |u - u_N| is at most their length plus that.
An output is l(u_M) + z_M' r, which is off by at most |r| |r of z_M| / beta.

The least squares take the residual's products with some Gaussian *tests*, a few for each function, in place of its
norm. That costs about a third of it, and saves a matrix for each pair of terms. The bounds use another sketch.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from .formulas import Weights
from .inf_sup import Stable
from .packing import storable
from .solved import CHUNK_ENTRIES, Solved, are_extreme, lengths, or_infinite, side_by_side, summed, times, weights_of

_MATRIX_ENTRIES = 2**18  # assembled at once
_FEW_TERMS = 8
_GRADED = 1e-5  # with pivots further apart, normal equations lose more digits than one correction restores


def tests_for(size: int) -> int:
    """How many a space of this size takes."""
    return 5 * size // 2 + 16


class Fit(NamedTuple):
    """One query's least squares: its `matrix`, indexed [function, test], and the factor of the normal equations."""

    matrix: NDArray
    factor: NDArray

    @classmethod
    def of(cls, matrix: NDArray, normal: NDArray | None = None) -> "Fit":
        """The `normal` matrix, if that is known, is overwritten."""
        if not matrix.size or not np.isfinite(matrix[:, 0]).all():
            return cls(matrix, np.eye(len(matrix)))
        normal = dsyrk(1.0, matrix.T, trans=1) if normal is None else normal.T
        factor, failed = dpotrf(normal, overwrite_a=1, clean=0)
        pivots = factor.diagonal()
        if (failed or pivots.min() < _GRADED * pivots.max()) and matrix.shape[1] >= len(matrix):
            factor = qr(matrix.T, mode="r", check_finite=False)[0][: len(matrix)]
        return cls(matrix, factor)

    def normal_solve(self, loads: NDArray) -> NDArray:
        """A row for each."""
        return dpotrs(self.factor, loads.T)[0].T if loads.size else loads

    def solve(self, targets: NDArray) -> NDArray:
        found = self.normal_solve(targets @ self.matrix.T)
        return found + self.normal_solve((targets - found @ self.matrix) @ self.matrix.T)


@storable("images", tested="QFT", sketches="QFK", rounding="QF")
@dataclass(frozen=True)
class Images:
    """Of each function under each term: the products with the tests, the sketch, and the size of the rounding."""

    tested: NDArray
    sketches: NDArray
    rounding: NDArray

    def matrices(self, thetas: NDArray) -> NDArray:
        return (thetas @ self._flat).reshape(len(thetas), *self.tested.shape[1:])

    def normals(self, thetas: NDArray, lifts: int) -> NDArray | list[None]:
        """Of the fits, if the terms are so few that a sum over their pairs is the cheaper way to them."""
        terms, functions, _ = self.tested.shape
        if terms > _FEW_TERMS:
            return [None] * len(thetas)
        first, second, products = self._pairs
        found = ((thetas[:, first] * thetas[:, second]) @ products).reshape(len(thetas), functions, functions)
        return found[:, lifts:, lifts:]

    def sketched(self, thetas: NDArray, coefficients: NDArray) -> NDArray:
        return summed(thetas, coefficients, self._side_by_side)

    def noise(self, thetas: NDArray, coefficients: NDArray) -> NDArray:
        return (np.abs(coefficients) * (np.abs(thetas) @ self.rounding)[:, None, :]).sum(axis=2)

    def in_basis(self, change: NDArray) -> "Images":
        return Images(change.T @ self.tested, change.T @ self.sketches, np.sqrt(self.rounding**2 @ change**2))

    def leading(self, functions: int, tests: int) -> "Images":
        return Images(self.tested[:, :functions, :tests], self.sketches[:, :functions], self.rounding[:, :functions])

    @cached_property
    def _flat(self) -> NDArray:
        return self.tested.reshape(len(self.tested), -1)

    @cached_property
    def _pairs(self) -> tuple[NDArray, NDArray, NDArray]:
        """Both terms of each pair, and a row with its share of the normal matrix."""
        first, second = np.triu_indices(len(self.tested))
        products = np.array([self.tested[i] @ self.tested[j].T for i, j in zip(first, second, strict=True)])
        products = (products + products.transpose(0, 2, 1)) / np.where(first == second, 2, 1)[:, None, None]
        return first, second, products.reshape(len(first), -1)

    @cached_property
    def _side_by_side(self) -> NDArray:
        return side_by_side(self.sketches)


@storable(  # Q terms, P terms of the sides, J sides, R lifts, F functions, T tests, and K for a sketch
    "least squares",
    sides="JP",
    grams="QFF",
    loads="PF",
    load_tests="PT",
    load_sketches="PK",
    load_rounding="P",
    lift_grams="RF",
    lift_output_rounding="PR",
    lift_norm_rounding="R",
    last_digits="F",
)
@dataclass(frozen=True)
class LeastSquaresSystem:
    """The terms on a basis U, the lifts first. The fields are as in `ReducedSystem`, but for these.

    `images` are those of the A_q and, if there are outputs, then those of their transposes. If the tests `are_random`,
    a smaller space takes only the first of them. `lift_grams` are the lifts' products with U in X, `lift_norm_rounding`
    is the root of what rounding may add to a lift's own, and `last_digits` are the norms of the functions' last digits.
    """

    formulas: Weights
    stability: Stable
    sides: NDArray
    grams: NDArray
    loads: NDArray
    images: list[Images]
    are_random: bool
    load_tests: NDArray
    load_sketches: NDArray
    load_rounding: NDArray
    lift_grams: NDArray
    lift_output_rounding: NDArray
    lift_norm_rounding: NDArray
    last_digits: NDArray

    @property
    def lifts(self) -> int:
        return len(self.lift_grams)

    @property
    def size(self) -> int:
        """The number of functions in the space."""
        return self.grams.shape[1] - self.lifts

    @property
    def chunk(self) -> int:
        """How many queries to solve at once."""
        terms, functions, sketch = self.images[0].sketches.shape
        widest = max(terms * max(sketch, functions), self.load_tests.shape[1])
        return max(CHUNK_ENTRIES // max(len(self.sides) * widest, self.formulas.footprint), 1)

    def weights(self, rows: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The thetas, the phis indexed [query, side, term], and the gammas."""
        return weights_of(self.formulas(rows), len(self.grams), self.sides)

    @np.errstate(all="ignore")  # a query at which the form is undefined or not proven stable gets infinite bounds
    def solve(self, rows: NDArray) -> Solved:
        thetas, phis, gammas = self.weights(rows)
        coefficients = self._coefficients(thetas, phis, gammas)
        solution, duals, own = coefficients[:, 0], coefficients[:, 1:], coefficients[:, :, self.lifts :]

        constants = self.stability(thetas)[:, None]
        reach = np.where(constants > 0, 1 / constants, np.inf)
        residuals, noise = times(phis, self.load_sketches), np.abs(phis) @ self.load_rounding
        for images, sides in self._sides_by_images:
            residuals[:, sides] -= images.sketched(thetas, coefficients[:, sides])
            noise[:, sides] += images.noise(thetas, coefficients[:, sides])
        noise[are_extreme(thetas, phis, gammas)] = np.inf
        residuals *= reach[:, :, None]
        rounding, sizes = or_infinite(reach * noise), lengths(own)
        errors = or_infinite(lengths(residuals) + rounding)

        outputs, bounds = np.zeros((2, len(rows), len(self.sides) - 1))
        if outputs.size:
            misses = phis[:, 0] @ self.loads - summed(thetas, solution[:, None], self._transposed_grams)[:, 0]
            outputs = (times(phis[:, 1:], self.loads) * solution[:, None] + duals * misses[:, None]).sum(axis=2)
            norms = sizes + errors
            bounds = (
                errors[:, :1] * constants * errors[:, 1:] + noise[:, :1] * norms[:, 1:] + noise[:, 1:] * norms[:, :1]
            )
            bounds += (np.abs(phis[:, 1:]) * (np.abs(gammas) @ self.lift_output_rounding.T)[:, None, :]).sum(axis=2)
            bounds[np.isinf(reach[:, 0])] = np.inf
        return Solved(
            coefficients=coefficients,
            parts=own[:, 0],
            residuals=residuals,
            sizes=sizes,
            errors=errors,
            rounding=rounding,
            whole=self._norms_with_lifts(solution, sizes[:, 0]) if self.lifts else sizes[:, 0],
            blur=np.abs(solution) @ self.last_digits,
            outputs=outputs,
            output_bounds=or_infinite(bounds),
            reach=reach[:, 0],
            spread=np.ones(len(rows)),
        )

    @np.errstate(all="ignore")
    def answer(self, row: NDArray, dim: int) -> NDArray:
        """Its coefficients in the lifts and the first `dim` functions."""
        return self._coefficients(*self.weights(row[None]))[0, 0, : self.lifts + dim]

    @np.errstate(all="ignore")
    def relative_errors(self, solved: Solved, dim: int) -> NDArray:
        """Bounds on |u - u_N| / |u|, for the answers in the first `dim` functions."""
        error, least = lengths(solved.parts[:, dim:]) + solved.errors[:, 0] + solved.blur, self.least_norms(solved)
        return np.where(error == 0, 0.0, or_infinite(np.where(least > 0, error / least, np.inf)))

    def least_norms(self, solved: Solved) -> NDArray:
        """Lower bounds on |u|."""
        return solved.whole - solved.errors[:, 0]

    @np.errstate(all="ignore")
    def gradients(self, rows: NDArray) -> NDArray:
        """Of the outputs, indexed [query, output, column of the row]."""
        if len(self.sides) == 1:
            return np.zeros((len(rows), 0, rows.shape[1]))
        by_weights = [self._by_weights(*weights) for weights in zip(*self.weights(rows), strict=True)]
        return np.array(by_weights) @ self.formulas.derivatives(rows)

    def in_basis(self, combinations: NDArray) -> "LeastSquaresSystem":
        """On the space that orthonormal combinations of the functions span. Its rounding is then only an estimate."""
        change = np.zeros(np.add(combinations.shape, self.lifts))
        change[: self.lifts, : self.lifts], change[self.lifts :, self.lifts :] = np.eye(self.lifts), combinations
        return replace(
            self,
            grams=change.T @ self.grams @ change,
            loads=self.loads @ change,
            images=[images.in_basis(change) for images in self.images],
            lift_grams=self.lift_grams @ change,
            last_digits=np.sqrt(self.last_digits**2 @ change**2),
        ).leading(combinations.shape[1])

    def leading(self, dim: int) -> "LeastSquaresSystem":
        """On the first functions."""
        kept, tests = self.lifts + dim, tests_for(dim) if self.are_random else self.load_tests.shape[1]
        return replace(
            self,
            grams=self.grams[:, :kept, :kept],
            loads=self.loads[:, :kept],
            images=[images.leading(kept, tests) for images in self.images],
            load_tests=self.load_tests[:, :tests],
            lift_grams=self.lift_grams[:, :kept],
            last_digits=self.last_digits[:kept],
        )

    @property
    def _sides_by_images(self) -> list[tuple[Images, slice]]:
        return list(zip(self.images, (slice(1), slice(1, None)), strict=False))

    def _coefficients(self, thetas: NDArray, phis: NDArray, gammas: NDArray) -> NDArray:
        if self.are_random and self.load_tests.shape[1] > tests_for(self.size):
            return self._without_spares._coefficients(thetas, phis, gammas)
        lifts, targets = self.lifts, times(phis, self.load_tests)
        found = np.zeros((*phis.shape[:2], lifts + self.size))
        found[:, 0, :lifts] = gammas
        for images, sides in self._sides_by_images:
            step = max(_MATRIX_ENTRIES // max(images.tested[0].size, 1), 16)
            for start in range(0, len(thetas), step):
                some = thetas[start : start + step]
                for query, matrix, normal in zip(count(start), images.matrices(some), images.normals(some, lifts)):
                    own, fit = found[query, sides], Fit.of(matrix[lifts:], normal)
                    own[:, lifts:] = fit.solve(targets[query, sides] - own[:, :lifts] @ matrix[:lifts])
        return found

    @cached_property
    def _without_spares(self) -> "LeastSquaresSystem":
        """A growing space holds tests for later."""
        return self.leading(self.size)

    def _by_weights(self, theta: NDArray, phis: NDArray, gamma: NDArray) -> NDArray:
        """Each output's derivatives by the weights, at one query.

        Neither fit makes the output stationary, so each adds the change in its coefficients, by one more solve.
        """
        lifts, found = self.lifts, self._coefficients(theta[None], phis[None], gamma[None])[0]
        solution, duals = found[0], found[1:]
        gram, sides, targets = np.tensordot(theta, self.grams, 1), phis @ self.loads, phis @ self.load_tests
        by_solution, by_duals = sides[1:] - duals @ gram, np.tile(sides[0] - gram @ solution, (len(duals), 1))
        by_theta = -duals @ (self.grams @ solution).T
        by_load, by_output = duals @ self.loads.T, np.tile(self.loads @ solution, (len(duals), 1))
        by_gamma = by_solution[:, :lifts].copy()
        for (images, own), slopes, by_side in zip(
            self._sides_by_images, (by_solution, by_duals), (by_load, by_output), strict=True
        ):
            matrix = images.matrices(theta[None])[0]
            moves = Fit.of(matrix[lifts:]).normal_solve(slopes[:, lifts:])
            residuals, pulls = targets[own] - found[own] @ matrix, moves @ matrix[lifts:]
            by_theta += (
                (moves @ images.tested[:, lifts:] * residuals - found[own] @ images.tested * pulls).sum(axis=2).T
            )
            by_side += pulls @ self.load_tests.T
            if by_side is by_load:
                by_gamma -= pulls @ matrix[:lifts].T
        return np.hstack([by_theta, self.sides[0] * by_load + self.sides[1:] * by_output, by_gamma])

    def _norms_with_lifts(self, solutions: NDArray, sizes: NDArray) -> NDArray:
        """At most the true ones: a lift's norm may be a difference of large terms, and must borrow no rounding."""
        gammas = solutions[:, : self.lifts]
        images = gammas @ self.lift_grams
        squares = sizes**2 + 2 * (images * solutions).sum(axis=1) - (images[:, : self.lifts] * gammas).sum(axis=1)
        squares -= (np.abs(gammas) @ self.lift_norm_rounding) ** 2
        return np.sqrt(np.where(np.isfinite(squares), np.maximum(squares, 0), 0))

    @cached_property
    def _transposed_grams(self) -> NDArray:
        return side_by_side(self.grams.transpose(0, 2, 1))
