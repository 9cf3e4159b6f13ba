"""Notice when the data of a form change after its problem was built."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from ..linalg.dense import EPSILON
from ..linalg.parallel import all_reduce
from .conditions import constrained_rows
from .values import values_of


class FormWatch:
    """Copies of the coefficients, constants, mesh coordinates and boundary values.

    Values are compared, not version counters, which a write through a kept array does not advance.
    """

    def __init__(self, forms: Sequence[ufl.Form], bcs: Sequence[fd.DirichletBC]) -> None:
        space = forms[0].arguments()[-1].function_space()
        self._comm, self._bcs, self.boundary_rows = space.comm, bcs, constrained_rows(space, bcs)
        self._scratch = fd.Function(space)
        coefficients = dict.fromkeys(f for form in forms for f in form.coefficients())
        constants = {c for form in forms for c in ufl.algorithms.analysis.extract_type(form, fd.Constant)}
        meshes = dict.fromkeys(mesh for form in forms for mesh in form.ufl_domains())
        self._watched = [(f"the coefficient {f.name()!r}", f) for f in coefficients]
        self._watched += [(f"the Constant {c.name!r}", c) for c in sorted(constants, key=lambda c: c.count())]
        self._watched += [("the mesh's coordinates", mesh.coordinates) for mesh in meshes]
        self._values = [values_of(item).copy() for _, item in self._watched]
        self.boundary_values = self._read_boundary()

    def _read_boundary(self) -> NDArray:
        for bc in self._bcs:
            bc.apply(self._scratch)
        return values_of(self._scratch)[self.boundary_rows]

    def require_unchanged(self) -> None:
        changed = [
            not np.array_equal(values_of(item), old, equal_nan=True)
            for (_, item), old in zip(self._watched, self._values, strict=True)
        ]
        changed.append(not np.allclose(self._read_boundary(), self.boundary_values, rtol=4 * EPSILON, atol=0))
        names = [name for name, _ in self._watched] + ["the boundary data"]
        if (found := np.flatnonzero(all_reduce(self._comm, np.array(changed, dtype=int)))).size:
            raise ValueError(
                f"{names[found[0]]} changed after the problem was built: restore the values, or build a new Problem "
                "(the old space can be its incumbent)"
            )
