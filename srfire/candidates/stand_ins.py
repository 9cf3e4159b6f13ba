"""A computed block that stands in for an ideal one, and is admitted only by the prospective certificate."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

from ..certify.prospective import Prospect, prospects
from ..fem.unknowns import Field
from ..problem import Problem
from ..schur.quotient import Quotient
from ..support.arguments import real_in
from .functions import all_functions, as_families
from .shared.family import Cost, Family, Proposal, Source
from .shared.stage import Stage


@dataclass(frozen=True)
class Forecast:
    """What a computed block is sure to do, before the enlarged problem is solved.

    Attributes:
        prospect: its certified data. Their `contraction` bounds the ratio of the residual after to that before.
        functions: the combinations of the computed functions that the certificate covers.
    """

    prospect: Prospect
    functions: list[Field] = field(repr=False)

    @property
    def rank(self) -> int:
        """The number of `functions`. It is 0 if the ideal block adds nothing, or there is no room."""
        return len(self.functions)


class StandIns(Family):
    """Computed functions that approximate ideal ones, and are admitted only if they are sure to reduce the residual.

    In each cycle it keeps the leading directions of the ideal block's innovation, and offers the same combinations of
    the computed functions as one block. That is admitted if rho_cert, the `contraction` of its `Prospect`, is below 1.

    Args:
        computed, ideal: lists of functions, or families that have `functions`. `computed[i]` approximates `ideal[i]`.
        cutoff: keep the directions whose singular value is at least this share of the largest. By default, keep as
            many as give the least rho_cert.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if `cutoff` is not a number in [0, 1].
    """

    name = "stand-ins"

    def __init__(
        self,
        computed: Family | Iterable[Field],
        ideal: Family | Iterable[Field],
        cutoff: float | None = None,
        *,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(name=name, cost=cost)
        self._computed, self._ideal = as_families(computed), as_families(ideal)
        self._cutoff = None if cutoff is None else real_in("cutoff", cutoff, 0, 1)

    def bind(self, problem: Problem) -> Source:
        foresee = self.forecaster(problem)

        def source(stage: Stage) -> list[Proposal]:
            found = foresee(stage)
            if not found.rank:
                return []
            return [replace(self.propose(problem, found.functions), together=True, prospect=found.prospect)]

        return source

    def forecaster(self, problem: Problem) -> Callable[[Stage], Forecast]:
        """Evaluate both blocks.

        Args:
            problem: the one in whose space they lie.

        Returns:
            The function that certifies them against the space of a `Stage`.

        Raises:
            ValueError: if the blocks are empty, or differ in size.
        """
        computed, ideal = (all_functions(problem, families) for families in (self._computed, self._ideal))
        if computed.shape[1] != ideal.shape[1] or not ideal.shape[1]:
            raise ValueError(
                f"each computed function needs its ideal one, but there are {computed.shape[1]} and {ideal.shape[1]}"
            )
        defects = computed - ideal

        def foresee(stage: Stage) -> Forecast:
            quotient = Quotient(stage.residuals, ideal)
            kept = quotient.widths >= (self._cutoff or 0) * quotient.widths.max(initial=0)
            most = min(int(kept.sum()), stage.room)
            if most <= 0:
                return Forecast(Prospect(0.0, 0.0, 0.0), [])
            ranks = range(1 if self._cutoff is None else most, most + 1)
            found = prospects(stage.residuals.incumbent, quotient, defects, stage.squared_residual, ranks)
            rank, prospect = min(zip(ranks, found, strict=True), key=lambda pair: pair[1].ratio_bound)
            return Forecast(prospect, list(map(problem.unknowns.wrap, (computed @ quotient.coordinates(rank)).T)))

        return foresee
