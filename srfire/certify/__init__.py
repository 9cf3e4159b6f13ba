"""Certificates, one to a file."""

from .error import Guarantee
from .prospective import Prospect
from .ranking import RankedGain, ranked_gain
from .riesz import RieszBounds

__all__ = ["Guarantee", "Prospect", "RankedGain", "RieszBounds", "ranked_gain"]
