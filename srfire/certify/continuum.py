"""From errors against the discrete solution to errors against the PDE's, given constants proved elsewhere."""

import math
from dataclasses import dataclass

from ..support.arguments import real_in


@dataclass(frozen=True)
class Enclosure:
    """lower <= error <= upper, in absolute terms. If a constant was `missing`, its side says nothing."""

    lower: float
    upper: float
    missing: tuple[str, ...] = ()

    @property
    def abstained(self) -> bool:
        return bool(self.missing)

    def beats(self, other: "Enclosure") -> bool:
        """Whether this error is provably the smaller."""
        return self.upper < other.lower


def continuum_enclosure(lower: float, upper: float, *, discretization_error: float | None = None) -> Enclosure:
    """|u - v| from lower <= |u_h - v| <= upper and a reliable bound on |u - u_h|."""
    _check_interval(lower, upper)
    if discretization_error is None:
        return Enclosure(0.0, math.inf, ("discretization_error",))
    eta = real_in("discretization_error", discretization_error, 0)
    return Enclosure(max(lower - eta, 0.0), upper + eta)


def factorized_enclosure(galerkin: float, remainder: float, *, defect: float = 0.0) -> Enclosure:
    """The dual norm of a residual R, in a norm |v| = |C v|, from the norm of its Galerkin representative z.

    `remainder` is the norm of a g with R(v) - (z, v) = (g, C v) for all v, up to a functional of norm `defect`.
    """
    unresolved = real_in("remainder", remainder, 0) + real_in("defect", defect, 0)
    return Enclosure(real_in("galerkin", galerkin, 0), math.hypot(galerkin, unresolved))


def residual_enclosure(
    lower: float, upper: float, *, inf_sup: float | None = None, continuity: float | None = None
) -> Enclosure:
    """|u - v| from lower <= |F - B v| <= upper, where inf_sup |w| <= |B w| <= continuity |w| for every error w.

    The constants and the dual norm must belong to the same level: a discrete inf-sup constant is no
    bound on the continuous one.
    """
    _check_interval(lower, upper)
    beta = 0.0 if inf_sup is None else real_in("inf_sup", inf_sup, 0, open_below=True)
    bound = math.inf if continuity is None else real_in("continuity", continuity, beta, open_below=not beta)
    missing = ("inf_sup",) * (inf_sup is None) + ("continuity",) * (continuity is None)
    return Enclosure(lower / bound, upper / beta if beta else math.inf, missing)


def two_level_enclosure(distance: float, *, saturation: float | None = None) -> Enclosure:
    """|u - u_h| from the distance |u_+ - u_h|, if |u - u_+| <= saturation |u - u_h| is known independently."""
    distance = real_in("distance", distance, 0)
    if saturation is None:
        return Enclosure(0.0, math.inf, ("saturation",))
    if (q := real_in("saturation", saturation, 0, 1)) == 1:
        raise ValueError("saturation must be below 1")
    return Enclosure(distance / (1 + q), distance / (1 - q))


def _check_interval(lower: float, upper: float) -> None:
    real_in("upper", upper, real_in("lower", lower, 0))
