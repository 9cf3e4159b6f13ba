"""Bumps or steps across a curved coordinate, such as a flow's label, times envelopes along it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..fem.forms import Expression
from ..problem import Problem
from ..schur.pools import JoinedPool
from ..support.arguments import finite_array
from .shared.family import Cost, Pooled, Proposal, require_pool_size
from .shared.frame import frames
from .shared.separable import TensorPool


class Profiles(Pooled):
    """envelope(x) exp(-(s(x) - centre)^2 / (2 width^2)) in a curved coordinate s, for each envelope, centre and width.

    A label is (component, envelope, bump in each coordinate), and the bumps count the widths within each centre.

    Args:
        coordinate: s, a real scalar Function or expression. A list, as a flow in 3D has, gives products of bumps.
        centres, widths: numbers in the units of s.
        envelopes: real scalar Functions, expressions or numbers.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if a list is empty, a centre is not finite, or a width is not positive.
    """

    name = "profiles"

    def __init__(
        self,
        coordinate: Expression | Sequence[Expression],
        centres: ArrayLike,
        widths: ArrayLike,
        envelopes: Sequence[Expression | float] = (1.0,),
        *,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(name=name, cost=cost)
        self._coordinates = list(coordinate) if isinstance(coordinate, list | tuple) else [coordinate]
        self._envelopes = list(envelopes) if isinstance(envelopes, list | tuple) else [envelopes]
        if not (self._coordinates and self._envelopes):
            raise ValueError("give at least one coordinate and one envelope")
        grid = finite_array("centres", centres), finite_array("widths", widths, positive=True)
        self._centres, self._widths = (axis.ravel() for axis in np.meshgrid(*grid, indexing="ij"))

    def proposal(self, problem: Problem) -> Proposal:
        components = frames(problem)
        per_coordinate = self._shapes(self._centres[None]).shape[1]
        counts = [len(self._envelopes)] + [per_coordinate] * len(self._coordinates)
        require_pool_size(self, len(components) * np.prod(counts, dtype=object))
        pools = []
        for frame in components:
            tables = [frame.values(self._envelopes, "an envelope")]
            for coordinate in frame.values(self._coordinates, "the coordinate").T:
                bumps = self._shapes((coordinate[:, None] - self._centres) / self._widths)
                tables.append(np.where(bumps < 1e-11, 0, bumps))  # a bump outside the mesh must not survive as its tail
            pools.append(TensorPool(frame, tables))
        return self.offer(JoinedPool(pools), np.ndindex(len(components), *counts))

    def _shapes(self, offsets: NDArray) -> NDArray:
        return np.exp(-(offsets**2) / 2)


class Interfaces(Profiles):
    """`Profiles` with the steps 1 + tanh((s - centre) / width), and then the steps 1 - tanh(...), in place of bumps.

    Both are offered, since only one may vanish on a Dirichlet boundary. Arguments and errors are those of `Profiles`.
    """

    name = "interfaces"

    def _shapes(self, offsets: NDArray) -> NDArray:
        return 1 + np.tanh(np.hstack([offsets, -offsets]))
