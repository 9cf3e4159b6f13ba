"""Families of candidates, one to a file. Any list of them competes on one scale."""

from .adaptive import AdaptiveMesh
from .discovered import Discovered
from .functions import Functions
from .harmonic import HarmonicModes, harmonic_coordinates
from .ideal import ideal_multiscale
from .krylov import Krylov
from .layers import OutflowLayers
from .local import Bubbles, Hats
from .local_waves import FundamentalSolutions, LocalWaves
from .modes import Modes
from .optical import OpticalModes
from .profiles import Interfaces, Profiles
from .quadtree import Quadtree
from .responses import Responses
from .shared.family import Discovery, Family, Proposal
from .shared.search import DiscoveryError
from .shared.stage import Stage
from .singular import CornerSingularities
from .spectral import LocalSpectral
from .stand_ins import Forecast, StandIns
from .tents import ComposedTents
from .waves import PartitionWaves, PlaneWaves, WindowedWaves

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
    "FundamentalSolutions",
    "HarmonicModes",
    "Hats",
    "Interfaces",
    "Krylov",
    "LocalSpectral",
    "LocalWaves",
    "Modes",
    "OpticalModes",
    "OutflowLayers",
    "PartitionWaves",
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
