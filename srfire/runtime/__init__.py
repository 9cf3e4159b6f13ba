"""A parametric model's online part, on NumPy and SciPy alone: it needs no Firedrake, PETSc or MPI.

`load` reads what a model's `export` wrote. A query's values pass through `parameters.py`, and `formulas.py` or
`interpolants.py` makes the terms' weights from them. `galerkin.py` solves the reduced problem and bounds its error, by
the paper's Galerkin gain identity. With a norm `least_squares.py` does, and in time `stepping.py`. Their constants come
from `stability.py`, `pointwise.py` or `inf_sup.py`, and `defects.py` adds the interpolation's error. `model.py` and
`evolution.py` give the answers, and `files.py` and `packing.py` the format.
"""

from . import pointwise  # noqa: F401  A file may hold its kinds.
from .evolution import EvolutionAnswer, EvolutionAnswers, EvolutionModel
from .model import Answer, Answers, Model, load

__all__ = ["Answer", "Answers", "EvolutionAnswer", "EvolutionAnswers", "EvolutionModel", "Model", "load"]
