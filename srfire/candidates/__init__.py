"""Families of candidates: the functions from which a refinement chooses its space.

A *candidate* is a function of the problem's space, and a *family* is a recipe for many: sines, hats, waves, the
operator's responses, or the user's own. In each *cycle* of a run, a family is shown the `Stage` and answers with
`Proposal`s. It never chooses among them. The engine in `schur` takes each candidate's *innovation*, the part that the
space does not hold yet, and ranks them all by their *gain*, the fall in the squared residual, over their cost. So any
list of families competes on one scale. A *block* is several functions, as the columns of an array.

Of the paper, this holds the operator-generated transfer candidates (`Responses`), the search that rests on "Variable
projection in quotient coordinates" (`Discovered`), and the hierarchical and composed families of its experiments.
`StandIns` feeds the "Prospective operator-coordinate enrichment certificate", which is in `certify`.

Start with `shared/family.py` and then `modes.py`, the simplest family. `responses.py` is the default one.
"""

import firedrake  # noqa: F401  It must be first to initialize PETSc.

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
