"""How much of the audited pool one cycle accepts."""

from dataclasses import dataclass

from ..support.arguments import real_in, whole_at_least


@dataclass(frozen=True)
class Bulk:
    """Accept a cheap batch that holds the share `theta` of the pool's joint gain.

    Only the `screen` most promising candidates are audited (None for all of them), and more if
    those cover less than `coverage_floor`, the paper's alpha_0, of the squared residual.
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
    """Accept one candidate a cycle, the best by gain per cost. `screen` and `coverage_floor` are as in `Bulk`.

    `caution`, from 0 to 1, lowers each audited gain by so many of its standard errors across the loads.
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
