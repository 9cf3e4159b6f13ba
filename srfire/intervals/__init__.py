"""What a UFL expression is on the cells of a mesh, proved from the expression and never from samples of it.

Certificates against the PDE need bounds on the user's data, where quadrature gives only estimates. None of the
paper's results is here. `polynomial_degree` proves an expression a polynomial, and `enclose`
bounds any other. A *region* is a cell or a facet, and a *piece* is a simplex within one. On each piece the expression
gets a *Taylor model*: a polynomial, and a bound on the *remainder* that it leaves.

Start with `enclose` in `subdivision.py`. There `lowering` turns the expression into a `tape` of scalar steps, `values`
runs those on `taylor` models and intervals, and the `pieces` are split where that helps. `enclosure` has the result.
"""

import firedrake  # noqa: F401  It must be first to initialize PETSc.

from .degree import is_affine, polynomial_degree
from .enclosure import EnclosedExpression
from .fields import NotEnclosed
from .interval import Interval
from .subdivision import enclose

__all__ = ["EnclosedExpression", "Interval", "NotEnclosed", "enclose", "is_affine", "polynomial_degree"]
