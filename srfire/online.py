"""The online solve: everything that a space needs once its form is gone, and the answers it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

from numpy.typing import NDArray

from .certify.error import ROUNDING_SAFETY, Errors, ExactBound, Guarantee, ProbeBound
from .certify.independence import Fingerprints
from .constraints import Constraints
from .linalg.blocks import Block, Matrix, combine
from .linalg.noise import Stream, seed_sequence
from .problem import Problem
from .schur.incumbent import Incumbent
from .unknowns import Field, Unknowns


@dataclass(frozen=True)
class ReducedModel:
    """u = lift + W T* F for an orthonormal basis W, with a bound on the error of each u.

    The geometry is folded into the tests T, so a solve costs the same in each. In the energy geometry T is W.
    Loads and T have the rows of the `equations`.
    """

    unknowns: Unknowns
    equations: Unknowns
    constraints: Constraints
    basis: Block
    tests: Block
    lift: NDArray
    lift_norm: float
    bound: ProbeBound | ExactBound
    floor: float
    fingerprints: Fingerprints | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        incumbent: Incumbent,
        guarantee: Guarantee,
        fingerprints: Fingerprints | None,
        seed: int,
        attempt: int = 0,
    ) -> "ReducedModel":
        geometry = problem.geometry
        basis, tests = geometry.fit(incumbent.basis)
        bound: ProbeBound | ExactBound = ExactBound(geometry, basis)
        if guarantee == Guarantee.PROBABILISTIC:
            stream = seed_sequence(seed, Stream.BOUND, incumbent.dim, attempt)
            bound = ProbeBound.draw(geometry, geometry.images(basis, incumbent.duals), tests, stream, attempt)
        lift, floor = (problem.lift, problem.lift_norm), ROUNDING_SAFETY * geometry.rounding
        sides = problem.unknowns, problem.system.equations
        return cls(*sides, problem.constraints, basis, tests, *lift, bound, floor, fingerprints)

    def fields(self, coefficients: Matrix, spare: Block | None = None) -> Block:
        fields = combine(self.basis, coefficients, spare)
        if self.lift.any():
            fields += self.lift[:, None]
        return fields

    def relative(self, errors: Errors) -> NDArray:
        return errors.relative(self.lift_norm, self.floor)


@dataclass(frozen=True)
class Solution:
    """The answer `u` to one load.

    `error` bounds its relative error with the stated `guarantee`: against the PDE's solution for "majorant", and
    otherwise against the full discrete one. It is `covered` if that is within the tolerance.
    `fell_back` marks a full solve.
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

    def _only(self) -> Solution:
        if len(self) != 1:
            raise ValueError(f"solve takes one load, got {len(self)}: use solve_many")
        return self[0]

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
            guarantee=Guarantee.EXACT if fell_back and self.guarantee == Guarantee.PROBABILISTIC else self.guarantee,
            fell_back=fell_back,
        )
