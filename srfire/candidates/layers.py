"""Exponential layers at the faces through which a flow leaves."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..fem.meshes.box import bounding_box
from ..problem import Problem
from ..schur.pools import JoinedPool
from ..support.arguments import real_in, whole_at_least
from .modes import mode_table
from .shared.family import Cost, Pooled, Proposal, require_pool_size
from .shared.frame import frames
from .shared.separable import TensorPool


class OutflowLayers(Pooled):
    """For each outflow face of the bounding box, a ramp that falls to zero in a layer, times `Modes` along the face.

    The ramp solves -diffusion u'' + velocity u' = 1 across the box, with u = 0 at both ends. A label is (component,
    the face's axis, index on each axis), where the index on the face's axis counts the widths.

    Args:
        velocity: a constant vector, with an entry for each axis.
        diffusion: a positive constant. A layer is diffusion / |velocity_i| wide.
        modes: how many on each axis along the face.
        widths: factors on the layer's width, each of which gives a ramp.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if the velocity is zero or not finite, or another number is not positive.
    """

    name = "layers"

    def __init__(
        self,
        velocity: Sequence[float],
        diffusion: float,
        modes: int = 8,
        widths: Sequence[float] = (0.5, 1, 2),
        *,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(name=name, cost=cost)
        self._velocity = np.array([real_in("velocity", speed, -math.inf) for speed in velocity])
        if not self._velocity.any():
            raise ValueError("the velocity is zero, so there is no outflow")
        diffusion = real_in("diffusion", diffusion, 0, open_below=True)
        self._diffusions = diffusion * np.array([real_in("widths", width, 0, open_below=True) for width in widths])
        self._modes = whole_at_least("modes", modes, 1)

    def proposal(self, problem: Problem) -> Proposal:
        components = frames(problem)
        sides = bounding_box(components[0].nodes.mesh())[1]
        if len(sides) != len(self._velocity) or not sides.all():
            raise ValueError(
                f"the velocity needs an entry for each of the {len(sides)} axes, on a mesh that is not flat"
            )
        faces = np.flatnonzero(self._velocity)
        require_pool_size(self, len(components) * len(faces) * len(self._diffusions) * self._modes ** (len(sides) - 1))
        pools, labels = [], []
        for component, frame in enumerate(components):
            for axis in map(int, faces):
                tables = [mode_table(*side, self._modes) for side in zip(frame.points.T, frame.fixed, strict=True)]
                tables[axis] = _ramps(frame.points[:, axis], self._velocity[axis] * sides[axis] / self._diffusions)
                pools.append(TensorPool(frame, tables))
                labels += [(component, axis, *index) for index in np.ndindex(*(table.shape[1] for table in tables))]
        return self.offer(JoinedPool(pools), labels)


def _ramps(position: NDArray, peclet: NDArray) -> NDArray:
    downstream, rate = np.where(peclet > 0, position[:, None], 1 - position[:, None]), np.abs(peclet)
    return downstream - np.exp(rate * (downstream - 1)) * np.expm1(-rate * downstream) / np.expm1(-rate)
