"""A linear system M u' = J u + f, and its Galerkin projection on a space."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from ..fem.conditions import Conditions
from ..fem.forms import Options
from ..fem.unknowns import Field, Loads, dense, is_single
from ..fem.watch import FormWatch
from ..geometry.base import Measure
from ..linalg.blocks import Block, Matrix, combine, inner
from ..linalg.dense import EPSILON, ratio
from ..linalg.operators import multiply
from ..linalg.parallel import anywhere
from ..reduced.space import Space, span_columns
from ..reduced.sparse_space import SparseSpace
from ..refinement.bordered import BorderedSpace
from ..schur.incumbent import Incumbent
from ..support.arguments import real_in, whole_at_least
from ..systems.solver_choice import SolverOptions
from .charges import Charges, Potentials
from .growth import Growth, prove_growth
from .midpoint import Schedule, SparsePart, bordered_steps, dense_steps
from .operators import Bilinear, mass_problem, read_generator, skew_defect
from .residuals import Factor, Operators
from .runs import DenseRun, Run, SparseRun
from .trajectory import Trajectory

Signal = Callable[[float], ArrayLike] | None  # from a time to the loads' amplitudes; None stands for ones
States: TypeAlias = Trajectory | Field | Iterable[Trajectory | Field]
_DEFAULT_TOL = 1e-2


class _Evolving(ABC):
    system: "Evolution"
    tol: float

    def evolve(
        self, initial: Field, step: float, steps: int, *, load: Loads = (), signal: Signal = None, every: int = 1
    ) -> Trajectory:
        """Take `steps` steps of the implicit midpoint rule from time 0, and keep `every` such state and the last.

        The forcing is `load` times `signal(t)`, which is 1 by default. Several loads take one amplitude each.
        """
        found = self.evolve_many(initial, step, steps, load=load, signal=signal, every=every)
        if len(found) != 1:
            raise ValueError(f"evolve takes one initial state, got {len(found)}: use evolve_many")
        return found[0]

    @PETSc.Log.EventDecorator("srfire.evolve")
    def evolve_many(
        self, initial: States, step: float, steps: int, *, load: Loads = (), signal: Signal = None, every: int = 1
    ) -> list[Trajectory]:
        """Several initial states at once, under the same forcing."""
        problem = self.system.problem
        step, steps = real_in("step", step, 0, open_below=True), whole_at_least("steps", steps, 0)
        kept = np.unique(np.append(np.arange(0, steps, whole_at_least("every", every, 1)), steps))
        states = self.system.read_states(initial, "initial state")
        loads = np.array(dense(problem.unknowns.loads(load)), order="F")
        self.system.require_unchanged()
        loads[problem.constraints.rows] = 0
        schedule = Schedule(step, _amplitudes(signal, step * (np.arange(steps) + 0.5), loads), kept)
        if states.shape[1] == 0:
            return []
        with np.errstate(over="ignore", invalid="ignore"):
            run = self._run(states, loads, schedule)
        first, last = (np.hstack([run.states(i, part) for i in range(states.shape[1])]) for part in np.s_[:1, -1:])
        if anywhere(problem.comm, not np.isfinite(last).all()):
            raise ValueError("the solution grows past the range of floating-point numbers")
        missed = problem.geometry.norms(states - first)

        def bound(number: int) -> tuple[NDArray, NDArray]:
            growth = self.system._growth(step * max(steps, 1))
            return run.bounds(number, float(missed[number]), self.system._operators, growth)

        is_reference = self is self.system and not self.system.options.parameters
        trajectory = partial(Trajectory, problem, tol=self.tol, is_reference=is_reference)
        return [
            trajectory(step * kept, states=partial(run.states, i), initial_error=float(error), bound=partial(bound, i))
            for i, error in enumerate(ratio(missed, problem.geometry.norms(states)))
        ]

    @abstractmethod
    def _run(self, states: Block, loads: Block, schedule: Schedule) -> Run: ...


class Evolution(_Evolving):
    """M u' = J u + f, for a symmetric positive definite `mass` and any `generator`: two forms, or two matrices.

    `problem` is that of the mass, so its spaces are judged in the energy norm. `potentials` declares a Gauss law, and
    is a Lagrange space whose gradients lie in the H(curl) field, or a sparse matrix of them. `solver_parameters` are
    for the time steps. With any, a trajectory of its own is covered only if it is proven within `tol`.
    """

    tol = _DEFAULT_TOL

    def __init__(
        self,
        mass: Bilinear,
        generator: Bilinear,
        bcs: Conditions = None,
        *,
        potentials: Potentials | None = None,
        solver_parameters: Options | None = None,
        options_prefix: str | None = None,
    ) -> None:
        self.system, self.problem = self, mass_problem(mass, bcs)
        prefix = "srfire_step_" if options_prefix is None else options_prefix
        self.options = SolverOptions.read(solver_parameters, prefix)
        self.mass, self.generator = self.problem.operator.assembled(), read_generator(self.problem, generator)
        self._watch = FormWatch([generator], []) if isinstance(generator, ufl.Form) else None
        self.charges = None if potentials is None else Charges(self.problem, self.generator, potentials)
        self._growths: dict[float, Growth] = {}

    @property
    def skew_defect(self) -> float:
        """|J + J*| / |J|. If it is zero, the energy is conserved."""
        return skew_defect([self.generator])

    def reduce(self, space: Space | BorderedSpace | Iterable[Field]) -> "ReducedEvolution":
        return ReducedEvolution(self, space)

    def loads(self, states: States) -> Block:
        """M u for each state: the loads whose solutions they are, for `refine`, `assess` and `safe_transfer`."""
        return self.problem.geometry.dual(self.read_states(states))

    def read_states(self, states: States, noun: str = "state") -> Block:
        """Functions or trajectories as columns, with their Dirichlet values set to zero."""

        def columns(items: Iterable[Trajectory | Field]) -> Iterator[Field]:
            for item in items:
                if isinstance(item, fd.Function) and item.function_space() != self.problem.function_space:
                    raise ValueError(f"each {noun} must be in the Evolution's function space: interpolate it first")
                if isinstance(item, Trajectory) and item.problem is not self.problem:
                    raise ValueError("a trajectory belongs to another Evolution")
                yield from item.array.T if isinstance(item, Trajectory) else [item]

        if isinstance(states, Trajectory | fd.Function):
            states = columns([states])
        elif not is_single(states) and getattr(states, "ndim", 0) != 2:
            states = columns(states)
        block = self.problem.unknowns.functions(states, noun)
        self.problem.geometry.admit(block)
        return block

    def gauss_defect(self, trajectory: Trajectory, potentials: Potentials | None = None) -> float:
        """The largest change in the gradient part of a trajectory without sources, relative to its largest state.

        Other `potentials` test the Gauss law of a coarse space.
        """
        charges = self.charges if potentials is None else Charges(self.problem, self.generator, potentials)
        if charges is None:
            raise ValueError("a Gauss defect needs potentials, and this Evolution was given none")
        states = self.read_states(trajectory)
        changes = self.problem.geometry.norms(charges.part(states - states[:, :1]))
        return float(ratio(changes.max(), np.sqrt(2 * trajectory.energies.max())))

    def require_unchanged(self) -> None:
        self.problem.require_unchanged()
        if self._watch:
            self._watch.require_unchanged()

    @cached_property
    def _operators(self) -> Operators:
        return Operators(self.problem.geometry, self.mass, self.generator)

    def _growth(self, duration: float) -> Growth:
        """Runs of about the same length share a proof."""
        horizon = 2.0 ** math.ceil(math.log2(duration))
        if horizon not in self._growths:
            self._growths[horizon] = prove_growth(self._operators, horizon)
        return self._growths[horizon]

    def _run(self, states: Block, loads: Block, schedule: Schedule) -> Run:
        none = states[:, :0]
        sparse = SparsePart(self.mass, self.generator, from_dense=none, to_dense=none, options=self.options)
        march = partial(bordered_steps, sparse, np.zeros((0, 0)), (loads, loads[:0]))
        return SparseRun(march, states, loads, schedule, expand=np.asarray)


class ReducedEvolution(_Evolving):
    """The Galerkin projection of an `Evolution`. It is skew if that is, and then conserves the energy too.

    A dense space is first made orthogonal to the gradients, and their part of the solution is carried exactly, so it
    `keeps_gauss_law`. A bordered space keeps the law for those gradients that its coarse space holds.
    """

    def __init__(self, system: Evolution, space: Space | BorderedSpace | Iterable[Field]) -> None:
        system.require_unchanged()
        problem, self.system, self.tol = system.problem, system, getattr(space, "tol", _DEFAULT_TOL)
        self._coarse: SparseSpace | None = None
        self._factors: dict[Measure, Factor] = {}
        if isinstance(space, BorderedSpace):
            if space.problem is not problem:
                raise ValueError("a bordered space must be built on this Evolution's problem")
            self._coarse, basis = space.coarse, space.border.basis
        else:
            basis = _basis_without_charges(system, space)
        self._basis, self.dim = basis, basis.shape[1] + (self._coarse.dim if self._coarse else 0)
        images = multiply(system.generator, basis)
        self._generator, self._sparse = inner(problem.comm, basis, images), None
        if coarse := self._coarse:
            backward = multiply(system.generator, basis.conj(), transpose=True).conj()
            from_dense, to_dense = coarse.test(images), coarse.test(backward)
            restricted = coarse.restrict(system.generator)
            self._sparse = SparsePart(coarse.gram, restricted, from_dense, to_dense, system.options)

    @cached_property
    def keeps_gauss_law(self) -> bool:
        charges = self.system.charges
        return charges is not None and (self._coarse is None or charges.lie_in(self._coarse))

    @property
    def skew_defect(self) -> float:
        """Of the reduced generator, as it was computed."""
        if (sparse := self._sparse) is None:
            return skew_defect([self._generator])
        return skew_defect([self._generator, sparse.generator], (sparse.from_dense, sparse.to_dense))

    def _run(self, states: Block, loads: Block, schedule: Schedule) -> Run:
        problem, basis, coarse, charges = self.system.problem, self._basis, self._coarse, self.system.charges
        weighted = problem.geometry.dual(states)
        start, forces = inner(problem.comm, basis, weighted), inner(problem.comm, basis, loads)
        if coarse and self._sparse:
            sparse_start = coarse.solve(coarse.test(weighted))

            def expand(coordinates: NDArray) -> Block:
                sparse, border = np.split(coordinates, [len(sparse_start)])
                return coarse.expand(sparse) + combine(basis, border)

            march = partial(bordered_steps, self._sparse, self._generator, (coarse.test(loads), forces))
            return SparseRun(march, np.vstack([sparse_start, start]), loads, schedule, expand)
        gradients = (charges.part(states), charges.expand(charges.solve(charges.test(loads)))) if charges else None
        march = partial(dense_steps, self._generator, forces)
        return DenseRun(march, start, loads, schedule, basis=basis, factor=self._factor, gradients=gradients)

    def _factor(self, metric: Measure) -> Factor:
        if metric not in self._factors:
            operators, basis = self.system._operators, self._basis
            self._factors[metric] = Factor.of(operators, metric, operators.terms(basis, basis, basis[:, :0]))
        return self._factors[metric]


def _basis_without_charges(system: Evolution, space: Space | Iterable[Field]) -> Block:
    problem, charges = system.problem, system.charges
    if isinstance(space, Space) and space.problem is problem:
        # Its basis is orthonormal, and stays so if all that goes is rounding, as for a POD of states without charge.
        basis = span_columns(problem, space)
        if charges is None or np.all(charges.remove(basis, charges.dual(basis)) < EPSILON):
            return basis
    return Incumbent.spanning(charges or problem.geometry, span_columns(problem, space)).basis


def _amplitudes(signal: Signal, times: NDArray, loads: Block) -> Matrix:
    count = loads.shape[1]
    if signal is None:
        return np.ones((len(times), count))
    if not callable(signal) or count == 0:
        raise TypeError("signal must be a function of time, and needs a load")
    values = [np.atleast_1d(signal(float(time))) for time in times]
    if any(value.shape != (count,) or not np.can_cast(value.dtype, loads.dtype, "same_kind") for value in values):
        raise ValueError(f"signal must give a number of the problem's type for each of the {count} loads")
    if not np.isfinite(values).all():
        raise ValueError("the signal is not finite")
    return np.reshape(values, (len(times), count))
