"""Certified reduced models of a form whose Constants vary. The paper leaves changing operators and goals as open tasks.

`problem.py` takes the user's forms, `separation.py` splits them into *terms*, each a function of the parameters times a
fixed part, and `terms.py` makes operators and vectors of the parts. `reduce.py` then reads as the method. `growth.py`
enlarges a space by the paper's cycle, for the residuals of the `training.py` values that are worst served, and
`selection.py` chooses by the Schur gain averaged over those. `compression.py` keeps what the `goals.py` need of it.
`projection.py` and `stability.py` make the small system that `srfire.runtime` solves, and `model.py` adds the mesh.

The *reference* is the problem at the centre of the box. Its operator X is the only one that is solved with, and its
energy is the geometry in which the selection engine works.
"""

import firedrake  # noqa: F401  It must be first to initialize PETSc.

from .evolution import ParametricEvolution, ParametricEvolutionModel
from .model import ParametricModel
from .problem import ParametricProblem, Range
from .reduce import reduce
from .result import Reduction
from .selection import FullSolutions

__all__ = [
    "FullSolutions",
    "ParametricEvolution",
    "ParametricEvolutionModel",
    "ParametricModel",
    "ParametricProblem",
    "Range",
    "Reduction",
    "reduce",
]
