"""A problem: one form with its conditions, the norm of its residuals and its solver, for any number of loads.

This is the paper's operator T: X -> Y. `problem.py` checks what the user gives and picks T from the geometry. `lift.py`
solves once for the Dirichlet data, so that every space holds only functions that vanish there. `loads.py` is the door
through which loads enter: below it they are the columns of a block, and no longer forms.
"""

from .loads import LoadFamily
from .problem import Problem, require_problem

__all__ = ["LoadFamily", "Problem", "require_problem"]
