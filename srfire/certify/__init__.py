"""Certificates: computed numbers that prove how good an answer, a space or a choice of candidates is.

The refinement grows a space, the *incumbent*, by blocks C of candidate functions. A block's *innovation* Q is its part
orthogonal to the incumbent, and D = Q* Q. Combinations that Q takes to zero add nothing, and the *quotient* is what is
left without them. The *Riesz bounds* are the extreme eigenvalues of D there. With b the innovation's products with the
residual, the block's *gain* <b, D^-1 b> is the fall in the squared error that it would bring. An *enclosure* is an
interval that holds a quantity, and a *majorant* a computed upper bound. A certificate that lacks what it needs
*abstains*: it gives no bound, and says so.

Start with `error`, which bounds every reduced solution's distance from the full discrete one. The paper's results:

    assessment     Galerkin gain identity; Projected-ellipsoid width identity
    riesz          Quotient-Riesz stability
    ranking        Perturbation-safe ranking
    prospective    Prospective operator-coordinate enrichment certificate
    coverage       Bulk-coverage contraction; Finite-run convergence and complexity certificate
    oracle         Certified mixed-refinement near-oracle bound
    margins        the sampling margin of Safe automatic-transfer selection
    continuum      Discrete-to-continuum enclosure; Two-level saturation estimate; Factorized residual majorant
    majorant       the last of those for diffusion, by the Equilibrated-flux identity, with the fluxes of `flux/`

The eigenvalue enclosures that this package exports live in `srfire.spectrum`.
"""

import firedrake  # noqa: F401  It must be first to initialize PETSc.

from ..spectrum.enclosure import EigenvalueEnclosure
from ..spectrum.radii import ResidualRadii, residual_radii
from ..support.guarantee import Guarantee
from .continuum import Enclosure, continuum_enclosure, factorized_enclosure, residual_enclosure, two_level_enclosure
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
