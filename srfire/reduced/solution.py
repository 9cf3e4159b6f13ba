"""The answers that a space gives, each with its bounds and the names of their norms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, overload

from numpy.typing import NDArray

from ..fem.unknowns import Field, Unknowns
from ..linalg.blocks import Block
from ..support.arguments import real_in
from ..support.guarantee import Guarantee


class Bounds(NamedTuple):
    """Each load's relative error in the `norm` of this name."""

    errors: NDArray
    norm: str


class Tolerances(NamedTuple):
    """An answer is covered if its `error` is within `tol`, and its `physical_error` within `physical_tol`, if any."""

    tol: float
    physical_tol: float | None = None

    @classmethod
    def read(cls, tol: object, physical_tol: object = None) -> "Tolerances":
        return cls(real_in("tol", tol, 0), None if physical_tol is None else real_in("physical_tol", physical_tol, 0))

    def overridden(self, tol: float | None, physical_tol: float | None) -> "Tolerances":
        return self.read(self.tol if tol is None else tol, self.physical_tol if physical_tol is None else physical_tol)

    @property
    def tightest(self) -> float:
        return self.tol if self.physical_tol is None else min(self.tol, self.physical_tol)

    def met_by(self, errors: NDArray, physical_errors: NDArray | None) -> NDArray:
        if self.physical_tol is None:
            return errors <= self.tol
        assert physical_errors is not None, "a tolerance on them is refused where they cannot be had"
        return (errors <= self.tol) & (physical_errors <= self.physical_tol)


@dataclass(frozen=True, repr=False)
class Solution:
    """The answer to one load.

    Attributes:
        u: a Function, or an array for a matrix's problem.
        error: a bound on its relative error in the problem's norm. That may be a residual's, which can be small where
            `u` is far off.
        covered: whether `error` is within `tol`, and `physical_error` within `physical_tol` if one was given.
        guarantee: what the bounds promise. For "majorant" they are against the PDE's solution, and otherwise against
            the full discrete one.
        fell_back: whether this is a full solve.
        physical_error: a bound on |u - exact| / |exact|, or None.
        norm, physical_norm: the names of the two bounds' norms.
    """

    u: Field
    error: float
    covered: bool
    guarantee: Guarantee
    fell_back: bool
    norm: str = "energy"
    physical_error: float | None = None
    physical_norm: str | None = None

    def __repr__(self) -> str:
        verdict = "covered" if self.covered else "not covered"
        bounds = _in_words(self.error, self.norm, self.physical_error, self.physical_norm)
        return f"<Solution, {verdict}{', by a full solve' * self.fell_back}: {bounds} ({self.guarantee})>"


class Batch(Sequence[Solution]):
    """The answers to many loads: a sequence of `Solution`s. Made by `solve_many`.

    Attributes:
        array: this rank's unknowns, with a column for each load.
        errors, physical_errors, covered, fell_back: an entry for each load, as in `Solution`. The second may be None.
        guarantee, norm, physical_norm: as in `Solution`.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        array: Block,
        errors: NDArray,
        tol: float,
        guarantee: Guarantee,
        fell_back: NDArray,
        *,
        norm: str = "energy",
        physical: Bounds | None = None,
        physical_tol: float | None = None,
    ) -> None:
        self._unknowns, self.array, self.guarantee, self.fell_back = unknowns, array, guarantee, fell_back
        self.errors, self.norm = errors, norm
        self.physical_errors = physical.errors if physical else None
        self.physical_norm = physical.norm if physical else None
        self.covered = Tolerances(tol, physical_tol).met_by(self.errors, self.physical_errors)

    def __len__(self) -> int:
        return len(self.errors)

    def __repr__(self) -> str:
        physical = None if self.physical_errors is None else self.physical_errors.max(initial=0)
        bounds = _in_words(self.errors.max(initial=0), self.norm, physical, self.physical_norm)
        return f"<Batch, {self.covered.sum()} of {len(self)} covered: {bounds} ({self.guarantee})>"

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
            norm=self.norm,
            physical_error=None if self.physical_errors is None else float(self.physical_errors[index]),
            physical_norm=self.physical_norm,
        )


def _in_words(error: float, norm: str, physical_error: float | None, physical_norm: str | None) -> str:
    if physical_error is None:
        return f"relative {norm} <= {error:.3g}, physical error unknown"
    physical = f"relative error <= {physical_error:.3g} in the {physical_norm} norm"
    return physical if norm == physical_norm else f"relative {norm} <= {error:.3g}, {physical}"
