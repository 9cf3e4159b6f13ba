"""Certified reduced models of a form whose Constants vary. The paper leaves changing operators and goals as open tasks.

`problem.py` takes the user's forms, which `shapes/` pulls back and `reading/` splits into terms. `reduce.py` then reads
as the method: `interpolation/` gives terms to what is not affine, `stability/` proves a constant, and `space/` grows
and compresses a space. The small system that comes of it is `srfire.runtime`'s, and `model.py` adds the mesh.
`evolution/` does the same in time, and `for_pymor/` hands a problem or a model to pyMOR.

The *reference* is the problem at the centre of the box, or else that of the user's norm. The energy of its operator X
is the geometry in which the selection engine works, and residuals are measured in its dual.
"""

import firedrake  # noqa: F401  It must be first to initialize PETSc.

from .evolution import ParametricEvolution, ParametricEvolutionModel
from .model import ParametricModel
from .problem import ParametricProblem, Range
from .reduce import reduce
from .result import Reduction
from .space.selection import FullSolutions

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
