"""The ways in which suites judge a finding."""

import numpy as np
import scipy.stats
from numpy.typing import NDArray

from .context import Claim

_MISSED = "the target is missed in this run"


def count_claim(
    claim: str, paper: str, outcomes: dict[str, bool], needed: int | None = None, *, why: str = ""
) -> Claim:
    """A claim that holds if at least `needed` of the named cases do, all by default. `why` explains a failure."""
    failures = [case for case, holds in outcomes.items() if not holds]
    wins = len(outcomes) - len(failures)
    holds = wins >= (len(outcomes) if needed is None else needed)
    return Claim(
        claim, paper, f"{wins}/{len(outcomes)}", holds, f"not so for {'; '.join(failures)}" + f". {why}" * bool(why)
    )


def at_least(claim: str, measured: float, target: float, *, why: str = _MISSED) -> Claim:
    return Claim(claim, f"at least {target:,g}", f"{measured:,.2f}", measured >= target, why)


def at_most(claim: str, measured: float, target: float, *, why: str = _MISSED) -> Claim:
    return Claim(claim, f"at most {target:g}", f"{measured:.3g}", measured <= target, why)


def below_claim(claim: str, paper: str, low: float, high: float) -> Claim:
    """That one error is below another."""
    reason = f"the order is the reverse here, by {low / high - 1:.0%}"
    return Claim(claim, paper, f"{low:#.3g} against {high:#.3g}", low < high, reason)


def size_claim(claim: str, paper: float, measured: float) -> Claim:
    """A reduction of about the paper's size, taken to mean within a factor of two."""
    side = "larger" if measured > paper else "smaller"
    reason = f"it is {side} here; its size depends on settings that the paper does not state"
    return Claim(
        f"{claim} (within a factor of 2)", f"{paper}%", f"{measured:.1f}%", paper / 2 <= measured <= 2 * paper, reason
    )


def ratio_claim(claim: str, paper: float, measured: float) -> Claim:
    """A ratio of errors of about the paper's size."""
    share = np.log(measured) / np.log(paper)
    reason = f"the effect is {'larger' if share > 1 else 'smaller'} here"
    return Claim(
        f"{claim} (its logarithm within a factor of 2)",
        f"{paper:g}",
        f"{measured:.3g}",
        bool(0.5 <= share <= 2),
        reason,
    )


def paired_interval(differences: NDArray) -> tuple[float, float]:
    """Student's 95% interval for their mean."""
    half = scipy.stats.sem(differences) * scipy.stats.t.ppf(0.975, len(differences) - 1)
    return float(differences.mean() - half), float(differences.mean() + half)


def paired_claim(claim: str, paper: str, differences: NDArray, *, expect_positive: bool) -> Claim:
    """That the interval of the paired differences lies above zero, or else that it holds zero."""
    low, high = paired_interval(differences)
    side = "lies above zero" if low > 0 else "lies below zero" if high < 0 else "holds zero"
    holds = low > 0 if expect_positive else low <= 0 <= high
    return Claim(claim, paper, f"{differences.mean():.4f} [{low:.4f}, {high:.4f}]", holds, f"the interval {side}")
