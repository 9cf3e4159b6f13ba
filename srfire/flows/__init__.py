"""Characteristics of a velocity field: where its points go, and coordinates that are constant along it."""

from .coordinates import Characteristics, characteristics
from .tracing import flow_map

__all__ = ["Characteristics", "characteristics", "flow_map"]
