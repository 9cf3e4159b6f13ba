"""A parametric problem, and a reduced model, as pyMOR's `StationaryModel`. Only `to_pymor` imports this package.

pyMOR's reductors need functions that vanish where Dirichlet conditions hold. So its solutions are ours less the lifts
of the Dirichlet data, whose images join the load. `blocks.py` has the vectors and the operators, and `models.py` sums
their terms.
"""

from ...support.optional import import_pymor

try:
    import_pymor()
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'to_pymor needs pyMOR: install srfire with its extra, as in pip install ".[pymor]"'
    ) from error

from .models import PymorModel, full_model, reduced_model

__all__ = ["PymorModel", "full_model", "reduced_model"]
