"""Families of candidates, one to a file. Any list of them competes on one scale."""

from .family import Family, Proposal
from .functions import Functions
from .harmonic import HarmonicModes, harmonic_coordinates
from .krylov import Krylov
from .layers import OutflowLayers
from .local import Bubbles, Hats
from .modes import Modes
from .responses import Responses
from .stage import Stage
from .waves import PlaneWaves, WindowedWaves

__all__ = [
    "Bubbles",
    "Family",
    "Functions",
    "HarmonicModes",
    "Hats",
    "Krylov",
    "Modes",
    "OutflowLayers",
    "PlaneWaves",
    "Proposal",
    "Responses",
    "Stage",
    "WindowedWaves",
    "harmonic_coordinates",
]
