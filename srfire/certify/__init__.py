"""Certificates, one to a file."""

from ..spectrum.enclosure import EigenvalueEnclosure
from ..spectrum.radii import ResidualRadii, residual_radii
from .continuum import Enclosure, continuum_enclosure, factorized_enclosure, residual_enclosure, two_level_enclosure
from .error import Guarantee
from .inf_sup import InfSupGate
from .majorant import ErrorBound, Majorant
from .oracle import NearOracle
from .prospective import Prospect
from .ranking import RankedGain, ranked_gain
from .riesz import RieszBounds

__all__ = [
    "EigenvalueEnclosure",
    "Enclosure",
    "ErrorBound",
    "Guarantee",
    "InfSupGate",
    "Majorant",
    "NearOracle",
    "Prospect",
    "RankedGain",
    "ResidualRadii",
    "RieszBounds",
    "continuum_enclosure",
    "factorized_enclosure",
    "ranked_gain",
    "residual_enclosure",
    "residual_radii",
    "two_level_enclosure",
]
