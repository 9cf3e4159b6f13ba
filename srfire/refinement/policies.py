"""How much of the audited pool one cycle accepts."""

from dataclasses import dataclass

from ..support.arguments import real_in, whole_at_least


@dataclass(frozen=True)
class Bulk:
    """Accept a cheap batch whose gain is at least `theta` times the joint gain of the audited pool.

    If the pool covers the share alpha of the squared residual, a cycle multiplies that by at most 1 - alpha theta.

    Args:
        theta: above 0, and at most 1.
        screen: how many of the most promising candidates are audited, or None for all. More are, if those fall short.
        coverage_floor: the paper's alpha_0. A run stops with "no_coverage" if alpha stays below it.

    Raises:
        TypeError, ValueError: for a number out of range.
    """

    theta: float = 0.7
    screen: int | None = 128
    coverage_floor: float = 1e-4
    caution = 0.0

    def __post_init__(self) -> None:
        real_in("theta", self.theta, 0, 1, open_below=True)
        _check_audit(self)


@dataclass(frozen=True)
class Greedy:
    """Accept one candidate a cycle, the best by gain per cost.

    Args:
        screen, coverage_floor: as in `Bulk`.
        caution: from 0 to 1. It lowers each audited gain by so many of its standard errors across the loads.

    Raises:
        TypeError, ValueError: for a number out of range.
    """

    screen: int | None = 4
    coverage_floor: float = 0.0
    caution: float = 0.0
    theta = 0.0

    def __post_init__(self) -> None:
        real_in("caution", self.caution, 0, 1)
        _check_audit(self)


Policy = Bulk | Greedy


def _check_audit(policy: Policy) -> None:
    real_in("coverage_floor", policy.coverage_floor, 0, 1)
    if policy.screen is not None:
        whole_at_least("screen", policy.screen, 1)
