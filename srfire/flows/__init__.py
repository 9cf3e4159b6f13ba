"""Characteristics of a steady velocity field: where its points go, and coordinates that are constant along it.

A point's *label* is the place where its streamline came in through the inflow face of the mesh's bounding box. A
transported solution varies slowly along a streamline, so functions of the label, such as `candidates.Profiles`, fit
it with few terms. These are the paper's numerical characteristic coordinates. It cites a theorem on their error,
which is not here: the error that `characteristics` reports is an estimate.

Start with `coordinates.py`. It follows `streamlines`, which the Runge-Kutta steps of `tracing` integrate.
"""

import firedrake  # noqa: F401  It must be first to initialize PETSc.

from .coordinates import Characteristics, characteristics
from .tracing import flow_map

__all__ = ["Characteristics", "characteristics", "flow_map"]
