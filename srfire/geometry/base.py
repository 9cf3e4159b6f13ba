"""What every geometry supplies: a norm |r|^2 = r* M r on residuals, and so N = B* M B on functions.

A `Geometry` is the user's choice, and a `Measure` is that choice set up for one operator. It is no UFL measure.
A function's *image* is B u, its *dual* is N u, and its optimal *test* function is M B u. A load's *response* is
B^-1 F. A *probe* is a random vector with covariance M, so that its products with r estimate |r| at no solve.
A solver is *exact* if it is a factorization, whose only error is rounding.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..fem.form_operator import WIDTH
from ..linalg.blocks import Block, chunks, lengths
from ..linalg.dense import squares
from ..systems.building import Bilinear
from ..systems.checked_solves import Solved
from ..systems.system import System

# The errors of approximations to some of a family's loads, each load multiplied by its scale.
Meter = Callable[[slice, NDArray, Block], NDArray]

ROUNDING_SAFETY = 10  # every bound includes this many times the geometry's rounding estimate
# What a certificate asks of an inexact solver. The error that is then proven, and added, is often far smaller.
NORM_ACCURACY = 1e-3  # relative, of the solve that gives a residual's norm
PROBE_ACCURACY = 5e-3  # of a probe whose product with a residual of unit norm is a standard normal
_ROUGH_MARGIN = 0.1


class Geometry(ABC):
    """A choice of the norm |r|^2 = r* M r on residuals, which any number of problems may share.

    Attributes:
        norm: the inner product H in which a solution's `physical_error` is given: a bilinear form, or a matrix for
            a problem that is one. None stands for L2, or for the Euclidean product if the problem is a matrix.
    """

    norm: Bilinear | None = None

    @abstractmethod
    def bind(self, system: System) -> "Measure":
        """Set the norm up for one operator. `Problem` calls this.

        Args:
            system: the operator B, with its conditions and its solver.

        Returns:
            What applies M and N for that operator.

        Raises:
            TypeError, ValueError: if a form or a matrix of the geometry does not fit the system or is not positive
                definite, or if the operator is singular to working precision.
        """


class Measure(ABC):
    """A geometry on one operator B.

    `rounding` estimates the relative size, in this norm, of the rounding in a product or an exact solve.
    `solve_error` is what one trial solve showed, or a tight iteration's tolerance. No bound rests on it unless the
    solver is exact.
    `norm` is the inner product that defines the geometry, if there is one besides B.
    The measure `is_physical` if a residual's norm is a norm of the solution's error, and `name` tells users which.
    """

    name: str
    is_physical = False
    rounding: float
    solve_error: float
    capacity: int | None = None  # the most functions that the norm can tell apart

    def __init__(self, system: System, norm: System | None = None) -> None:
        self.system, self.norm = system, norm
        self.comm, self.local_size, self.dtype = system.comm, system.unknowns.local_size, system.unknowns.dtype

    @abstractmethod
    def dual(self, functions: Block) -> Block:
        """N functions."""

    @abstractmethod
    def pull_back(self, loads: Block) -> Block:
        """B* M loads, the loads of the normal equations."""

    @abstractmethod
    def tests(self, functions: Block) -> Block:
        """M B functions, their optimal test functions."""

    def solve_checked(self, loads: Block, accuracy: float, *, adjoint: bool = False, overwrite: bool = False) -> Solved:
        """B^-1 loads, proven to the relative `accuracy`. A physical measure gives the errors in its own norm.

        An adjoint's product with a load F is off by at most its error times the sum of `load_weights` |F|.
        """
        raise NotImplementedError(f"the {self.name} norm needs an exact solver")

    @property
    def load_weights(self) -> NDArray:
        """A weight for each entry of a load, with which `solve_checked` states the error of an adjoint."""
        raise NotImplementedError(f"the {self.name} norm needs an exact solver")

    @abstractmethod
    def _draw(self, count: int, seed: np.random.SeedSequence) -> Solved:
        """Gaussian columns whose covariance is M, or twice it if they are complex, with errors in the norm M^-1."""

    @property
    @abstractmethod
    def has_probes(self) -> bool:
        """Whether `probes` can be drawn."""

    @property
    def judge(self) -> "Measure":
        """The norm of the error bounds. It differs from this one only where this one is a sketch of it."""
        return self

    @property
    def floor(self) -> float:
        """The relative error that rounding may cause, as far as the operator alone tells."""
        return ROUNDING_SAFETY * self.rounding

    def floor_on(self, functions: Block, norms: Callable[[Block], NDArray]) -> float:
        """The same on the span of orthonormal functions, whose products may round worse than the trial's did.

        `norms` measures residuals, or estimates them.
        """
        width = 2 if self.system.test_unknowns else WIDTH  # a broken test space is many times the trial space
        found = [norms(self.system.rounding_of(functions[:, part])) for part in chunks(functions.shape[1], width)]
        return max(self.floor, float(np.linalg.norm(np.concatenate([[0.0], *found]))))

    @property
    def marking_weights(self) -> NDArray:
        """What turns the squares of a residual's entries into indicators."""
        return np.ones(self.local_size)

    def indicators(self, residuals: Block) -> NDArray:
        """Each unknown's part in some residuals, which may be overwritten."""
        residuals[self.system.constraints.rows] = 0
        return squares(residuals, axis=1) * self.marking_weights

    def require_room(self, dim: int) -> None:
        if self.capacity is not None and dim > self.capacity:
            raise ValueError(f"the sketch is smaller than the space: it has {self.capacity} probes for {dim} functions")

    def admit(self, functions: Block) -> None:
        """Remove, in place, what the boundary conditions and the nullspace forbid."""
        self.system.constraints.impose(functions)

    def images(self, basis: Block, duals: Block) -> Block:
        """B basis, given its duals N basis."""
        return self.system.apply(basis)

    def fit(self, basis: Block) -> tuple[Block, Block]:
        """For an orthonormal basis, the W and T of the online solve u = W T* F."""
        return basis, self.tests(basis)

    def respond(
        self,
        loads: Block,
        *,
        accuracy: float = 1.0,
        adjoint: bool = False,
        overwrite: bool = False,
        remember: bool = False,
    ) -> Block:
        """B^-1 loads, to the relative `accuracy` or to rounding. The default is one unchecked pass of the solver.

        With `overwrite` the result may take the loads' memory, and with `remember` it may come from the cache.
        """
        if accuracy < 1 and not self.system.is_exact:
            accuracy = max(accuracy, self.rounding)

            def checked() -> Block:
                return self.solve_checked(loads, accuracy, adjoint=adjoint, overwrite=overwrite).responses

            return self.system.remember(checked, "checked", adjoint, accuracy, loads) if remember else checked()
        passes = 1
        while self.solve_error**passes > max(accuracy, self.rounding):
            passes += 1

        def solve() -> Block:
            responses = self.system.solve(loads, adjoint=adjoint, overwrite=overwrite and passes == 1)
            for _ in range(passes - 1):
                responses += self.system.solve(loads - self.system.apply(responses, adjoint=adjoint), adjoint=adjoint)
            return responses

        return self.system.remember(solve, "responses", adjoint, passes, loads) if remember else solve()

    def respond_roughly(self, loads: Block, accuracy: float) -> Block:
        """Responses for candidates, which may take the loads' memory and may come from the cache.

        Their gain is audited exactly, so multigrid's own measure of its `accuracy` is trusted without a proof.
        """
        if not self.system.choice.is_multigrid:
            return self.respond(loads, accuracy=accuracy, overwrite=True, remember=True)

        def solve() -> Block:
            solver, rtol = self.system.block_solver, _ROUGH_MARGIN * accuracy
            if not (solver and solver.is_tight and solver.stopping.rtol <= rtol):
                return self.respond(loads, accuracy=accuracy, overwrite=True)
            with self.system.loosened(rtol):
                return self.system.solve(loads, overwrite=True)

        return self.system.remember(solve, "rough", accuracy, loads)

    def weigh(self, residuals: Block) -> Block:
        """M residuals."""
        return self.tests(self.respond(residuals, accuracy=0.1))

    def norms(self, functions: Block) -> NDArray:
        """The norms of admissible functions."""
        return lengths(self.comm, functions, self.dual)

    def residual_norms(self, residuals: Block) -> NDArray:
        """Upper bounds that are exact up to the solver's error, which they include."""
        return self.residual_range(residuals)[1]

    def residual_range(self, residuals: Block) -> tuple[NDArray, NDArray]:
        """Lower and upper bounds on the norms of residuals, from their responses."""
        if self.system.is_exact:
            norms = self.norms(self.respond(residuals))
            return norms / (1 + self.solve_error), norms / (1 - self.solve_error)
        responses, errors = self.solve_checked(residuals, NORM_ACCURACY)
        norms = self.norms(responses)
        return np.maximum(norms - errors, 0), norms + errors

    def meter(self, loads: Block, accuracy: float) -> Meter:
        """Prepare to measure the errors of many approximations to the same loads."""
        responses = self.respond(loads, accuracy=accuracy, remember=True)
        return lambda part, scales, approximations: self.norms(responses[:, part] * scales - approximations)

    def probes(self, degrees: int, seed: np.random.SeedSequence) -> tuple[Block, float]:
        """Z such that |Z* r|^2 / |r|^2 is chi-square with these degrees of freedom, over their number, for any r.

        With it comes the most by which the solver's errors can move |Z* r| / |r|.
        """
        count = degrees // 2 if self.system.unknowns.is_complex else degrees
        key = (*self._key, count, seed.entropy, tuple(map(int, seed.spawn_key)))
        drawn, remember = cache(lambda: self._draw(count, seed)), self.system.remember
        if all(system.is_exact for system in (self.system, self.norm) if system):
            probes, error = remember(lambda: drawn().responses, "probes", *key), 0.0
        else:
            probes = remember(lambda: drawn().responses, "checked probes", *key)
            error = float(np.linalg.norm(remember(lambda: drawn().errors, "probe errors", *key)) / np.sqrt(degrees))
        probes /= np.sqrt(degrees)
        return probes, error

    @property
    def _key(self) -> tuple:
        """What, besides the operator, decides M."""
        return type(self).__name__, self.norm and self.norm.identity


def without_error(responses: Block) -> Solved:
    return Solved(responses, np.zeros(responses.shape[1]))
