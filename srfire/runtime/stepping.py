"""The theta scheme for M u' + A u = f on a reduced space, with bounds on its error at every step.

With w = theta u_n + (1 - theta) u_n-1, step n is M (u_n - u_n-1) / dt + A w = f at the time of w. The terms are those
of M and of the *shifted* form P = A + shift M, which is definite even where A is only semidefinite. The initial state
is held exactly, so the error e_n is driven by the residuals r_k alone. R_k is the dual norm of r_k over a stability
constant, and G is the most by which the shift lets an error grow over the whole run.

With an energy, testing by w gives |e_n|_M^2 <= G dt sum R_k^2 / 2. Each step damps every common eigenfunction of M and
P, which bounds |e_n|_P, and so the outputs. With a norm, the constant is the inf-sup constant of a step's operator.
A step then does not increase |e|_M, and the next one brings that back to the norm.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .defects import FORM, LOAD, Defects
from .formulas import Formulas, Weights
from .inf_sup import Stable
from .packing import storable
from .solved import lengths, or_infinite, weights_of

_CHUNK_ENTRIES = 2**19
_SUMS = 2.0**-46  # of its terms' magnitudes: the rounding in a combination of the basis


@storable("schedule")
@dataclass(frozen=True)
class Schedule:
    step: float
    steps: int
    theta: float

    @property
    def shift(self) -> float:
        return 0.25 / (self.step * self.steps)

    @property
    def inertia(self) -> float:
        """A step's operator is P plus this multiple of M."""
        return 1 / (self.theta * self.step) - self.shift

    @property
    def growth(self) -> float:
        rate = 2 * self.shift * self.step
        return ((1 + (1 - self.theta) * rate) / (1 - self.theta * rate)) ** self.steps

    @property
    def times(self) -> NDArray:
        return self.step * np.arange(self.steps + 1)

    @property
    def load_times(self) -> NDArray:
        return self.step * (np.arange(self.steps) + self.theta)

    def weighed(self, states: NDArray) -> NDArray:
        """Each step's w, from states along the last axis but one."""
        return self.theta * states[..., 1:, :] + (1 - self.theta) * states[..., :-1, :]

    def rates(self, states: NDArray) -> NDArray:
        """What M takes in each step, beside P's w."""
        return np.diff(states, axis=-2) / self.step - self.shift * self.weighed(states)


def at_times(rows: NDArray, times: NDArray) -> NDArray:
    """Each row at each time, which is its last column."""
    return np.column_stack([np.repeat(rows, len(times), axis=0), np.tile(times, len(rows))])


@storable("time stability")
@dataclass(frozen=True)
class TimeStability:
    """Where `mass` is positive for the thetas that `mass_weights` give, M is semidefinite.

    With an energy, `constant` is that of P. With a norm it is that of a step's operator, and `dissipation` is positive
    where P's symmetric part is semidefinite, with the signs of some fields' equations flipped. Of the thetas and a 1,
    it takes those that are `dissipating`. `mass_norms` bound the sides' terms in the dual of M at the box's centre.
    """

    constant: Stable
    mass_weights: Formulas
    mass: Stable
    mass_norms: NDArray
    dissipation: Stable | None
    dissipating: NDArray

    def __call__(self, rows: NDArray, thetas: NDArray, inertias: NDArray) -> tuple[NDArray, NDArray]:
        """The constant, which is zero where nothing is proven, and the mass's."""
        holds = (of_mass := self.mass(self.mass_weights(rows))) > 0
        if self.dissipation is not None:
            holds &= self.dissipation(np.column_stack([thetas, np.ones(len(rows))])[:, self.dissipating]) > 0
            thetas = np.hstack([thetas, inertias])
        return np.where(holds, self.constant(thetas), 0), of_mass


class Amplitudes(NamedTuple):
    """For each query, the weights of P's terms and of M's, and by time those of the sides and the fixed functions."""

    thetas: NDArray
    masses: NDArray
    loads: NDArray
    outputs: NDArray
    fixed: NDArray


