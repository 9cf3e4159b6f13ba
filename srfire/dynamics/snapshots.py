"""Spaces and candidates from the states of trajectories."""

import numpy as np
import scipy.linalg

from ..candidates import Functions
from ..candidates.shared.family import Cost
from ..linalg.blocks import column_scales, combine, inner
from ..reduced.space import Space
from ..support.arguments import whole_at_least
from .evolution import Evolution, States

MAX_SNAPSHOTS = 20_000
_RESOLVED = 1e-14  # of the largest eigenvalue; a Gram matrix holds nothing below this


class Snapshots(Functions):
    """Candidates that are the states of full trajectories.

    With the states' `Evolution.loads`, the default family `Responses` gives their leading combinations instead.

    Args:
        system: the evolution whose states they are.
        states: as in `Evolution.read_states`.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: as for `Evolution.read_states`.
    """

    name = "snapshots"

    def __init__(self, system: Evolution, states: States, *, name: str | None = None, cost: Cost | None = None) -> None:
        super().__init__(system.read_states(states), name=name, cost=cost)


def pod(system: Evolution, states: States, dim: int, **options: object) -> Space:
    """The proper orthogonal decomposition: the space V with the least sum of |u - P_V u|^2 over some states.

    The norm is the energy norm. The method of snapshots finds V from the states' Gram matrix, so a mode below 1e-7 of
    the first is left out.

    Args:
        system: the evolution whose states they are.
        states: as in `Evolution.read_states`.
        dim: the most dimensions that the space may have.
        **options: keywords of `Space`, such as `tol`.

    Returns:
        A space of `system.problem`, which `system.reduce` takes.

    Raises:
        ValueError: if `dim` is below 1, there are no states or more than 20,000, or `read_states` refuses one.
    """
    problem, block, dim = system.problem, system.read_states(states), whole_at_least("dim", dim, 1)
    if not 0 < (count := block.shape[1]) <= MAX_SNAPSHOTS:
        raise ValueError(f"a POD takes from 1 to {MAX_SNAPSHOTS:,} states, got {count}: keep fewer with `every`")
    block = block / column_scales(problem.comm, block).max()
    gram = inner(problem.comm, block, problem.geometry.dual(block))
    values, vectors = scipy.linalg.eigh(gram, subset_by_index=(max(count - dim, 0), count - 1))
    modes = combine(block, np.flip(vectors[:, values > _RESOLVED * values[-1]], axis=1))
    return Space(problem, modes, **options)  # type: ignore[arg-type]
