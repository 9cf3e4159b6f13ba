"""Linear evolution M u' = J u + f, in full and on a reduced space. See docs/dynamics.md."""

from .eigenmodes import Eigenmodes
from .evolution import Evolution, ReducedEvolution
from .packets import OnSlabs, Packets
from .snapshots import Snapshots, pod
from .space_time import SpaceTime
from .trajectory import Trajectory

__all__ = [
    "Eigenmodes",
    "Evolution",
    "OnSlabs",
    "Packets",
    "ReducedEvolution",
    "Snapshots",
    "SpaceTime",
    "Trajectory",
    "pod",
]
