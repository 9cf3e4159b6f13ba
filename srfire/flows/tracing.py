"""Follow many points through a steady velocity field at once."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import numpy as np
import scipy
import ufl
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from ..fem.forms import Expression
from ..fem.meshes.box import bounding_box
from ..fem.sampling import Sampler
from ..linalg.parallel import anywhere, shared_failure
from ..support.arguments import real_in

Velocity = Callable[[NDArray], NDArray]  # from points to vectors, both indexed [point, axis]
GivenVelocity: TypeAlias = Expression | Sequence[float] | NDArray | Velocity
LEAST_TOLERANCE = 1e-13
_LONGEST_STEP = 0.125  # of the bounding box: a longer one could pass over a feature unseen
_CHECKS = np.array([0.15, 0.5])  # of a step; one place alone is blind to a kink at some others
_PATIENCE, _LEAST_PROGRESS = 400, 1e-4  # so many tries must cover this share of a path's horizon


def read_velocity(velocity: GivenVelocity, mesh: fd.MeshGeometry) -> Velocity:
    """From a Function, a UFL expression, a constant vector, or a NumPy function of points. It is collective."""
    dimension = mesh.geometric_dimension
    if isinstance(velocity, list | tuple | np.ndarray):
        velocity = ufl.as_vector(list(velocity))
    if isinstance(velocity, ufl.classes.Expr):
        if velocity.ufl_shape != (dimension,):
            raise ValueError(f"the velocity must have shape ({dimension},), got {velocity.ufl_shape}")
        return Sampler(velocity, mesh, "the velocity")
    if not callable(velocity):
        raise TypeError(f"the velocity must be a UFL expression or a function of points, got {type(velocity).__name__}")

    def checked(points: NDArray) -> NDArray:
        with shared_failure(mesh.comm):
            vectors = np.asarray(velocity(points.copy()), dtype=float) if len(points) else points
            if vectors.shape != points.shape:
                raise ValueError(f"the velocity of points of shape {points.shape} has shape {vectors.shape}")
            if not np.isfinite(vectors).all():
                raise ValueError("the velocity is not finite")
        return vectors

    return checked


@dataclass(frozen=True)
class Step:
    """An accepted step of the paths `members`, from the times `starts`."""

    members: NDArray
    starts: NDArray
    lengths: NDArray
    origins: NDArray
    slopes: NDArray  # [stage, member, axis]

    def at(self, picks: NDArray, fractions: NDArray) -> NDArray:
        """Positions within the step, of some places in `members`."""
        weights = scipy.integrate.RK45.P @ fractions ** np.arange(1, 5)[:, None]
        return self.origins[picks] + np.einsum("sp,spa->pa", weights * self.lengths[picks], self.slopes[:, picks])


class Paths:
    """Dormand-Prince steps up to a `horizon`, with an absolute error of about `tol` anywhere within each.

    The pair's own estimate assumes a smooth velocity, and is hundreds of times too small across a kink, as at a cell's
    edge or the mesh's boundary. So a step must also have a small defect: its interpolant must nearly solve the ODE.

    Every path has its own step length, unlike in `solve_ivp`. So a jump in the velocity slows only the paths that
    cross it, and no path depends on its batch or rank. Iterate to advance; clear `active` to stop some, or cut
    the `lengths` of their next steps.
    """

    def __init__(self, comm: MPI.Intracomm, velocity: Velocity, points: NDArray, horizon: float, tol: float) -> None:
        self._comm, self._velocity, self._horizon, self._tol = comm, velocity, horizon, tol
        self.positions, self.times = np.array(points, dtype=float), np.zeros(len(points))
        self.active, self.stuck = np.full(len(points), horizon > 0), np.zeros(len(points), dtype=bool)
        self.slopes = velocity(self.positions).copy()
        self.lengths = np.full(len(points), float(horizon))

    def __iter__(self) -> Iterator[Step]:
        while anywhere(self._comm, self.active.any()):
            times, places, reach = self.times.copy(), self.positions.copy(), np.zeros(len(self.times))
            for _ in range(_PATIENCE):
                yield self._try()
                if not anywhere(self._comm, self.active.any()):
                    return
                reach = np.maximum(reach, np.abs(self.positions - places).max(axis=1))
            # A path that runs into a jump from both sides trembles there, by some multiple of the tolerance.
            trembles = reach < min(1000 * self._tol, 1e-2)
            self.stuck |= self.active & (trembles | (self.times - times < _LEAST_PROGRESS * self._horizon))
            self.active &= ~self.stuck

    def _try(self) -> Step:
        members, tableau = np.flatnonzero(self.active), scipy.integrate.RK45
        origins, starts = self.positions[members], self.times[members]
        longest = _LONGEST_STEP / np.maximum(np.abs(self.slopes[members]).max(axis=1), 1e-300)
        lengths = np.minimum(np.minimum(self.lengths[members], longest), self._horizon - starts)
        slopes = np.zeros((7, *origins.shape))
        slopes[0] = self.slopes[members]
        for stage, weights in enumerate([*tableau.A[1:], tableau.B], start=1):
            ends = origins + lengths[:, None] * np.tensordot(weights[:stage], slopes[:stage], 1)
            slopes[stage] = self._velocity(ends)
        embedded = np.abs(np.tensordot(tableau.E, slopes, 1)).max(axis=1)
        errors = lengths * np.maximum(embedded, self._defects(origins, lengths, slopes)) / self._tol
        self.lengths[members] = lengths * np.clip(0.9 * np.maximum(errors, 1e-10) ** -0.2, 0.2, 4)
        good = errors <= 1
        moved = members[good]
        self.positions[moved], self.slopes[moved] = ends[good], slopes[-1, good]
        self.times[moved] += lengths[good]
        self.active[moved] = self.times[moved] < self._horizon * (1 - 1e-14)
        return Step(moved, starts[good], lengths[good], origins[good], slopes[:, good])

    def _defects(self, origins: NDArray, lengths: NDArray, slopes: NDArray) -> NDArray:
        """The largest |p' - velocity(p)| of each step's interpolant p, at the checks."""
        powers, interpolant = np.arange(1, 5), np.tensordot(scipy.integrate.RK45.P.T, slopes, 1)
        places = origins + lengths[:, None] * np.tensordot(_CHECKS[:, None] ** powers, interpolant, 1)
        tangents = np.tensordot(powers * _CHECKS[:, None] ** (powers - 1), interpolant, 1)
        velocities = self._velocity(np.concatenate(places)).reshape(places.shape)
        return np.abs(tangents - velocities).max(axis=(0, 2))


def flow_map(
    mesh: fd.MeshGeometry, velocity: GivenVelocity, points: ArrayLike, time: float, *, tol: float = 1e-7
) -> NDArray:
    """Where a steady flow takes some points: x(time), for dx/dt = velocity(x). All ranks must call.

    Args:
        mesh: the one on which the velocity lives. Points are not wrapped if it is periodic.
        velocity: a Function, a UFL expression, a constant vector, or a NumPy function from points to vectors, both
            indexed [point, axis].
        points: this rank's x(0), indexed [point, axis].
        time: a negative one gives the inverse map.
        tol: the error of one step, relative to the longest side of the mesh's bounding box, from 1e-13 to 1.

    Returns:
        The end points, indexed like `points`.

    Raises:
        ValueError: if a path makes no progress, as where the flow runs into a discontinuity. Also if the points or
            the velocity have the wrong shape or are not finite, or `tol` is out of its range.
        TypeError: if the velocity is of none of those kinds.
    """
    return carried(mesh, read_velocity(velocity, mesh), points, real_in("time", time, -math.inf), tol)


def carried(mesh: fd.MeshGeometry, velocity: Velocity, points: ArrayLike, time: float, tol: float) -> NDArray:
    """`flow_map`, for a velocity that has been read."""
    with shared_failure(mesh.comm):
        start = np.asarray(points, dtype=float)
        if start.shape[1:] != (mesh.geometric_dimension,) or not np.isfinite(start).all():
            raise ValueError(f"points must be finite, of shape (count, {mesh.geometric_dimension}); got {start.shape}")
    size, tol = bounding_box(mesh)[1].max(), real_in("tol", tol, LEAST_TOLERANCE, 1)
    paths = Paths(mesh.comm, lambda unit: velocity(unit * size) * (np.sign(time) / size), start / size, abs(time), tol)
    for _ in paths:
        pass
    if anywhere(mesh.comm, paths.stuck.any()):
        raise ValueError("a path makes no progress: the flow runs into a discontinuity, or the time is far too long")
    return paths.positions * size
