"""Linear evolution M u' = J u + f, in full and on a reduced space. See docs/dynamics.md."""

from .eigenmodes import Eigenmodes
from .evolution import Evolution, ReducedEvolution
from .snapshots import Snapshots, pod
from .trajectory import Trajectory

__all__ = ["Eigenmodes", "Evolution", "ReducedEvolution", "Snapshots", "Trajectory", "pod"]
