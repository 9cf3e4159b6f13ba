"""Modes in optical-path coordinates, which stretch each axis by a refractive index."""

from collections.abc import Sequence

import numpy as np
import scipy
import ufl
from numpy.typing import NDArray

from ..fem.forms import Expression
from ..fem.sampling import Sampler, between
from ..problem import Problem
from .modes import Modes
from .shared.family import Cost
from .shared.frame import Frame

_CELLS = {1: 4096, 2: 256, 3: 48}  # of the grid on which the paths are integrated


class OpticalModes(Modes):
    """`Modes` in the optical paths F_i(x): the integral of the index along axis i, scaled to end at 1 on every line.

    Args:
        count: as in `Modes`.
        index: the refractive index, a positive scalar.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: as `Modes`, or if the index is not a scalar.
    """

    name = "optical"

    def __init__(
        self,
        count: int | Sequence[int],
        index: Expression | float,
        *,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(count, name=name, cost=cost)
        self._index = read_index(index)

    def _coordinates(self, problem: Problem, components: list[Frame]) -> list[NDArray]:
        mesh = components[0].nodes.mesh()
        index = Sampler(self._index, mesh, "the refractive index").on_grid(_CELLS[mesh.geometric_dimension])
        if index.min() <= 0:
            raise ValueError("the refractive index must be positive")
        paths = [scipy.integrate.cumulative_trapezoid(index, axis=axis, initial=0) for axis in range(index.ndim)]
        table = np.stack([path / path.max(axis=axis, keepdims=True) for axis, path in enumerate(paths)], axis=-1)
        return [between(table, frame.points) for frame in components]


def read_index(index: Expression | float) -> Expression:
    expression = ufl.as_ufl(index)
    if expression.ufl_shape:
        raise ValueError(f"the refractive index must be a scalar, got the shape {expression.ufl_shape}")
    return expression
