"""Broken-test DPG beyond its geometry: ultraweak transport, enrichment and certificates. See docs/dpg.md."""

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
