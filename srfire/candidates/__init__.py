"""Families of candidates, one to a file. Any list of them competes on one scale."""

from .family import Family, Proposal
from .functions import Functions
from .harmonic import HarmonicModes, harmonic_coordinates
from .local import Bubbles, Hats
from .modes import Modes
from .responses import Responses
from .stage import Stage

__all__ = [
    "Bubbles",
    "Family",
    "Functions",
    "HarmonicModes",
    "Hats",
    "Modes",
    "Proposal",
    "Responses",
    "Stage",
    "harmonic_coordinates",
]
