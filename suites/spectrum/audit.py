"""An enclosure beside the true eigenvalue."""

from dataclasses import dataclass

import srfire as sr

from ..harness.context import require


@dataclass(frozen=True)
class Audit:
    """`error` is that of the Rayleigh quotient. Making one checks that the enclosure holds the eigenvalue."""

    enclosure: sr.certify.EigenvalueEnclosure
    eigenvalue: float
    error: float

    def __post_init__(self) -> None:
        require(self.enclosure.lower <= self.eigenvalue <= self.enclosure.upper, "the enclosure holds the eigenvalue")

    @property
    def effectivity(self) -> float:
        """In exact arithmetic, as the paper has it."""
        return self.enclosure.correction / self.error

    @property
    def effectivity_with_floor(self) -> float:
        return (self.enclosure.correction + self.enclosure.floor) / self.error
