"""What an expression is on the cells of a mesh, proved from the expression and never from samples of it.

`polynomial_degree` proves it a polynomial. `enclose` bounds anything else: `lowering` turns it into a `tape` of scalar
steps, `values` runs those on `taylor` models and intervals, and `subdivision` splits the `pieces` where that helps.
"""

from .degree import is_affine, polynomial_degree
from .enclosure import EnclosedExpression
from .fields import NotEnclosed
from .interval import Interval
from .subdivision import enclose

Enclosure = EnclosedExpression  # the name under which dpg imports it

__all__ = ["EnclosedExpression", "Interval", "NotEnclosed", "enclose", "is_affine", "polynomial_degree"]
