"""Certified reduced models of a parabolic problem M u' + A u = f whose Constants vary, stepped by a theta scheme.

`problem.py` takes the user's forms, and `given.py` steps them in full by `srfire.dynamics`. The steady pipeline finds
the terms of the shifted form A + shift M, the loads and the Dirichlet data, with the time as one more parameter.
`terms.py` adds those of the mass and the initial state, and projects them all. `stability.py` proves what the bounds of
`runtime.stepping` assume. `reduce.py` grows a space from trajectories and certifies it, and `model.py` adds the mesh.
"""

from .model import ParametricEvolutionModel
from .problem import ParametricEvolution

__all__ = ["ParametricEvolution", "ParametricEvolutionModel"]
