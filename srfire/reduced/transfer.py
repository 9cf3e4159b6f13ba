"""Safe transfer: replace a space by another only if independent loads show that it is better."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..certify.margins import betting_margin, hoeffding_margin
from ..fem.unknowns import Field, Loads
from ..linalg.blocks import Block, chunks, combine, inner
from ..linalg.dense import ratio
from ..problem import LoadFamily, Problem
from ..support.arguments import real_in, whole_at_least
from .space import Space

_MARGINS = {"betting": betting_margin, "hoeffding": hoeffding_margin, "quadrature": None, "plain": None}


@dataclass(frozen=True)
class Decision:
    """The verdict of `safe_transfer`.

    Attributes:
        accepted, reason: whether the proposal replaces the incumbent, and why.
        space: the proposal if it was accepted, and otherwise the incumbent itself.
        improvement: the mean fall in the marking loads' squared relative errors.
        margin, certified: if `certified`, the fall over the loads' whole law is at least `improvement - margin`, except
            with probability alpha.
        riesz_lower: that of the proposal's unit functions modulo the incumbent, and 0 if none is new.
    """

    accepted: bool
    space: Space
    improvement: float
    margin: float
    certified: bool
    riesz_lower: float
    reason: str


@dataclass(frozen=True)
class Transfer:
    """The opening stage of `refine`: propose operator responses in place of the incumbent's functions.

    Args:
        marking, alpha, margin, weights, riesz_floor: as in `safe_transfer`, which decides.
        keep: how many of the incumbent's first functions the proposal keeps.

    Raises:
        TypeError, ValueError: for a number out of range, or an unknown margin.
    """

    marking: Loads
    alpha: float = 0.05
    margin: str = "betting"
    weights: ArrayLike | None = None
    riesz_floor: float = 0.0
    keep: int = 0

    def __post_init__(self) -> None:
        _check(self.alpha, self.margin, self.weights, self.riesz_floor)
        whole_at_least("keep", self.keep, 0)


def safe_transfer(
    incumbent: Space,
    proposal: Space | Iterable[Field],
    marking: Loads,
    alpha: float = 0.05,
    *,
    margin: str = "betting",
    weights: ArrayLike | None = None,
    riesz_floor: float = 0.0,
) -> Decision:
    """Accept the proposal if it improves on the incumbent by more than a margin, and passes the Riesz gate.

    The improvement is the mean of e_incumbent^2 - e_proposal^2 over the marking loads, for relative errors e.

    Args:
        incumbent: the space in use.
        proposal: a space of the same problem, or functions that span one.
        marking: independent samples of the loads' law, which built neither space. Each costs a solve.
        alpha: the probability of a false acceptance.
        margin: "betting", which adapts to the variance; "hoeffding"; "quadrature", for no margin where the
            loads are the whole law; or "plain", for no margin and no certificate.
        weights: of the quadrature.
        riesz_floor: what the proposal's Riesz lower bound modulo the incumbent must exceed.

    Returns:
        The verdict, with the space to use from now on.

    Raises:
        TypeError, ValueError: for a bad argument, or a marking load that was used to build either space.
    """
    _check(alpha, margin, weights, riesz_floor)
    if not isinstance(incumbent, Space):
        raise TypeError(f"the incumbent must be a srfire.Space, got {type(incumbent).__name__}")
    problem = incumbent._require_problem("safe_transfer")
    if isinstance(proposal, Space):
        if proposal.problem is not problem:
            raise ValueError("the proposal belongs to another Problem: use Space(incumbent.problem, proposal)")
        functions = proposal._model.basis
    else:
        functions = problem.unknowns.functions(proposal)
        proposal = Space(
            problem, functions, tol=incumbent.tol, physical_tol=incumbent.physical_tol, guarantee=incumbent.guarantee
        )
    loads = LoadFamily.read(problem, marking, weights)
    if margin != "quadrature":
        _require_independent(loads.block, proposal=proposal, incumbent=incumbent)

    before, after = _squared_errors(problem, loads.block, incumbent, proposal)
    improvement = float(loads.law @ (before - after))
    sampling = _MARGINS[margin]
    # Two spaces that are the same differ by rounding, which must not pass for an improvement.
    allowance = (sampling(before - after, alpha) if sampling else 0.0) + 4 * incumbent._model.certificate.scale.floor
    innovation = incumbent._incumbent(problem).innovate(functions)
    riesz_lower = float(np.linalg.svd(innovation.coordinates, compute_uv=False)[-1] ** 2) if innovation.rank else 0.0
    stable, better = riesz_lower > riesz_floor, improvement > allowance
    if not stable:
        reason = f"the proposal's Riesz lower bound, {riesz_lower:.3g}, does not exceed {riesz_floor:g}"
    else:
        reason = f"the improvement, {improvement:.3g}, is {'' if better else 'not '}above the margin, {allowance:.3g}"
    if margin == "plain":
        reason += "; the plain gate is no certificate"
    accepted = stable and better
    space = proposal if accepted else incumbent
    return Decision(accepted, space, improvement, allowance, margin != "plain", riesz_lower, reason)


def _check(alpha: float, margin: str, weights: ArrayLike | None, riesz_floor: float) -> None:
    if real_in("alpha", alpha, 0, 1, open_below=True) == 1:
        raise ValueError("alpha must be below 1")
    real_in("riesz_floor", riesz_floor, 0)
    if not isinstance(margin, str) or margin not in _MARGINS:
        raise ValueError(f"margin must be one of {', '.join(map(repr, _MARGINS))}, got {margin!r}")
    if weights is not None and _MARGINS[margin]:
        raise ValueError(f"the {margin} margin is for samples, which have no weights: use margin='quadrature'")


def _require_independent(loads: Block, **spaces: Space) -> None:
    for name, space in spaces.items():
        known = space._model.fingerprints
        if known and (reused := known.recognised(loads)).size:
            raise ValueError(
                f"marking load {reused[0]} was used to build the {name}: marking loads must be independent"
            )


def _squared_errors(problem: Problem, loads: Block, *spaces: Space) -> NDArray:
    """Each space's squared relative errors. A sketch's fit may pass 1, and counts as 1, so that they are bounded."""
    meter = problem.geometry.judge.meter(loads, accuracy=0)
    errors = np.zeros((len(spaces), loads.shape[1]))
    for part in chunks(loads.shape[1]):
        block = loads[:, part]
        ones = np.ones(block.shape[1])
        nothing = np.zeros((problem.unknowns.local_size, len(ones)), block.dtype)
        sizes = np.hypot(meter(part, ones, nothing), problem.lift_norm)
        for row, model in zip(errors, (space._model for space in spaces), strict=True):
            answers = combine(model.basis, inner(problem.comm, model.tests, block))
            row[part] = ratio(meter(part, ones, answers), sizes)
    return np.minimum(errors, 1) ** 2
