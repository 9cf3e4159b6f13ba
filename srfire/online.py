"""The online solve: everything that a space needs once its form is gone, and the answers it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np
from numpy.typing import NDArray

from .certify.error import ROUNDING_SAFETY, ExactBound, Guarantee, ProbeBound, error_bound
from .constraints import Constraints
from .linalg.blocks import Block, Matrix, combine
from .linalg.dense import column_norms, ratio
from .problem import Problem
from .schur.incumbent import Incumbent
from .unknowns import Field, Unknowns


@dataclass(frozen=True)
class ReducedModel:
    """u = lift + W W* F for an energy-orthonormal basis W, with a bound on the error of each u."""

    unknowns: Unknowns
    constraints: Constraints
    basis: Block
    lift: NDArray
    lift_norm: float
    bound: ProbeBound | ExactBound
    floor: float

    @classmethod
    def of(
        cls, problem: Problem, incumbent: Incumbent, guarantee: Guarantee, seed: int, attempt: int = 0
    ) -> "ReducedModel":
        bound = error_bound(problem.geometry, incumbent, guarantee, seed, attempt)
        floor = ROUNDING_SAFETY * problem.geometry.rounding
        return cls(
            problem.unknowns, problem.constraints, incumbent.basis, problem.lift, problem.lift_norm, bound, floor
        )

    def fields(self, coefficients: Matrix, spare: Block | None = None) -> Block:
        fields = combine(self.basis, coefficients, spare)
        if self.lift.any():
            fields += self.lift[:, None]
        return fields

    def relative(self, errors: NDArray, coefficients: Matrix) -> NDArray:
        """Bounds relative to the full solution, from absolute ones.

        The error is orthogonal to the answer, so the ratio e / sqrt(|u|^2 + e^2) rises with e.
        """
        norms = np.hypot(np.hypot(column_norms(coefficients), self.lift_norm), errors)
        return np.where(norms > 0, ratio(errors, norms) + self.floor, 0.0)


@dataclass(frozen=True)
class Solution:
    """The answer `u` to one load.

    `error` bounds its relative error against the full discrete solution, with the stated
    `guarantee`. It is `covered` if that is within the tolerance. `fell_back` marks a full solve.
    """

    u: Field
    error: float
    covered: bool
    guarantee: Guarantee
    fell_back: bool


class Batch(Sequence[Solution]):
    """The answers to many loads. `array` has this rank's unknowns by loads; the others have one entry a load."""

    def __init__(
        self, unknowns: Unknowns, array: Block, errors: NDArray, tol: float, guarantee: Guarantee, fell_back: NDArray
    ) -> None:
        self._unknowns = unknowns
        self.array, self.errors, self.guarantee, self.fell_back = array, errors, guarantee, fell_back
        self.covered = errors <= tol

    def __len__(self) -> int:
        return len(self.errors)

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...
    def __getitem__(self, index: int | slice) -> Solution | list[Solution]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        fell_back = bool(self.fell_back[index])
        return Solution(
            u=self._unknowns.wrap(self.array[:, index]),
            error=float(self.errors[index]),
            covered=bool(self.covered[index]),
            guarantee=Guarantee.EXACT if fell_back else self.guarantee,
            fell_back=fell_back,
        )
