"""Public evolutions whose Constants vary, and the truth for them by Firedrake's own time stepping."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import div, dx, grad, inner
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from ..harness.context import require
from .affine import disc_in_a_block
from .varying import Comparison, Queries, Varying, one_by_one


@dataclass(frozen=True, kw_only=True)
class Unsteady(Varying):
    """The arguments of a `ParametricEvolution`. A free pressure is the second field, and its unknowns sum to zero."""

    mass: Any
    step: float
    steps: int
    theta: float = 1.0
    time: fd.Constant | None = None
    initial: Any = None
    has_free_pressure: bool = False

    def problem(self, **options: Any) -> sr.ParametricEvolution:  # type: ignore[override]
        names = ("parameters", "step", "steps", "theta", "time", "initial", "outputs", "norm", "deformation")
        given = {name: getattr(self, name) for name in names}
        if self.has_free_pressure:
            constants = fd.VectorSpaceBasis(constant=True, comm=self.space.comm)
            given["nullspace"] = fd.MixedVectorSpaceBasis(self.space, [self.space.sub(0), constants])
        return sr.ParametricEvolution(self.mass, self.a, self.L, self.bc, **given | options)


class Stepper:
    """Firedrake's time stepping, with one solver for all queries and one factorization for each."""

    def __init__(self, forms: Unsteady) -> None:
        self._forms, self._time = forms, fd.Constant(0.0) if forms.time is None else forms.time
        self._last, self._next = fd.Function(forms.space), fd.Function(forms.space)
        # The load has a time of its own, before that of the Dirichlet data.
        self._load_time, theta, rate = fd.Constant(0.0), fd.Constant(forms.theta), fd.Constant(1 / forms.step)
        right = rate * fd.action(forms.mass, self._last)
        if forms.theta != 1:
            right -= (1 - theta) * fd.action(forms.a, self._last)
        if forms.L != 0:
            right += fd.replace(forms.L, {self._time: self._load_time})
        left = rate * forms.mass + theta * forms.a
        # The same equations, once a free pressure is pinned in a corner and shifted afterwards.
        bcs: Any = forms.bc
        if forms.has_free_pressure:
            bcs = [*bcs, fd.DirichletBC(forms.space.sub(1), 0, ((1, 3),))]
        self._solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(left, right, self._next, bcs, constant_jacobian=True)
        )

    def states(self, values: Queries) -> Iterator[fd.Function]:
        """Each is overwritten by the next. Meanwhile the mesh is moved, and the time's Constant has the state's."""
        forms = self._forms
        with forms.at(values):
            self._time.assign(0.0)
            self._last.interpolate(forms.initial) if forms.initial is not None else self._last.zero()
            self._solver.invalidate_jacobian()
            yield self._last
            for number in range(forms.steps):
                self._load_time.assign(forms.step * (number + forms.theta))
                self._time.assign(forms.step * (number + 1))
                self._next.zero()
                self._solver.solve()
                if forms.has_free_pressure:
                    with self._next.sub(1).dat.vec as pressure:
                        pressure.shift(-pressure.sum() / pressure.size)
                yield self._last.assign(self._next)

    def run(self, values: Queries) -> None:
        """One query, as it is timed."""
        for _ in self.states(values):
            pass

    def misses(self, values: Queries, answer: Any) -> tuple[NDArray, NDArray, NDArray]:
        """At each time, the norms of an answer's error and of the full state, and its outputs' absolute errors."""
        forms, found = self._forms, []
        metric = None if forms.norm is None else forms.norm_matrix
        for number, state in enumerate(self.states(values)):
            metric = metric or fd.assemble(forms.mass, mat_type="aij").petscmat
            outputs = [fd.assemble(fd.action(output, state)) for output in forms.outputs.values()]
            with state.dat.vec_ro as exact, answer.u[number].dat.vec_ro as reduced:
                norms = [np.sqrt(abs(vector.dot(metric @ vector))) for vector in (exact - reduced, exact)]
            found.append(
                [*norms, *np.abs([answer.outputs[name][number] for name in forms.outputs] - np.array(outputs))]
            )
        table = np.array(found)
        return table[:, 0], table[:, 1], table[:, 2:]


def compare_runs(forms: Unsteady, model: sr.ParametricEvolutionModel, queries: Queries, title: str) -> Comparison:
    """With an entry for each query and each step. A false bound fails the run."""
    stepper, entries = Stepper(forms), []
    for values in one_by_one(queries):
        answer = model.solve(values)
        distances, norms, misses = stepper.misses(values, answer)
        errors = distances / np.sqrt(np.mean(norms**2))
        bounds = np.reshape([answer.output_bounds[name] for name in forms.outputs], misses.shape[::-1]).T
        require(np.all(answer.bounds >= distances), f"{title} at {values}: {answer.bounds} bound {distances}")
        require(np.all(answer.errors >= errors), f"{title} at {values}: {answer.errors} bound {errors}")
        require(np.all(bounds >= misses), f"{title} at {values}: {bounds} bound the outputs' {misses}")
        entries.append((answer.errors[1:], errors[1:], bounds[1:], misses[1:]))
    return Comparison(*map(np.concatenate, zip(*entries, strict=True)))


def heated_block(cells: int, comm: MPI.Intracomm, variant: int) -> Unsteady:
    """RBniCS 06. From variant 2 on it starts warm, and in variant 3 the top is heated for a while."""
    steady, time = disc_in_a_block(cells, comm), fd.Constant(0.0)
    space, flux = steady.space, steady.parameters["flux"].constant
    u, v, y = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())[1]
    top = fd.conditional(time < 1, time * (1 - time), 0) if variant == 3 else 0
    return Unsteady(
        steady.a,
        steady.L,
        fd.DirichletBC(space, top, 4),
        steady.parameters,
        {"heat": v * dx},
        mass=u * v * dx,
        step=0.05,
        steps=60,
        time=time,
        initial=-flux * (1 - y) if variant > 1 else None,
    )


def stretched_cavity(cells: int, comm: MPI.Intracomm) -> Unsteady:
    """RBniCS 18: Stokes flow under a lid that starts at once. The pressure's constant is a nullspace, not pinned."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), (x, y) = fd.TrialFunctions(space), fd.TestFunctions(space), fd.SpatialCoordinate(mesh)
    width, velocity = fd.Constant(1.0), space.sub(0)
    bcs = [
        fd.DirichletBC(velocity, fd.Constant((1.0, 0.0)), 4),
        fd.DirichletBC(velocity, 0, (1, 2, 3)),
    ]
    return Unsteady(
        (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx,
        0,
        bcs,
        {"width": sr.Range(width, 0.5, 2.5)},
        {"swirl": (y - 0.5) * v[0] * dx},
        norm=(inner(grad(u), grad(v)) + p * q) * dx,
        deformation=fd.as_vector([width * x, y]),
        mass=inner(u, v) * dx,
        step=0.01,
        steps=15,
        has_free_pressure=True,
    )
