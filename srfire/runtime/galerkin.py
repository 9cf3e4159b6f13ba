"""The reduced problem at some values of the parameters: its solutions, its outputs, and bounds on their errors.

The full problem is A u = f, with A = sum theta_q A_q, f = sum phi_p f_p and Dirichlet data sum gamma_r g_r. An output
l(u) is also a sum of terms, and its *dual* is the z with A z = l. The load and the outputs are the problem's *sides*,
with the load first. All are solved in one space, so one Cholesky factor serves them.

The answer u_N takes the space's first N functions, and the others are its *look-ahead*. With u_M the solution in the
whole space, |u - u_N|^2 = |u_M - u_N|^2 + |u - u_M|^2 in energy. The first term is the look-ahead's exact Schur gain,
which the factor gives. Only the second needs a residual and a stability constant, and their looseness then hardly
shows. Outputs are taken from u_M, and their errors are a(u - u_M, z - z_M): a product of two such second terms.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dtrmv
from scipy.linalg.lapack import dposv

from .formulas import Weights
from .inf_sup import Stable
from .packing import storable
from .solved import CHUNK_ENTRIES, Solved, are_extreme, lengths, or_infinite, side_by_side, summed, times, weights_of

_MATRIX_ENTRIES = 2**16  # assembled at once, so that they are still in the cache when they are factorized


@storable(  # Q terms, P terms of the sides, J sides, R lifts, F functions, and K for a sketch
    "galerkin",
    sides="JP",
    grams="QFF",
    loads="PF",
    levels="PR",
    load_sketches="PK",
    term_sketches="QFK",
    load_rounding="P",
    term_rounding="QF",
    lift_output_rounding="PR",
    lift_energy_rounding="QR",
    level_rounding="QR",
)
@dataclass(frozen=True)
class ReducedSystem:
    """The terms on a basis U: a *lift* of each g_r, and then the space's functions, which vanish on that boundary.

    `formulas` give the thetas, the phis and the gammas. `grams` are U' A_q U, `loads` are f_p' U, and `sides` flags the
    terms of each side. A lift's constant level is in no gram, so `levels` has its products with the f_p.

    A *sketch* is a linear map S with |S r| >= the norm of r in the dual of X. `load_sketches` are S f_p and
    `term_sketches` S A_q U. The `..._rounding` are the same norms of what rounding may add to f_p and A_q U, where the
    terms' add up in squares; or else the most that it may add to f_p' U and U' A_q U for a lift; or the norm in A_q of
    a level's last digits.
    """

    formulas: Weights
    stability: Stable
    sides: NDArray
    grams: NDArray
    loads: NDArray
    levels: NDArray
    load_sketches: NDArray
    term_sketches: NDArray
    load_rounding: NDArray
    term_rounding: NDArray
    lift_output_rounding: NDArray
    lift_energy_rounding: NDArray
    level_rounding: NDArray

    @property
    def lifts(self) -> int:
        return self.levels.shape[1]

    @property
    def size(self) -> int:
        """The number of functions in the space."""
        return self.grams.shape[1] - self.lifts

    @property
    def chunk(self) -> int:
        """How many queries to solve at once."""
        terms, functions, sketch = self.term_sketches.shape
        return max(CHUNK_ENTRIES // max(len(self.sides) * terms * max(sketch, functions), self.formulas.footprint), 1)

    def weights(self, rows: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The thetas, the phis indexed [query, side, term], and the gammas."""
        return weights_of(self.formulas(rows), len(self.grams), self.sides)

    @np.errstate(all="ignore")  # a query at which the form is undefined or indefinite gets infinite bounds
    def solve(self, rows: NDArray) -> Solved:
        thetas, phis, gammas = self.weights(rows)
        coefficients, parts, sizes = self._galerkin(thetas, phis, gammas)
        magnitudes, amplitudes = np.abs(coefficients), np.abs(phis)

        reach = self.stability(thetas)[:, None] ** -0.5  # the norm of a residual's error, over its dual norm in X
        residuals = times(phis, self.load_sketches) - summed(thetas, coefficients, self._term_sketches)
        residuals *= reach[:, :, None]
        noise = (magnitudes * lengths(thetas[:, None, :] * self.term_rounding.T)[:, None, :]).sum(axis=2)
        rounding = reach * (noise + amplitudes @ self.load_rounding)
        rounding[are_extreme(thetas, phis, gammas)] = np.inf
        errors = or_infinite(lengths(residuals) + rounding)

        outputs = (phis[:, 1:] * self._tested(coefficients[:, 0])[:, None, :]).sum(axis=2)
        norms = sizes + errors
        bounds = errors[:, :1] * errors[:, 1:] + rounding[:, :1] * norms[:, 1:] + rounding[:, 1:] * norms[:, :1]
        whole, blur = sizes[:, 0], np.zeros(len(rows))
        if self.lifts:
            bounds += (amplitudes[:, 1:] * (np.abs(gammas) @ self.lift_output_rounding.T)[:, None, :]).sum(axis=2)
            whole = self._norms_with_lifts(thetas, coefficients[:, 0], whole)
            # A level alone is exact. In a sum with anything else it takes that function's last digits.
            last_digits = np.abs(gammas) * np.sqrt(np.abs(thetas) @ self.level_rounding**2)
            blur = (errors[:, 0] > 0) * last_digits.sum(axis=1)
        bounds, reach = or_infinite(bounds), or_infinite(reach[:, 0])
        return Solved(
            coefficients, parts, residuals, sizes, errors, rounding, whole, blur, outputs, bounds, reach, reach
        )

    def answer(self, row: NDArray, dim: int) -> NDArray:
        """Its coefficients in the lifts and the first `dim` functions."""
        return self.leading(dim).solve(row[None]).coefficients[0, 0]

    @np.errstate(all="ignore")
    def relative_errors(self, solved: Solved, dim: int) -> NDArray:
        """Bounds on |u - u_N| / |u|, for the answers in the first `dim` functions."""
        rest, rounding = solved.errors[:, 0], solved.rounding[:, 0]
        gain = lengths(solved.parts[:, dim:])
        # Rounding leaves u - u_M not quite orthogonal to the look-ahead.
        error = np.hypot(np.hypot(gain, rest), np.sqrt(2 * gain) * np.sqrt(rounding)) + solved.blur
        # Without a lift u_M is a projection of u, and the quotient then rises with the unknown |u - u_M|.
        least = (solved.whole - rest if self.lifts else np.hypot(solved.whole, rest)) - rounding
        return np.where(error == 0, 0.0, or_infinite(np.where(least > 0, error / least, np.inf)))

    def least_norms(self, solved: Solved) -> NDArray:
        """Lower bounds on |u|."""
        return solved.whole - solved.errors[:, 0]

    @np.errstate(all="ignore")
    def gradients(self, rows: NDArray) -> NDArray:
        """Of the outputs, indexed [query, output, column of the row]: dl(u) + z'(df - dA u), in the reduced model."""
        thetas, phis, gammas = self.weights(rows)
        coefficients = self._galerkin(thetas, phis, gammas)[0]
        solution, duals = coefficients[:, 0], coefficients[:, 1:]
        images = np.einsum("qij,bj->bqi", self.grams, solution, optimize=True)
        by_theta = -duals @ images.transpose(0, 2, 1)
        by_phi = self.sides[0] * times(duals, self.loads.T) + self.sides[1:] * self._tested(solution)[:, None, :]
        by_gamma = times(phis[:, 1:], self.loads[:, : self.lifts] + self.levels)
        by_gamma -= summed(thetas, duals, self._lift_columns)
        return np.concatenate([by_theta, by_phi, by_gamma], axis=2) @ self.formulas.derivatives(rows)

    def in_basis(self, combinations: NDArray) -> "ReducedSystem":
        """On the space that orthonormal combinations of the functions span. Its rounding is then only an estimate."""
        change = np.zeros(np.add(combinations.shape, self.lifts))
        change[: self.lifts, : self.lifts], change[self.lifts :, self.lifts :] = np.eye(self.lifts), combinations
        return replace(
            self,
            grams=change.T @ self.grams @ change,
            loads=self.loads @ change,
            term_sketches=change.T @ self.term_sketches,
            term_rounding=np.sqrt(self.term_rounding**2 @ change**2),
        )

    def leading(self, dim: int) -> "ReducedSystem":
        """On the first functions."""
        kept = slice(self.lifts + dim)
        return replace(
            self,
            grams=self.grams[:, kept, kept],
            loads=self.loads[:, kept],
            term_sketches=self.term_sketches[:, kept],
            term_rounding=self.term_rounding[:, kept],
        )

    def _galerkin(self, thetas: NDArray, phis: NDArray, gammas: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The coefficients, the load's parts and the sides' sizes. They are NaN where the matrix is not definite."""
        lifts, size, (count, sides) = self.lifts, self.size, phis.shape[:2]
        loads = times(phis, self.loads[:, lifts:])
        if lifts:
            loads[:, 0] -= summed(thetas, gammas[:, None, :], self._lift_rows)[:, 0, lifts:]
        coefficients, parts = np.zeros((count, sides, lifts + size)), np.empty((count, sides, size))
        coefficients[:, 0, :lifts] = gammas
        step = max(_MATRIX_ENTRIES // max(size**2, 1), 16)
        for start in range(0, count if size else 0, step):
            matrices = (thetas[start : start + step] @ self._flat_grams).reshape(-1, size, size)
            # Transposes are in Fortran's order, so LAPACK works in place.
            for query, matrix in enumerate(matrices.transpose(0, 2, 1), start):
                if dposv(matrix, loads[query].T, 1, 1, 1)[2]:
                    loads[query] = np.nan
                for side in range(sides):
                    parts[query, side] = dtrmv(matrix, loads[query, side], 0, 1, 1, 1)
        coefficients[:, :, lifts:] = loads
        return coefficients, parts[:, 0], lengths(parts)

    def _tested(self, solutions: NDArray) -> NDArray:
        """Each f_p's product with whole solutions."""
        return solutions @ self.loads.T + solutions[:, : self.lifts] @ self.levels.T

    def _norms_with_lifts(self, thetas: NDArray, solutions: NDArray, sizes: NDArray) -> NDArray:
        """At most the true ones: the lifts' energy may be a difference of large terms, and must borrow no rounding."""
        gammas = solutions[:, : self.lifts]
        images = summed(thetas, gammas[:, None, :], self._lift_rows)[:, 0]
        energies = sizes**2 + 2 * (images * solutions).sum(axis=1) - (images[:, : self.lifts] * gammas).sum(axis=1)
        noise = (np.abs(thetas) * (np.abs(gammas) @ np.sqrt(self.lift_energy_rounding.T)) ** 2).sum(axis=1)
        return np.sqrt(np.where(np.isfinite(energies), np.maximum(energies - noise, 0), 0))

    @cached_property
    def _flat_grams(self) -> NDArray:
        return self.grams[:, self.lifts :, self.lifts :].reshape(len(self.grams), -1)

    @cached_property
    def _term_sketches(self) -> NDArray:
        return side_by_side(self.term_sketches)

    @cached_property
    def _lift_rows(self) -> NDArray:
        return side_by_side(self.grams[:, : self.lifts])

    @cached_property
    def _lift_columns(self) -> NDArray:
        return side_by_side(self.grams[:, :, : self.lifts])
