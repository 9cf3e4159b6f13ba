"""One use of a certificate, beside the truth that it should bound."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Trial:
    """`bound` is None if the certificate refused or abstained. It may be false with probability `failure`.

    `slack` is how far the truth itself may be off. An `estimate` is reported, but promises nothing.
    """

    certificate: str
    bound: float | None = None
    truth: float = math.nan
    slack: float = 0.0
    failure: float = 0.0
    estimate: bool = False

    @property
    def is_refusal(self) -> bool:
        return self.bound is None or self.bound == math.inf

    @property
    def is_false(self) -> bool:
        """A NaN on either side counts as false."""
        return self.bound is not None and not self.bound >= self.truth - self.slack

    @property
    def effectivity(self) -> float | None:
        """The bound over the truth, where the truth is known to a tenth."""
        if self.bound is None or self.is_refusal or not self.truth > 10 * self.slack:
            return None
        return self.bound / self.truth


def one_of_each(options: dict[str, tuple[Any, ...]], random: np.random.Generator) -> dict[str, Any]:
    """A case's settings. An option that stands twice is drawn twice as often."""
    return {name: among[random.integers(len(among))] for name, among in options.items()}
