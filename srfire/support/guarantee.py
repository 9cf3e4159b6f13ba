"""What an error bound promises."""

from enum import StrEnum


class Guarantee(StrEnum):
    """What an error bound promises. A member's name in lower case, as a string, is accepted in its place.

    Attributes:
        PROBABILISTIC: it bounds the distance to the full discrete solution, by random probes. For a load that does not
            depend on them, it fails with probability at most 1e-6.
        EXACT: it bounds the same distance by the residual's dual norm, at the cost of a full solve.
        MAJORANT: it bounds the distance to the PDE's own solution, at the cost of a solve and an equilibrated flux.
    """

    PROBABILISTIC = "probabilistic"
    EXACT = "exact"
    MAJORANT = "majorant"
