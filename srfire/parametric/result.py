"""What a reduction returns: the model, the reason it stopped, and the account of each cycle."""

from dataclasses import dataclass, field

from ..refinement.result import Status
from .model import ParametricModel


@dataclass(frozen=True)
class Growth:
    """One accepted batch, before the space is compressed. Its errors are the training's estimates, and no certificate.

    Attributes:
        dimension: of the space after it.
        residual, error: after it, the weighted root mean square of the training values' relative errors, and the
            largest.
        realised_gain: the exact fall in the weighted mean of their squares: the batch's Schur gain.
        families: how many directions each family gave.
        work: their cost.
    """

    dimension: int
    residual: float
    error: float
    realised_gain: float
    families: dict[str, int]
    work: float


@dataclass(frozen=True)
class Reduction:
    """A parametric model, and the account of its making.

    Attributes:
        status: "converged" if the model covers the training values, and fresh ones that nothing was chosen by.
        reason: the same in words, with what stood in the way if anything did.
        model: what answers queries.
        error: the largest error bound at those values.
        output_errors: by name, each output's largest bound there, relative to the output.
        history: the cycles in which the space grew. The model keeps the best part of that space.
        solves: how many columns the reference operator solved for.
    """

    status: Status
    reason: str
    model: ParametricModel
    error: float
    output_errors: dict[str, float]
    history: list[Growth] = field(repr=False)
    solves: int
