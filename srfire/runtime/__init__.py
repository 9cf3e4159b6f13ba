"""A parametric model's online part, on NumPy and SciPy alone: it needs no Firedrake, PETSc or MPI.

`load` reads what a model's `export` wrote. A query's values pass through `parameters.py`, and `formulas.py` makes the
coefficients of the affine terms from them. `galerkin.py` solves the reduced problem and bounds its error, by the
paper's Galerkin gain identity and with the constant of `stability.py`. `model.py` gives the answers, and `files.py` the
format.
"""

from . import pointwise  # noqa: F401  A file may hold its kinds.
from .evolution import EvolutionAnswer, EvolutionAnswers, EvolutionModel
from .model import Answer, Answers, Model, load

__all__ = ["Answer", "Answers", "EvolutionAnswer", "EvolutionAnswers", "EvolutionModel", "Model", "load"]
