"""The bounds of a trajectory, against the midpoint rule in extended precision."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from .matrices import distributed, own_rows
from .trials import Trial

GENERATORS = ("wave", "damped wave", "heat", "convection", "growing")
SPACES = ("POD", "modes", "bordered", "full", "loose solver")
NODES = 15


@dataclass(frozen=True)
class Case:
    """Linear elements on an interval, with an inclusion of some `contrast`. Waves have two fields.

    The forcing is a point source, at the slowest mode's frequency times 1 + `detuning`, and `periods` of that mode
    pass. A `size` scales the solution, and a `time_unit` the generator.
    """

    generator: str = "wave"
    space: str = "POD"
    dim: int = 8
    contrast: float = 1.0
    detuning: float = 0.3
    periods: float = 2.0
    steps: int = 60
    every: int = 7
    from_rest: bool = False
    driven: bool = True
    size: float = 1.0
    time_unit: float = 1.0
    seed: int = 0

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        from_rest = bool(random.random() < 0.4)
        return cls(
            generator=str(random.choice(GENERATORS)),
            space=str(random.choice(SPACES)),
            dim=int(2 ** random.uniform(1, 4.5)),
            contrast=float(10.0 ** random.choice([0, 2, 4, 8])),
            detuning=float(10 ** random.uniform(-8, 0)),
            periods=float(10 ** random.uniform(-1, 1)),
            steps=int(10 ** random.uniform(0.5, 2.7)),
            every=int(random.choice([1, 7, 1000])),
            from_rest=from_rest,
            driven=from_rest or bool(random.random() < 0.5),
            size=float(10.0 ** random.choice([-12, 0, 12])),
            time_unit=float(10.0 ** random.choice([-12, 0, 12])),
            seed=int(random.integers(2**31)),
        )

    def trials(self, comm: MPI.Intracomm) -> list[Trial]:
        names = [f"trajectory, {self.space}", "trajectory, relative"]
        mass, generator = self._matrices()
        rates, modes = scipy.linalg.eig(generator, mass)
        order = np.argsort(np.where(np.abs(rates) > 1e-6 / self.time_unit, np.abs(rates), np.inf))
        frequency, random = abs(rates[order[0]]), np.random.default_rng(self.seed)
        slowest = np.stack([modes[:, order].real, modes[:, order].imag], axis=2).reshape(len(mass), -1)
        step = 2 * np.pi * self.periods / (frequency * self.steps) / (8 if self.generator == "growing" else 1)
        initial = (
            self.size
            * (not self.from_rest)
            * slowest
            @ (random.normal(size=2 * len(mass)) * 0.5 ** np.arange(2 * len(mass)))
        )
        load = self.size * self.driven * frequency * mass[random.integers(NODES)]

        def signal(time: float) -> float:
            return np.sin(frequency * (1 + self.detuning) * time)

        forces = np.outer([signal(step * (n + 0.5)) for n in range(self.steps)], load.astype(np.longdouble))
        exact = _midpoint(mass, generator, initial, step, forces)
        try:
            evolution = self._evolution(comm, mass, generator, exact.astype(float), slowest)
            forcing = {"load": own_rows(comm, load), "signal": signal} if self.driven else {}
            found = evolution.evolve(own_rows(comm, initial), step, self.steps, every=self.every, **forcing)
            bounds, relative = found.bounds, found.error_bound
        except ValueError:
            return [Trial(name) for name in names]
        exact = exact[:, np.rint(found.times / step).astype(int)]
        states = np.vstack(comm.allgather(found.array.real))
        errors, sizes = (np.sqrt(np.sum(v * (mass @ v), axis=0)).astype(float) for v in (exact - states, exact))
        # The time at which the bound is sharpest is the one at which it would fail. The start is known exactly.
        time = 1 + int(np.argmax(errors[1:] / bounds[1:]))
        return [
            Trial(names[0], float(bounds[time]), float(errors[time]), 1e-17 * float(sizes.max())),
            Trial(names[1], relative, float(errors.max() / np.sqrt(np.mean(sizes**2))), 1e-17),
        ]

    def _matrices(self) -> tuple[NDArray, NDArray]:
        cells = NODES + 1
        slopes = cells * (np.eye(cells, NODES) - np.eye(cells, NODES, -1))
        stiffness = np.where(np.abs(np.arange(cells) - 0.4 * cells) < 2, self.contrast, 1.0)
        mass = (4 * np.eye(NODES) + np.eye(NODES, k=1) + np.eye(NODES, k=-1)) / (6 * cells)
        if self.generator.endswith("wave"):
            damping = (self.generator == "damped wave") * mass
            generator = np.block([[-damping, -slopes.T / cells], [slopes / cells, np.zeros((cells, cells))]])
            return scipy.linalg.block_diag(mass, np.diag(1 / (cells * stiffness))), generator / self.time_unit
        generator = -slopes.T @ (stiffness[:, None] * slopes) / cells
        if self.generator == "convection":
            generator += 10 * (np.eye(NODES, k=-1) - np.eye(NODES, k=1))
        return mass, (generator + 25 * (self.generator == "growing") * mass) / self.time_unit

    def _evolution(
        self, comm: MPI.Intracomm, mass: NDArray, generator: NDArray, states: NDArray, modes: NDArray
    ) -> Any:
        loose = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-3} if self.space == "loose solver" else None
        system = sr.dynamics.Evolution(distributed(comm, mass), distributed(comm, generator), solver_parameters=loose)
        if self.space == "modes":
            return system.reduce(own_rows(comm, modes[:, : self.dim]))
        if self.space not in ("POD", "bordered"):
            return system
        functions = own_rows(comm, np.linalg.svd(states, full_matrices=False)[0][:, : self.dim])
        if self.space == "POD":
            return system.reduce(functions)
        hats = np.maximum(1 - np.abs(np.subtract.outer(np.arange(len(mass)), np.arange(1, len(mass), 2))) / 2, 0)
        return system.reduce(sr.BorderedSpace(system.problem, scipy.sparse.csr_array(hats), functions))


def _midpoint(mass: NDArray, generator: NDArray, initial: NDArray, step: float, forces: NDArray) -> NDArray:
    """Every state, in extended precision. Each solve is refined from a factorization in double."""
    generator = generator.astype(np.longdouble)
    implicit, states = mass - step / 2 * generator, [initial.astype(np.longdouble)]
    scales = 1 / np.sqrt(np.diag(mass))
    inverse = scales[:, None] * np.linalg.inv(scales[:, None] * implicit.astype(float) * scales) * scales
    for force in forces:
        right, change = step * (generator @ states[-1] + force), 0 * states[-1]
        for _ in range(4):
            change = change + inverse @ (right - implicit @ change)
        states.append(states[-1] + change)
    return np.array(states).T
