"""A blob on the periodic unit square, stirred by two vortices in turn while it diffuses."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

import srfire as sr

from .reference import positions, values_of, with_values

CENTRES, TIGHTNESS, BLINK = ((0.35, 0.5), (0.65, 0.5)), 1.0, 0.2
BLOB, BLOB_WIDTH = (0.43, 0.64), 0.05


def blobs(points: NDArray, centres: ArrayLike, width: float) -> NDArray:
    """Periodic Gaussians, a column for each centre."""
    chords = np.sin(np.pi * (points[:, None] - np.asarray(centres))) / np.pi
    return np.exp(-(chords**2).sum(axis=2) / (2 * width**2))


def _swirl(maths: Any, x: Any, y: Any, centre: Any, strength: Any) -> list[Any]:
    """The curl of exp(TIGHTNESS (cos a + cos b - 2)), in NumPy or in UFL."""
    a, b = 2 * np.pi * (x - centre[0]), 2 * np.pi * (y - centre[1])
    height = strength * maths.exp(TIGHTNESS * (maths.cos(a) + maths.cos(b) - 2))
    return [-height * maths.sin(b), height * maths.sin(a)]


@dataclass(frozen=True)
class Vortex:
    """`cells` a side, and `steps` up to the time `horizon`."""

    comm: MPI.Intracomm
    cells: int = 10
    steps: int = 8
    horizon: float = 0.8
    diffusion: float = 1e-3
    strength: float = 2.0
    degree: int = 1

    @property
    def step(self) -> float:
        return self.horizon / self.steps

    @property
    def turns(self) -> list[int]:
        """Which vortex is on in each step."""
        return [int((step + 0.5) * self.step / BLINK) % 2 for step in range(self.steps)]

    @cached_property
    def space(self) -> Any:
        return fd.FunctionSpace(fd.PeriodicUnitSquareMesh(self.cells, self.cells, comm=self.comm), "CG", self.degree)

    @cached_property
    def nodes(self) -> NDArray:
        return positions(self.space)

    @cached_property
    def initial(self) -> fd.Function:
        return with_values(self.space, blobs(self.nodes, [BLOB], BLOB_WIDTH)[:, 0])

    @cached_property
    def velocities(self) -> list[Any]:
        """As NumPy functions, for each step."""
        both = [partial(self._velocity, centre) for centre in CENTRES]
        return [both[turn] for turn in self.turns]

    def _velocity(self, centre: tuple[float, float], points: NDArray) -> NDArray:
        return np.column_stack(_swirl(np, points[:, 0], points[:, 1], centre, self.strength))

    @cached_property
    def mass(self) -> Any:
        return fd.TrialFunction(self.space) * fd.TestFunction(self.space) * fd.dx

    @cached_property
    def stiffness(self) -> Any:
        return fd.dot(fd.grad(fd.TrialFunction(self.space)), fd.grad(fd.TestFunction(self.space))) * fd.dx

    @cached_property
    def generators(self) -> list[Any]:
        (x, y), (v, u) = fd.SpatialCoordinate(self.space.mesh()), self.mass.arguments()
        winds = [fd.as_vector(_swirl(fd, x, y, fd.Constant(centre), fd.Constant(self.strength))) for centre in CENTRES]
        both = [
            -fd.Constant(self.diffusion) * self.stiffness - fd.dot(b, fd.grad(u)) * v * fd.dx(degree=4) for b in winds
        ]
        return [both[turn] for turn in self.turns]

    @cached_property
    def problem(self) -> sr.dynamics.SpaceTime:
        return sr.dynamics.SpaceTime(self.mass, self.generators, self.step, self.steps, theta=0.5, mat_type="aij")

    def fourier(self, least: int, most: int) -> NDArray:
        """The real modes with |j| + |k| from `least` on, and |j| and |k| up to `most`."""
        pairs = [
            k for k in itertools.product(range(-most, most + 1), repeat=2) if k > (0, 0) and sum(map(abs, k)) >= least
        ]
        phases = 2 * np.pi * self.nodes @ np.transpose(pairs)
        return np.hstack([np.cos(phases), np.sin(phases)])

    def midpoint_states(self) -> list[fd.Function]:
        """The same scheme as `problem`, step by step, by Firedrake alone."""
        states, half = [self.initial], fd.Constant(self.step / 2)
        for generator in self.generators:
            states.append(fd.Function(self.space))
            load = fd.assemble(fd.action(self.mass + half * generator, states[-2]))
            fd.LinearSolver(fd.assemble(self.mass - half * generator)).solve(states[-1], load)
        return states[1:]

    def characteristic_states(self) -> list[fd.Function]:
        """Characteristic Galerkin: the last state at the quadrature points' feet, then implicit diffusion."""
        mesh, rule = self.space.mesh(), 2 * self.degree + 2
        carried = fd.Function(fd.FunctionSpace(mesh, "Quadrature", rule))
        points, states = positions(carried.function_space()), [self.initial]
        feet = {flow: sr.flows.flow_map(mesh, flow, points, -self.step) for flow in dict.fromkeys(self.velocities)}
        at_feet = {flow: _sampler(self.space, places) for flow, places in feet.items()}
        solver = fd.LinearSolver(fd.assemble(self.mass + fd.Constant(self.step * self.diffusion) * self.stiffness))
        load = carried * fd.TestFunction(self.space) * fd.dx(degree=rule)
        for velocity in self.velocities:
            carried.dat.data_wo[:] = at_feet[velocity](states[-1])
            states.append(fd.Function(self.space))
            solver.solve(states[-1], fd.assemble(load))
        return states[1:]

    def errors(self, exact: list[fd.Function], found: list[fd.Function]) -> list[float]:
        """Relative to states on this mesh: in L2 over all steps and at the last, and in the H1 seminorm over all."""
        rule = 2 * self.degree
        weights = values_of(
            fd.assemble(fd.TestFunction(fd.FunctionSpace(self.space.mesh(), "Quadrature", rule)) * fd.dx(degree=rule))
        )
        points = positions(fd.FunctionSpace(self.space.mesh(), "Quadrature", rule))
        truth, ours = _with_gradients(exact, points), _with_gradients(found, points)
        defects, sizes = (self.comm.allreduce(np.einsum("p,spc->sc", weights, v**2)) for v in (truth - ours, truth))
        return [
            float(np.sqrt(defects[part].sum() / sizes[part].sum()))
            for part in (np.s_[:, 0], np.s_[-1, 0], np.s_[:, 1:])
        ]


