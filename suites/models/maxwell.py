"""Transverse electric waves in a conducting unit square: eps E' = curl H and H' = -rot E."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.dynamics import Trajectory

from ..harness.context import Context, Purpose
from .matrices import times

STEP, STEPS, EVERY = 0.02, 1000, 10
EVERY_TRAINING = 2  # sparser snapshots alias fast modes onto slow ones, and a POD then mixes the two
WIDTH, PLACES = 0.25, (0.2, 0.8)
SENSORS = [(0.21, 0.33), (0.77, 0.29), (0.31, 0.79), (0.69, 0.72)]
TRAINING, AUDIT, MODES = 8, 4, 96
CHOSEN = {
    "mesh": "2^(level + 1) squares a side, halved",
    "permittivity": "1, and 4 in (1/4, 3/4) x (1/4, 1/2)",
    "initial states": f"E = 0, and H a Gaussian of deviation {WIDTH} at a random place in {PLACES}^2, less "
    "its mean, which would never move",
    "steps": f"{STEPS} of {STEP}, with every {EVERY}th state kept, or one in {EVERY_TRAINING} for training",
    "difficulty": "the width and the end time were set by the errors of the low-order space and of POD-24 alone",
    "errors": "means over the audit trajectories, each relative and in the mean square over time",
    "Poynting, sensor trace": f"the flux through x = 1/2, and H at {SENSORS}",
    "p": "products of polynomials of degree up to 8, in each component",
    "c": f"the {MODES} slowest eigenmodes, in pairs",
}


class Cavity:
    """Second-order Nedelec elements for E, and linear ones in each cell for H."""

    def __init__(self, context: Context, level: int) -> None:
        self._context, self.steps = context, 20 if context.quick else STEPS
        self.mesh = mesh = fd.UnitSquareMesh(2 ** (level + 1), 2 ** (level + 1), comm=context.comm)
        self.space = fd.FunctionSpace(mesh, "N1curl", 2) * fd.FunctionSpace(mesh, "DG", 1)
        x, y = fd.SpatialCoordinate(mesh)
        inside = fd.And(abs(x - 0.5) < 0.25, abs(y - 0.375) < 0.125)
        permittivity = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(inside, 4, 1))
        (e, h), (f, g) = fd.TrialFunctions(self.space), fd.TestFunctions(self.space)
        self.system = sr.dynamics.Evolution(
            (permittivity * fd.inner(e, f) + h * g) * fd.dx,
            (h * fd.curl(f) - fd.curl(e) * g) * fd.dx,
            fd.DirichletBC(self.space.sub(0), 0, "on_boundary"),
            potentials=fd.FunctionSpace(mesh, "CG", 2),
        )
        self.problem = self.system.problem
        on_line = fd.conditional(abs(x("+") - 0.5) < 1e-9, 1, 0)
        self._flux = on_line * fd.avg(e)[1] * fd.avg(g) * fd.dS(degree=3)

    def bordered(self, family: str = "N1curl") -> sr.BorderedSpace:
        """Lowest-order edge elements. Those of the second kind add the gradients of the quadratic potentials."""
        coarse = fd.FunctionSpace(self.mesh, family, 1) * fd.FunctionSpace(self.mesh, "DG", 0)
        return sr.BorderedSpace(self.problem, coarse, guarantee="exact")

    @cached_property
    def eigenmodes(self) -> sr.dynamics.Eigenmodes:
        return sr.dynamics.Eigenmodes(self.system, 8 if self._context.quick else MODES, name="c")

    @cached_property
    def polynomials(self) -> sr.candidates.Functions:
        return sr.candidates.Functions(sr.candidates.Bubbles(8, 0).functions(self.problem), name="p")

    def pulses(self, count: int, purpose: Purpose, *labels: int) -> NDArray:
        centre = fd.Constant((0.0, 0.0))
        offset = fd.SpatialCoordinate(self.mesh) - centre
        pulse, state = fd.exp(-fd.inner(offset, offset) / (2 * WIDTH**2)), fd.Function(self.space)

        def at(place: NDArray) -> fd.Function:
            centre.assign(place)
            state.sub(1).interpolate(pulse)
            state.sub(1).assign(state.sub(1) - fd.assemble(state.sub(1) * fd.dx))
            return state

        return self.system.read_states(map(at, self._context.random(purpose, *labels).uniform(*PLACES, (count, 2))))

    def evolve(self, evolution: Any, states: NDArray) -> list[Trajectory]:
        return evolution.evolve_many(states, STEP, self.steps, every=EVERY)

    def snapshots(self, purpose: Purpose, *labels: int) -> NDArray:
        trajectories = self.system.evolve_many(
            self.pulses(TRAINING, purpose, *labels), STEP, self.steps, every=EVERY_TRAINING
        )
        return self.system.read_states(trajectories)

    def errors(self, found: list[Trajectory], references: list[Trajectory]) -> dict[str, float]:
        def outputs(trajectory: Trajectory) -> list[NDArray]:
            comm, states = self.problem.comm, trajectory.array
            poynting = comm.allreduce(np.einsum("ij,ij->j", states, times(self._poynting, states)))
            return [poynting, comm.allreduce(states.T @ self._sensors), trajectory.energies]

        rows: list[list] = [
            [ours.error(theirs)]
            + [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(outputs(ours), outputs(theirs), strict=True)]
            for ours, theirs in zip(found, references, strict=True)
        ]
        names = "trajectory", "Poynting", "sensor trace", "energy history"
        return dict(zip(names, map(float, np.mean(rows, axis=0)), strict=True))

    @cached_property
    def _poynting(self) -> Any:
        return fd.assemble(self._flux, mat_type="aij").petscmat

    @cached_property
    def _sensors(self) -> Any:
        return sr.point_loads(self.space, SENSORS, (0, 0, 1))
