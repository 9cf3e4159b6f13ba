"""Refinement for a nonlinear energy, as in the paper's Allen-Cahn control.

`minimization.py` alternates Newton's method within a space, from `energy.py`, with one cycle of `refine` on the
linearization there. The gain identity then holds for the quadratic model only, so the result has an estimate, no bound.
"""

from .minimization import minimize

__all__ = ["minimize"]
