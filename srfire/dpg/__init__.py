"""The discontinuous Petrov-Galerkin method (DPG): transport in ultraweak form, enrichment, and certificates.

DPG minimises the residual F - B u in the dual of a *broken* test norm, which is a sum over cells; that much is
`geometry.BrokenTest`. In an *ultraweak* form all derivatives fall on the test function, so the unknowns are *volume*
fields in the cells and their *traces* on the facets. *Whitened* coordinates are those in which the dual norm is
Euclidean: Z is B in them, and N = Z* Z is the *normal* operator. A *lifting* extends a trace into the cells.

Start with `transport`, and docs/dpg.md. `majorant` and `characteristics` hold the paper's Saturation-free
graph-residual majorant. `residence` holds its Adjoint-lifting inf-sup calibration for transport, which gives the
constant of its Physical-norm conversion. `augment`, `physical` and `fortin` hold methods from its DPG experiments: the
test of an enrichment on richer tests, the physical complementary-Schur certification, and the local Fortin audit.
"""

import firedrake  # noqa: F401  It must be first to initialize PETSc.

from .augment import Augmentation, augment
from .characteristics import characteristic_majorant
from .darcy import darcy_flow
from .fortin import local_fortin
from .majorant import GraphMajorant, graph_majorant
from .physical import Comparison, PhysicalSchur
from .residence import transport_inf_sup
from .residual import residual_norm
from .responses import TransportedResponses
from .transport import Transport

__all__ = [
    "Augmentation",
    "Comparison",
    "GraphMajorant",
    "PhysicalSchur",
    "Transport",
    "TransportedResponses",
    "augment",
    "characteristic_majorant",
    "darcy_flow",
    "graph_majorant",
    "local_fortin",
    "residual_norm",
    "transport_inf_sup",
]
