"""Permeability files: Eclipse keywords or plain numbers."""

from .reader import Permeability, read_permeability

__all__ = ["Permeability", "read_permeability"]
