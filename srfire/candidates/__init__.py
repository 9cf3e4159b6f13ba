"""Families of candidates, one to a file. Any list of them competes on one scale."""

from .adaptive import AdaptiveMesh
from .discovered import Discovered, Discovery, DiscoveryError
from .family import Family, Proposal
from .functions import Functions
from .harmonic import HarmonicModes, harmonic_coordinates
from .ideal import ideal_multiscale
from .krylov import Krylov
from .layers import OutflowLayers
from .local import Bubbles, Hats
from .modes import Modes
from .profiles import Profiles
from .quadtree import Quadtree
from .responses import Responses
from .singular import CornerSingularities
from .spectral import LocalSpectral
from .stage import Stage
from .stand_ins import Forecast, StandIns
from .tents import ComposedTents
from .waves import PlaneWaves, WindowedWaves

__all__ = [
    "AdaptiveMesh",
    "Bubbles",
    "ComposedTents",
    "CornerSingularities",
    "Discovered",
    "Discovery",
    "DiscoveryError",
    "Family",
    "Forecast",
    "Functions",
    "HarmonicModes",
    "Hats",
    "Krylov",
    "LocalSpectral",
    "Modes",
    "OutflowLayers",
    "PlaneWaves",
    "Profiles",
    "Proposal",
    "Quadtree",
    "Responses",
    "Stage",
    "StandIns",
    "WindowedWaves",
    "harmonic_coordinates",
    "ideal_multiscale",
]
