"""A model of an evolution with its mesh: it also forms the states, and saves itself whole."""

from collections.abc import Sequence
from typing import NoReturn

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from pyadjoint import no_annotations

from ...fem.values import function_of, values_of
from ...runtime.evolution import EvolutionModel, OnDemand
from ..model import ParametricModel


class ParametricEvolutionModel(EvolutionModel, ParametricModel):  # type: ignore[misc]
    """A `srfire.runtime.EvolutionModel` that also has its mesh, and `save`. Made by `reduce` and by `load`.

    Attributes:
        function_space: of an answer's states.
    """

    def to_pymor(self) -> NoReturn:
        """Only a steady model has a counterpart in pyMOR, so this raises a TypeError."""
        raise TypeError("only a steady model can be given to pyMOR, and this is of an evolution")

    def _states(self, row: NDArray) -> Sequence[fd.Function]:
        coefficients = self._contents.system.solve(row[None]).coefficients[0, :, : self._columns.shape[1]]
        return OnDemand(lambda n: function_of(self.function_space, self._columns @ coefficients[n]), len(coefficients))

    @no_annotations
    def _deformed(self, field: Sequence[fd.Function], row: NDArray) -> Sequence[fd.Function]:
        if self._map is None:
            return field
        space = self._map.moved(field[0], np.append(row, 0.0)).function_space()
        return OnDemand(lambda n: function_of(space, values_of(field[n])), len(field))
