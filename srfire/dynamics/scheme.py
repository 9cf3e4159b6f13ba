"""All the steps of a theta scheme as one operator on trajectories, which is never assembled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from ..geometry.energy import Energy
from ..geometry.residual import MinimumResidual
from ..linalg.blocks import Block
from ..linalg.operators import Operator
from ..linalg.solvers import Solver
from ..systems.checked_solves import Solved
from ..systems.system import System


def by_slab(trajectories: Block, steps: int) -> NDArray:
    """A block of trajectories, indexed [unknown, step, trajectory]."""
    return trajectories.reshape(len(trajectories) // steps, steps, trajectories.shape[1], order="F")


def side_by_side(slabs: NDArray) -> Block:
    """All their states, as one block on the spatial unknowns."""
    return slabs.reshape(len(slabs), slabs.shape[1] * slabs.shape[2], order="F")


def stacked(slabs: NDArray) -> Block:
    return slabs.reshape(len(slabs) * slabs.shape[1], slabs.shape[2], order="F")


class Scheme(Operator):
    """Row n is M (u_n - u_n-1) / dt - J_n (theta u_n + (1 - theta) u_n-1), with u_0 = 0.

    With E_n = M / dt - theta J_n in `implicit`, that is E_n (u_n + lag u_n-1) - M u_n-1 / (theta dt).
    """

    def __init__(self, mass: System, implicit: Sequence[System], dt: float, theta: float) -> None:
        super().__init__(mass.comm, len(implicit) * mass.unknowns.local_size)
        self.mass, self.implicit, self.steps = mass, implicit, len(implicit)
        self._lag, self._rate = (1 - theta) / theta, 1 / (theta * dt)

    def apply(self, block: Block) -> Block:
        slabs = by_slab(block, self.steps)
        previous = np.zeros_like(slabs)
        previous[:, 1:] = slabs[:, :-1]
        images = self._implicit(slabs + self._lag * previous, adjoint=False) - self._inertia(previous)
        return self._with_fixed_rows(images, slabs)

    def apply_adjoint(self, block: Block) -> Block:
        slabs = by_slab(block, self.steps)
        images = self._implicit(slabs, adjoint=True)
        images[:, :-1] += self._lag * images[:, 1:] - self._inertia(slabs[:, 1:])
        return self._with_fixed_rows(images, slabs)

    def carried_in(self, initial: Block) -> Block:
        """What the first step's equation takes from an initial state."""
        return self._rate * self.mass.apply(initial) - self._lag * self.implicit[0].apply(initial)

    def solve(self, loads: Block, out: Block | None = None, *, adjoint: bool = False) -> Block:
        """Time stepping, which for the adjoint runs backwards."""
        slabs = by_slab(loads, self.steps)
        states: NDArray = np.zeros(slabs.shape, self.dtype, order="F")
        last = load = np.zeros_like(states[:, 0])
        for step in reversed(range(self.steps)) if adjoint else range(self.steps):
            pushed = slabs[:, step] + self._rate * self.mass.apply(last)
            load = pushed - self._lag * load if adjoint else pushed
            solved = self.implicit[step].solve(load, adjoint=adjoint)
            states[:, step] = last = solved if adjoint else solved - self._lag * last
        if out is not None:
            out[:] = stacked(states)
        return stacked(states)

    def diagonal(self) -> NDArray:
        return np.concatenate([system.operator.diagonal() for system in self.implicit])

    def assembled(self) -> NoReturn:
        raise ValueError("a space-time operator has no matrix")

    def _implicit(self, slabs: NDArray, *, adjoint: bool) -> NDArray:
        """Steps that share an operator go through it as one block."""
        images: NDArray = np.empty(slabs.shape, self.dtype, order="F")
        for system in dict.fromkeys(self.implicit):
            steps = [step for step, own in enumerate(self.implicit) if own is system]
            part = slabs[:, steps]
            images[:, steps] = system.apply(side_by_side(part), adjoint=adjoint).reshape(part.shape, order="F")
        return images

    def _inertia(self, slabs: NDArray) -> NDArray:
        return self._rate * self.mass.apply(side_by_side(slabs)).reshape(slabs.shape, order="F")

    def _with_fixed_rows(self, images: NDArray, slabs: NDArray) -> Block:
        images[self.mass.constraints.rows] = slabs[self.mass.constraints.rows]
        return stacked(images)


@dataclass(eq=False)
class Marching(System):
    """Its solver is the scheme's own."""

    stored: Scheme

    @property
    def direct(self) -> bool:
        return all(system.direct for system in self.stored.implicit)

    @property
    def is_exact(self) -> bool:
        return all(system.is_exact for system in self.stored.implicit)

    @property
    def solver(self) -> Solver:
        return self.stored


class SlabNorm(MinimumResidual):
    """The sum over the steps of dt r* M^-1 r: the squared L2 norm, in space and time, of the scheme's defect."""

    name = "space-time residual"

    def __init__(self, system: Marching, mass: Energy, dt: float) -> None:
        super().__init__(system)
        self._mass, self._steps, self._dt = mass, system.stored.steps, dt

    @property
    def has_probes(self) -> bool:
        return self._mass.has_probes

    def weigh(self, residuals: Block) -> Block:
        weighed = self._mass.respond(side_by_side(by_slab(residuals, self._steps)), accuracy=0)
        return self._dt * weighed.reshape(residuals.shape, order="F")

    def _draw(self, count: int, seed: np.random.SeedSequence) -> Solved:
        probes, errors = self._mass.respond_to_noise(self._mass.system.random_loads(count * self._steps, seed))
        probes = np.sqrt(self._dt) * probes.reshape(self.local_size, count, order="F")
        return Solved(probes, np.linalg.norm(errors.reshape(count, self._steps), axis=1))