class Stepped(NamedTuple):
    """Indexed [query, time, ...]. The whole space's solution is off by at most `errors`, and has the norms `whole`.

    `rounding` is the part of the errors that no larger space removes. `metrics` are the functions' Gram matrices in the
    norm, and `noise` bounds the rounding in those, function by function.
    """

    coefficients: NDArray
    errors: NDArray
    rounding: NDArray
    whole: NDArray
    outputs: NDArray
    output_bounds: NDArray
    metrics: NDArray
    noise: NDArray


@storable(
    "stepping",
    sides="JP",
    matrices="QNF",
    loads="PN",
    functionals="PF",
    metrics="GFF",
    load_sketches="PK",
    term_sketches="QFK",
    load_rounding="P",
    term_rounding="QF",
    output_rounding="PF",
    metric_rounding="GF",
)
@dataclass(frozen=True)
class Stepping:
    """The terms on a basis U: the lifts, the terms of the initial state, and then the space's functions.

    `weights` give P's thetas, the phis and the gammas, as in `galerkin`, from a row with the time at its end. `masses`
    and `starts` give the weights of M's terms and of the initial state's. `matrices` are W' T U for the terms T of P
    and then of M, and `loads` are f_p' W, where W are the space's test functions. `functionals` are f_p' U. `metrics`
    are U' T U for M's terms, or for the norm. `start_norms` are the initial terms' in X. The rest is as in `galerkin`.
    """

    schedule: Schedule
    weights: Weights
    masses: Formulas
    starts: Formulas
    stability: TimeStability
    defects: Defects | None
    sides: NDArray
    matrices: NDArray
    loads: NDArray
    functionals: NDArray
    metrics: NDArray
    start_norms: NDArray
    load_sketches: NDArray
    term_sketches: NDArray
    load_rounding: NDArray
    term_rounding: NDArray
    output_rounding: NDArray
    metric_rounding: NDArray

    @property
    def size(self) -> int:
        """The number of functions in the space."""
        return self.matrices.shape[1]

    @property
    def fixed(self) -> int:
        """The number of the others."""
        return self.matrices.shape[2] - self.size

    @property
    def chunk(self) -> int:
        """How many queries to solve at once."""
        _, functions, sketch = self.term_sketches.shape
        width = max(functions, len(self.sides) * max(sketch, len(self.loads)), self.weights.footprint)
        return max(_CHUNK_ENTRIES // (width * max(self.schedule.steps + 1, functions)), 1)

    def amplitudes(self, rows: NDArray) -> Amplitudes:
        schedule, first = self.schedule, at_times(rows, np.zeros(1))

        def at(times: NDArray) -> list[NDArray]:
            found = weights_of(self.weights(at_times(rows, times)), len(self.matrices) - self.masses.width, self.sides)
            return [part.reshape(len(rows), len(times), *part.shape[1:]) for part in found]

        thetas, phis, gammas = at(schedule.times)
        loads = phis[:, 1:, 0] if schedule.theta == 1 else at(schedule.load_times)[1][:, :, 0]
        fixed = np.zeros((len(rows), schedule.steps + 1, self.fixed))
        fixed[:, 1:, : gammas.shape[2]], fixed[:, 0, gammas.shape[2] :] = gammas[:, 1:], self.starts(first)
        return Amplitudes(thetas[:, 0], self.masses(first), loads, phis[:, :, 1:], fixed)

    @np.errstate(all="ignore")  # a query at which the forms are undefined or unstable gets infinite bounds
    def solve(self, rows: NDArray) -> Stepped:
        schedule, given = self.schedule, self.amplitudes(rows)
        coefficients = self._marched(given)
        magnitudes, weighed = np.abs(coefficients), schedule.weighed(coefficients)

        # The residuals' dual norms, and what rounding and the interpolation may add to them.
        of_form, of_mass = self._sums(given, self.term_sketches)
        sketches = given.loads @ self.load_sketches - weighed @ of_form - schedule.rates(coefficients) @ of_mass
        weights = np.hstack([given.thetas, (1 / schedule.step + schedule.shift) * given.masses])
        noise = (magnitudes[:, 1:] + magnitudes[:, :-1]) @ lengths(weights[:, None] * self.term_rounding.T)[..., None]
        noise = noise[..., 0] + np.abs(given.loads) @ self.load_rounding
        constants, least_mass = self.stability(
            at_times(rows, np.zeros(1)), given.thetas, schedule.inertia * given.masses
        )
        if self.defects:
            of_parts = self._defects(rows, FORM, np.zeros(1))[:, 0]
            constants -= of_parts.sum(axis=1)
            noise += (of_parts[:, None] * self._reaches(weighed)).sum(axis=2)
            noise += self._defects(rows, LOAD, schedule.load_times).sum(axis=2)
        constants = np.where(constants > 0, constants, np.nan)[:, None]
        in_mass, in_x = self._accumulated(np.array([lengths(sketches) + noise, noise]), constants)
        (errors, rounding), strays = in_mass if self.stability.dissipation is None else in_x, in_x[0]

        phis = given.outputs
        outputs = (phis * (coefficients @ self.functionals.T)[:, :, None]).sum(axis=3)
        bounds = (lengths(phis @ self.load_sketches) + np.abs(phis) @ self.load_rounding) * strays[..., None]
        by_mass = np.where(phis == 0, 0, np.abs(phis) * self.stability.mass_norms).sum(axis=3)
        bounds = np.fmin(bounds, by_mass * (in_mass[0] / np.sqrt(least_mass)[:, None])[..., None])
        bounds += (np.abs(phis) * (magnitudes @ self.output_rounding.T)[:, :, None]).sum(axis=3)
        for output in range(bounds.shape[2]) if self.defects else ():
            reaches = self._reaches(coefficients) + strays[..., None]
            bounds[..., output] += (self._defects(rows, output + 1, schedule.times) * reaches).sum(axis=2)

        shares = given.masses if self.stability.dissipation is None else np.ones((len(rows), 1))
        metrics, blur = np.tensordot(shares, self.metrics, 1), np.sqrt(np.abs(shares) @ self.metric_rounding)
        whole = _norms(coefficients, metrics, blur, sign=-1)
        return Stepped(coefficients, or_infinite(errors), rounding, whole, outputs, or_infinite(bounds), metrics, blur)

    @np.errstate(all="ignore")
    def gains(self, stepped: Stepped, dim: int) -> NDArray:
        """The distances from the whole space's solution to the answer, which keeps `dim` of its coefficients."""
        rest = slice(self.fixed + dim, None)
        gains = _norms(stepped.coefficients[..., rest], stepped.metrics[:, rest, rest], stepped.noise[:, rest], sign=1)
        sizes = np.sqrt(np.abs(np.einsum("bii->bi", stepped.metrics))) + stepped.noise / np.sqrt(_SUMS)
        return gains + _SUMS * (np.abs(stepped.coefficients) @ sizes[..., None])[..., 0]

    @np.errstate(all="ignore")
    def bounds(self, stepped: Stepped, dim: int) -> tuple[NDArray, NDArray]:
        """On the answer's errors: absolute, and over the root mean square of the full states' norms."""
        bounds = or_infinite(self.gains(stepped, dim) + stepped.errors)
        least = root_mean_square(np.maximum(stepped.whole - stepped.errors, 0))[:, None]
        return bounds, np.where(bounds == 0, 0.0, or_infinite(bounds / least))

    def in_basis(self, combinations: NDArray) -> "Stepping":
        """On the space that orthonormal combinations of the functions span. Its rounding is then only an estimate."""
        change = np.zeros(np.add(combinations.shape, self.fixed))
        change[: self.fixed, : self.fixed], change[self.fixed :, self.fixed :] = np.eye(self.fixed), combinations
        return replace(
            self,
            matrices=combinations.T @ self.matrices @ change,
            loads=self.loads @ combinations,
            functionals=self.functionals @ change,
            metrics=change.T @ self.metrics @ change,
            term_sketches=change.T @ self.term_sketches,
            term_rounding=np.sqrt(self.term_rounding**2 @ change**2),
            output_rounding=np.sqrt(self.output_rounding**2 @ change**2),
            metric_rounding=self.metric_rounding @ change**2,
        )

    def _sums(self, given: Amplitudes, terms: NDArray) -> tuple[NDArray, NDArray]:
        """Of P's terms and of M's."""
        count = given.thetas.shape[1]
        return np.tensordot(given.thetas, terms[:count], 1), np.tensordot(given.masses, terms[count:], 1)

    def _marched(self, given: Amplitudes) -> NDArray:
        """The coefficients. They are NaN where a step's matrix is singular."""
        schedule, fixed, size = self.schedule, self.fixed, self.size
        form, mass = (matrix.transpose(0, 2, 1) for matrix in self._sums(given, self.matrices))
        loads = given.loads @ self.loads - schedule.weighed(given.fixed) @ form[:, :fixed]
        loads -= schedule.rates(given.fixed) @ mass[:, :fixed]
        form, mass = form[:, fixed:], mass[:, fixed:]
        inverses = np.array(list(map(_inverse, schedule.theta * (form + schedule.inertia * mass))))
        propagator = mass @ inverses / (schedule.theta * schedule.step) - (1 / schedule.theta - 1) * np.eye(size)
        states = np.zeros((schedule.steps + 1, len(loads), 1, size))
        states[1:, :, 0] = (loads @ inverses).transpose(1, 0, 2)
        for earlier, later in pairwise(states[1:]):
            later += earlier @ propagator
        return np.concatenate([given.fixed, states[:, :, 0].transpose(1, 0, 2)], axis=2)

    def _accumulated(self, residuals: NDArray, constants: NDArray) -> tuple[NDArray, NDArray]:
        """From the residuals' dual norms, bounds on the errors in M and in X."""
        residuals = np.concatenate([np.zeros((*residuals.shape[:-1], 1)), residuals], axis=-1) / constants
        # Each is at least the convolution.
        sums, peaks = self._echoes
        strays = np.minimum(np.maximum.accumulate(residuals, axis=-1) * sums, np.cumsum(residuals, axis=-1) * peaks)
        if self.stability.dissipation is not None:
            scale = self.schedule.growth * np.sqrt(self.schedule.step * constants / self.schedule.theta)
            return scale * np.cumsum(residuals, axis=-1), strays
        scale = np.sqrt(self.schedule.growth * self.schedule.step * constants / 2)
        return scale * np.hypot.accumulate(residuals, axis=-1), strays

    @cached_property
    def _echoes(self) -> tuple[NDArray, NDArray]:
        """The running sums and maxima of what a unit R adds to the error in X, so many steps later."""
        theta, later = self.schedule.theta, np.arange(self.schedule.steps)
        if self.stability.dissipation is not None:
            lags = (1 / theta - 1) ** later
            echoes = lags / theta + (np.cumsum(lags) - lags) / theta**2
        else:
            echoes = (later / (later + 1)) ** later / (later + 1) if theta == 1 else np.full(len(later), 1 / theta)
        echoes = np.append(0, self.schedule.growth * echoes)
        return np.cumsum(echoes), np.maximum.accumulate(echoes)

    def _defects(self, rows: NDArray, side: int, times: NDArray) -> NDArray:
        """The sizes of one side's, indexed [query, time, part]. Those of the other parts are zero."""
        assert self.defects is not None
        sizes = np.zeros((len(rows), len(times), len(self.defects.parts)))
        for number, part in enumerate(self.defects.parts):
            if part.side == side:
                sizes[..., number] = Defects([part]).sizes(at_times(rows, times)).reshape(len(rows), -1)
        return sizes

    def _reaches(self, coefficients: NDArray) -> NDArray:
        """Each defect's N of some states, indexed [query, time, part]."""
        assert self.defects is not None
        norms = np.array([np.append(part.lifts, self.start_norms) for part in self.defects.parts])
        return lengths(coefficients[..., self.fixed :])[..., None] + np.abs(coefficients[..., : self.fixed]) @ norms.T


def root_mean_square(values: NDArray) -> NDArray:
    return lengths(values) / np.sqrt(values.shape[-1])


def _norms(coefficients: NDArray, metrics: NDArray, noise: NDArray, *, sign: int) -> NDArray:
    """Rounded up, or with a negative sign down."""
    scales = np.abs(coefficients).max(axis=(1, 2), initial=np.finfo(float).tiny)[:, None]
    scaled = coefficients / scales[..., None]
    squares = ((scaled @ metrics) * scaled).sum(axis=2) + sign * (np.abs(scaled) @ noise[..., None])[..., 0] ** 2
    return scales * np.sqrt(np.maximum(squares, 0))


def _inverse(matrix: NDArray) -> NDArray:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)
