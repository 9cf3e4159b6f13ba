"""The norms in which a residual is minimised, one to a file. docs/geometries.md says which to choose."""

from .base import Geometry
from .broken import BrokenTest
from .coarse_spaces import CrossLoad, EnergyMinimizing, RecycledArnoldi, SpectralModes
from .deflation import Deflation
from .ideal import Ideal
from .incomplete import IncompleteFactorization
from .raw import RawResidual
from .riesz_map import TestNorm
from .schwarz import Schwarz
from .sketch import AdjointSketch

__all__ = [
    "AdjointSketch",
    "BrokenTest",
    "CrossLoad",
    "Deflation",
    "EnergyMinimizing",
    "Geometry",
    "Ideal",
    "IncompleteFactorization",
    "RawResidual",
    "RecycledArnoldi",
    "Schwarz",
    "SpectralModes",
    "TestNorm",
]
