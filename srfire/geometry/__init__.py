"""Geometries: the norms in which a residual is minimised, one to a file.

A *geometry* is a norm |r|^2 = r* M r on the residuals of B u = F, and so the inner product N = B* M B on functions.
The engine needs nothing else of a problem. A coercive form has the energy geometry M = B^-1, in which minimum
residual is Galerkin's method. Any other form needs one of those exported here, which trade the cost of M against how
well |r| tracks the error. docs/geometries.md says which to choose. H is always the matrix of the solutions' `norm`.

Of the paper, this holds the norms in which its "Minimum-residual covariance form" is applied, the ideal test norm of
"Adjoint-lifting inf-sup calibration" (`Ideal`), and the randomized Petrov approximation of it (`AdjointSketch`).

Start with `base.py`, and then `energy.py` and `residual.py`, on which the others build.
"""

import firedrake  # noqa: F401  It must be first to initialize PETSc.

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