def _with_gradients(states: list[fd.Function], points: NDArray) -> NDArray:
    """Each state's value and two slopes, indexed [state, point, component]."""
    mesh, degree = states[0].function_space().mesh(), states[0].ufl_element().degree()
    sample = _sampler(fd.FunctionSpace(mesh, "DG", degree), points)
    triple = fd.Function(fd.VectorFunctionSpace(mesh, "DG", degree, dim=3))
    return np.array([sample(triple.interpolate(fd.as_vector([state, *fd.grad(state)]))) for state in states])


def _sampler(space: Any, points: NDArray) -> Callable[[fd.Function], NDArray]:
    """What evaluates a Function on a scalar space's nodes at this rank's points, which wrap around the unit square.

    `fd.PointEvaluator` builds a mesh of the points, and that would slow the timed baseline.
    """
    comm, parts = space.comm, space.comm.allgather(points % 1)
    cells, places, distances = space.mesh().locate_cells_ref_coords_and_dists(np.concatenate(parts))
    by_rank = np.array(comm.allgather(np.where(cells >= 0, distances, np.inf)))
    assert np.isfinite(by_rank.min(axis=0)).all(), "a point lies in no cell"
    is_here = by_rank.argmin(axis=0) == comm.rank
    shapes = space.finat_element.fiat_equivalent.tabulate(0, places[is_here])[0, 0]
    nodes, start = space.cell_node_map().values_with_halo[cells[is_here]], sum(map(len, parts[: comm.rank]))

    def sample(function: fd.Function) -> NDArray:
        values = np.zeros((len(cells), *function.ufl_shape))
        values[is_here] = np.einsum("np,pn...->p...", shapes, function.dat.data_ro_with_halos[nodes])
        return comm.allreduce(values)[start : start + len(points)]

    return sample
