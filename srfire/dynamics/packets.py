"""Candidates for a space-time problem: functions on one slab, and packets that a flow carries through all."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from ..candidates.functions import Candidates, all_functions, as_families
from ..candidates.shared.family import Cost, Pooled, Proposal, require_pool_size
from ..candidates.shared.frame import Frame, frames
from ..fem.sampling import node_coordinates, periods
from ..fem.spaces import FunctionSpace
from ..flows.tracing import GivenVelocity, carried, read_velocity
from ..linalg.blocks import Block, Matrix, chunks, inner
from ..linalg.parallel import all_reduce
from ..problem import Problem
from ..schur.pools import FormulaPool, JoinedPool
from ..schur.protocols import Pool
from ..support.arguments import as_points, finite_array
from .scheme import by_slab, side_by_side
from .space_time import SpaceTime

Flows: TypeAlias = GivenVelocity | Sequence[GivenVelocity]
Pricing: TypeAlias = Cost | str | None  # a string is one of the COST_MODELS
COST_MODELS = ("coefficients", "support", "records")
_NEGLIGIBLE = 1e-11
_TRACING_TOLERANCE = 1e-7


class _SpaceTimeFamily(Pooled):
    """Besides the usual costs, it takes one of three models.

    "coefficients" prices each candidate at one, "support" at its values that are not zero, and "records" at the
    numbers that describe it, given what the family shares.
    """

    def __init__(self, *, name: str | None, cost: Pricing) -> None:
        if isinstance(cost, str) and cost not in COST_MODELS:
            raise ValueError(f"a cost model is one of {', '.join(COST_MODELS)}; got {cost!r}")
        super().__init__(name=name, cost=None if isinstance(cost, str) else cost)
        self._model = cost if isinstance(cost, str) else None

    @abstractmethod
    def _pool(self, problem: SpaceTime) -> tuple[Pool, Iterable[tuple[int, ...]], int]:
        """The candidates, their labels, and the length of a record."""

    def proposal(self, problem: Problem) -> Proposal:
        if not isinstance(problem, SpaceTime):
            raise TypeError(f"{type(self).__name__} needs a srfire.dynamics.SpaceTime problem")
        pool, labels, record = self._pool(problem)
        if self._model == "support":
            counts = [np.count_nonzero(pool.columns(np.arange(pool.size)[part]), axis=0) for part in chunks(pool.size)]
            return Proposal(self.name, pool, np.maximum(all_reduce(problem.comm, np.concatenate(counts)), 1.0))
        if self._model == "records":
            return Proposal(self.name, pool, np.full(pool.size, float(record)))
        return self.offer(pool, labels)


class OnSlabs(_SpaceTimeFamily):
    """Candidates for a `SpaceTime` problem: each of some spatial functions at one step, and zero at the others.

    Only the spatial functions are stored. A candidate's label is (function, step).

    Args:
        functions: functions or families, for the problem's `spatial` problem.
        name: as in `Family`.
        cost: as in `Family`, or a model. "coefficients" prices a candidate at one, "support" at the number of its
            values that are not zero, and "records" at the count of numbers that describe it, which here is two.

    Raises:
        ValueError: if `cost` names no model.
    """

    name = "slabs"

    def __init__(self, functions: Candidates, *, name: str | None = None, cost: Pricing = None) -> None:
        super().__init__(name=name, cost=cost)
        self._families = as_families(functions)

    def _pool(self, problem: SpaceTime) -> tuple[Pool, Iterable[tuple[int, ...]], int]:
        block = all_functions(problem.spatial, self._families)
        if not block.shape[1]:
            raise ValueError("OnSlabs needs at least one function")
        require_pool_size(self, block.shape[1] * problem.steps)
        problem.spatial.geometry.admit(block)
        return _SlabPool(problem.comm, block, problem.steps), np.ndindex(block.shape[1], problem.steps), 2


class Packets(_SpaceTimeFamily):
    """Candidates for a `SpaceTime` problem: Gaussians at the initial time, which a flow then carries through all steps.

    A packet is exp(-|X - centre|^2 / (2 width^2)), where X is the place at which a point began. Only that inverse flow
    map is stored. There is a packet for each component of the solution, and its label is (component, centre, width), by
    index.

    Args:
        velocity: as for `flows.flow_map`, or a list with one for each step.
        centres: indexed [centre, axis].
        widths: the standard deviations, each of which goes with every centre.
        name, cost: as in `OnSlabs`. A record is the centre's coordinates and the width.

    Raises:
        TypeError: if the centres or the widths are not real numbers.
        ValueError: if they are empty or not finite, a width is not positive, or `cost` names no model.
    """

    name = "packets"

    def __init__(
        self, velocity: Flows, centres: ArrayLike, widths: ArrayLike, *, name: str | None = None, cost: Pricing = None
    ) -> None:
        super().__init__(name=name, cost=cost)
        self._velocity, self._centres = velocity, finite_array("centres", centres)
        self._widths = finite_array("widths", widths, positive=True).ravel()

    def _pool(self, problem: SpaceTime) -> tuple[Pool, Iterable[tuple[int, ...]], int]:
        components = frames(problem.spatial, fade=False)
        dimension = components[0].nodes.mesh().geometric_dimension
        centres = as_points("centres", self._centres, dimension)
        shape = len(components), len(centres), len(self._widths)
        require_pool_size(self, int(np.prod(shape)))
        origins = {nodes: self._origins(problem, nodes) for nodes in dict.fromkeys(f.nodes for f in components)}
        pools = [_PacketPool(problem.comm, frame, origins[frame.nodes], centres, self._widths) for frame in components]
        return JoinedPool(pools), np.ndindex(shape), dimension + 1

    def _origins(self, problem: SpaceTime, nodes: FunctionSpace) -> NDArray:
        """Where the points that are on the nodes after each step began, indexed [step, node, axis]."""
        mesh, given = nodes.mesh(), self._velocity
        is_list = isinstance(given, list | tuple) and not all(map(_is_number, given))
        steps = problem.each_step(given, is_list, "velocity")
        distinct = {id(item): item for item in steps}
        velocities = {key: read_velocity(item, mesh) for key, item in distinct.items()}
        origins = np.tile(node_coordinates(nodes), (problem.steps, 1, 1))
        for step in reversed(range(problem.steps)):
            points = origins[step:].reshape(-1, mesh.geometric_dimension)
            points[:] = carried(mesh, velocities[id(steps[step])], points, -problem.step, _TRACING_TOLERANCE)
        return origins


def _is_number(item: object) -> bool:
    return np.isscalar(item) or (isinstance(item, ufl.classes.Expr) and not item.ufl_shape)


class _SlabPool(FormulaPool):
    def __init__(self, comm: MPI.Intracomm, block: Block, steps: int) -> None:
        super().__init__(comm, block.shape[1] * steps)
        self._block, self._steps = block, steps

    def columns(self, indices: NDArray) -> Block:
        columns = np.zeros((len(self._block) * self._steps, len(indices)), self._block.dtype, order="F")
        functions, steps = np.divmod(indices, self._steps)
        by_slab(columns, self._steps)[:, steps, np.arange(len(indices))] = self._block[:, functions]
        return columns

    def products(self, duals: Block) -> Matrix:
        found = inner(self._comm, self._block, side_by_side(by_slab(duals, self._steps)))
        return found.reshape(len(found), duals.shape[1], self._steps).swapaxes(1, 2).reshape(self.size, duals.shape[1])


class _PacketPool(FormulaPool):
    def __init__(self, comm: MPI.Intracomm, frame: Frame, origins: NDArray, centres: NDArray, widths: NDArray) -> None:
        super().__init__(comm, len(centres) * len(widths))
        self._embedding, self._origins, self._centres, self._widths = frame.embedding, origins, centres, widths
        self._periods = periods(frame.nodes.mesh())

    def columns(self, indices: NDArray) -> Block:
        centre, width = np.divmod(indices, len(self._widths))
        exponents = np.zeros((*self._origins.shape[:2], len(indices)))
        for axis, period in enumerate(self._periods):
            offsets = self._origins[:, :, axis, None] - self._centres[centre, axis]
            # The chord of the circle, which unlike the shorter arc is smooth.
            exponents -= (period / np.pi * np.sin(np.pi / period * offsets) if period else offsets) ** 2
        values = np.exp(exponents / (2 * self._widths[width] ** 2))
        return np.vstack([self._embedding @ state for state in np.where(values < _NEGLIGIBLE, 0, values)])
