"""Linear evolution M u' = J u + f, in full and on a reduced space.

M is the *mass*, whose norm is the *energy* norm, and J the *generator*. There are two ways to reduce. `Evolution`
projects the equation on a space of states, steps it by the implicit midpoint rule, and bounds each trajectory's error.
`SpaceTime` makes the whole trajectory the unknown of one least-squares problem, which `refine` takes like any other.
A *snapshot* is a state of a full solution, and a *slab* one time step's part of a trajectory.

The package holds none of the paper's theorems. It has the methods of two of its experiments: Compatible Maxwell
evolution, and Transported enrichment for a blinking vortex. The bound on a trajectory, in `growth`, is not from the
paper. Start with `evolution` or `space_time`, and docs/dynamics.md.
"""

import firedrake  # noqa: F401  It must be first to initialize PETSc.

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
