"""From errors against the discrete solution to errors against the PDE's, given constants proved elsewhere.

Here u is the PDE's solution, u_h the full discrete one, and v any approximation.
"""

import math
from dataclasses import dataclass

from ..support.arguments import real_in


@dataclass(frozen=True)
class Enclosure:
    """An interval that holds an error: lower <= error <= upper, in absolute terms.

    Attributes:
        lower, upper: the ends. One that rests on a missing constant is 0 or infinite.
        missing: the names of the constants that were needed and not given.
    """

    lower: float
    upper: float
    missing: tuple[str, ...] = ()

    @property
    def abstained(self) -> bool:
        """Whether a constant was missing, so that at least one end says nothing."""
        return bool(self.missing)

    def beats(self, other: "Enclosure") -> bool:
        """Whether this error is provably the smaller.

        Args:
            other: an enclosure of another error, in the same norm.

        Returns:
            True if this interval lies wholly below the other.
        """
        return self.upper < other.lower


def continuum_enclosure(lower: float, upper: float, *, discretization_error: float | None = None) -> Enclosure:
    """Enclose the distance from an approximation v to the PDE's solution u, from that to the discrete solution u_h.

    max(lower - eta, 0) <= |u - v| <= upper + eta.

    Args:
        lower, upper: bounds on |u_h - v|.
        discretization_error: eta, a proven bound on |u - u_h| in the same norm. Without it the result abstains.

    Returns:
        An enclosure of |u - v|.

    Raises:
        TypeError: if an argument is not a real number.
        ValueError: if one is negative or not finite, or `upper` is below `lower`.
    """
    _check_interval(lower, upper)
    if discretization_error is None:
        return Enclosure(0.0, math.inf, ("discretization_error",))
    eta = real_in("discretization_error", discretization_error, 0)
    return Enclosure(max(lower - eta, 0.0), upper + eta)


def factorized_enclosure(galerkin: float, remainder: float, *, defect: float = 0.0) -> Enclosure:
    """Enclose the dual norm of a residual R, for a norm of the form |v| = |C v|, with no assumption of saturation.

    Let z be the Galerkin projection of R's Riesz representative, and let R(v) - (z, v) = (g, C v) + d(v) for all v.
    Then |z| <= |R| <= sqrt(|z|^2 + (|g| + |d|)^2).

    Args:
        galerkin: |z|.
        remainder: |g|. For diffusion, C is the gradient and g comes from an equilibrated flux.
        defect: the dual norm of d, which is what g fails to represent.

    Returns:
        An enclosure of |R|.

    Raises:
        TypeError: if an argument is not a real number.
        ValueError: if one is negative or not finite.
    """
    unresolved = real_in("remainder", remainder, 0) + real_in("defect", defect, 0)
    return Enclosure(real_in("galerkin", galerkin, 0), math.hypot(galerkin, unresolved))


def residual_enclosure(
    lower: float, upper: float, *, inf_sup: float | None = None, continuity: float | None = None
) -> Enclosure:
    """Enclose the distance from an approximation v to the solution of B u = F, from its residual.

    If inf_sup |w| <= |B w| <= continuity |w| for every error w, then lower / continuity <= |u - v| <= upper / inf_sup.
    The constants and the dual norm must belong to the same problem: a discrete inf-sup constant is no bound on the
    PDE's.

    Args:
        lower, upper: bounds on the dual norm of F - B v.
        inf_sup: a proven constant. Without it the upper end is infinite.
        continuity: a proven constant. Without it the lower end is 0.

    Returns:
        An enclosure of |u - v|, which names the constants that are missing.

    Raises:
        TypeError: if an argument is not a real number.
        ValueError: unless all are finite, with 0 <= lower <= upper and 0 < inf_sup <= continuity.
    """
    _check_interval(lower, upper)
    beta = 0.0 if inf_sup is None else real_in("inf_sup", inf_sup, 0, open_below=True)
    bound = math.inf if continuity is None else real_in("continuity", continuity, beta, open_below=not beta)
    missing = ("inf_sup",) * (inf_sup is None) + ("continuity",) * (continuity is None)
    return Enclosure(lower / bound, upper / beta if beta else math.inf, missing)


def two_level_enclosure(distance: float, *, saturation: float | None = None) -> Enclosure:
    """Enclose the error of a discrete solution u_h, from its distance to a finer one u_+.

    If |u - u_+| <= q |u - u_h|, then distance / (1 + q) <= |u - u_h| <= distance / (1 - q).

    Args:
        distance: |u_+ - u_h|.
        saturation: q, known independently of these two solutions. Without it the result abstains.

    Returns:
        An enclosure of |u - u_h|.

    Raises:
        TypeError: if an argument is not a real number.
        ValueError: if `distance` is negative or not finite, or q is outside [0, 1).
    """
    distance = real_in("distance", distance, 0)
    if saturation is None:
        return Enclosure(0.0, math.inf, ("saturation",))
    if (q := real_in("saturation", saturation, 0, 1)) == 1:
        raise ValueError("saturation must be below 1")
    return Enclosure(distance / (1 + q), distance / (1 - q))


def _check_interval(lower: float, upper: float) -> None:
    real_in("upper", upper, real_in("lower", lower, 0))
