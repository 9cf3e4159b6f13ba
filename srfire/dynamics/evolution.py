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
from ..fem.unknowns import Field, Loads, dense, is_single
from ..fem.watch import FormWatch
from ..geometry.base import Measure
from ..linalg.blocks import Block, Matrix, combine, inner
from ..linalg.dense import EPSILON, ratio
from ..linalg.operators import multiply
from ..linalg.parallel import anywhere
from ..linalg.solvers import Options
from ..reduced.space import Space, span_columns
from ..reduced.sparse_space import SparseBasis, SparseSpace
from ..refinement.bordered import BorderedSpace
from ..schur.incumbent import Incumbent
from ..support.arguments import real_in, whole_at_least
from ..systems.building import Bilinear
from ..systems.options import SolverOptions
from .charges import Charges
from .growth import Growth, prove_growth
from .midpoint import Schedule, SparsePart, bordered_steps, dense_steps
from .operators import mass_problem, read_generator, skew_defect
from .residuals import Factor, Operators
from .runs import DenseRun, Run, SparseRun
from .trajectory import Trajectory

Signal = Callable[[float], ArrayLike] | None  # from a time to the loads' amplitudes; None stands for ones
States: TypeAlias = Trajectory | Field | Iterable[Trajectory | Field]
_DEFAULT_TOL = 1e-2


class _Evolving(ABC):
    """What a full and a reduced evolution share. `system` is the full one."""

    system: "Evolution"
    tol: float

    def evolve(
        self, initial: Field, step: float, steps: int, *, load: Loads = (), signal: Signal = None, every: int = 1
    ) -> Trajectory:
        """Step from time 0 by the implicit midpoint rule, M (u_n+1 - u_n) / dt = J (u_n + u_n+1) / 2 + f(t_n + dt / 2).

        Args:
            initial: one state. Its Dirichlet values are set to zero.
            step: dt.
            steps: how many to take.
            load: f is this times `signal(t)`, or the sum of several, each times its own amplitude. The default is none.
            signal: from a time to an amplitude for each load. By default all are 1.
            every: keep the first state, each one so many steps later, and the last.

        Returns:
            The kept states, with bounds on their errors.

        Raises:
            TypeError: if `signal` is no function, or has no load.
            ValueError: if a state, a load or an amplitude does not fit the problem or is not finite, a number is out of
                range, the solution grows too fast for the step or overflows, or a coefficient has changed.
        """
        found = self.evolve_many(initial, step, steps, load=load, signal=signal, every=every)
        if len(found) != 1:
            raise ValueError(f"evolve takes one initial state, got {len(found)}: use evolve_many")
        return found[0]

    @PETSc.Log.EventDecorator("srfire.evolve")
    def evolve_many(
        self, initial: States, step: float, steps: int, *, load: Loads = (), signal: Signal = None, every: int = 1
    ) -> list[Trajectory]:
        """Evolve several initial states at once, under the same forcing.

        Args:
            initial: as for `Evolution.read_states`.
            step, steps, load, signal, every: as in `evolve`.

        Returns:
            A trajectory for each state.

        Raises:
            TypeError, ValueError: as for `evolve`.
        """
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
    """The linear system M u' = J u + f, which `evolve` steps in full and `reduce` projects on a space.

    Args:
        mass: M, symmetric and positive definite, as a bilinear form or a sparse matrix.
        generator: J, which may be any operator on the same space, and is given in the same way.
        bcs: Dirichlet conditions with zero data, for forms only.
        potentials: declares a Gauss law, that J neither acts on gradients nor makes them. It is a Lagrange space whose
            gradients lie in the H(curl) field, or a sparse matrix with such gradients for its columns.
        solver_parameters: PETSc's, for the time steps, which by default use an LU factorization. With any, a full
            trajectory is covered only if it is proven within `tol`.
        options_prefix: that solver's, by default "srfire_step_".

    Attributes:
        problem: the `Problem` of the mass, whose spaces are therefore judged in the energy norm.
        mass, generator: both as assembled PETSc matrices.
        tol: the `error_bound` up to which a full trajectory with `solver_parameters` is covered, 0.01.

    Raises:
        TypeError: if the two operators are not given in the same way.
        ValueError: if M is not definite, J is not finite or not on M's space, the Dirichlet data are not zero, J acts
            on the gradients of `potentials`, or a matrix is complex on a real PETSc build.
    """

    tol = _DEFAULT_TOL

    def __init__(
        self,
        mass: Bilinear,
        generator: Bilinear,
        bcs: Conditions = None,
        *,
        potentials: SparseBasis | None = None,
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
        """|J + J*| / |J|, in the Frobenius norm. If it is zero, the energy of an unforced run is conserved."""
        return skew_defect([self.generator])

    def reduce(self, space: Space | BorderedSpace | Iterable[Field]) -> "ReducedEvolution":
        """Project the system on a space.

        Args:
            space: as in `ReducedEvolution`.

        Returns:
            The reduced system, which has the same `evolve` and `evolve_many`.

        Raises:
            ValueError: as for `ReducedEvolution`.
        """
        return ReducedEvolution(self, space)

    def loads(self, states: States) -> Block:
        """The loads M u whose solutions in `problem` are some states, for `refine`, `assess` and `safe_transfer`.

        Args:
            states: as in `read_states`.

        Returns:
            This rank's rows of a block, with a column for each state.

        Raises:
            TypeError, ValueError: as for `read_states`.
        """
        return self.problem.geometry.dual(self.read_states(states))

    def read_states(self, states: States, noun: str = "state") -> Block:
        """Check some states, and put them side by side.

        Args:
            states: one or several Functions, expressions, arrays or trajectories, or a block with a column for each.
            noun: what an error message calls one of them.

        Returns:
            This rank's rows of a new block, with a column for each state and zero Dirichlet values.

        Raises:
            TypeError: if an item is none of those.
            ValueError: if a state is not finite or lies in another space, or a trajectory is another Evolution's.
        """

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

    def gauss_defect(self, trajectory: Trajectory, potentials: SparseBasis | None = None) -> float:
        """Measure how well a trajectory without loads keeps the Gauss law, by which its gradient part is constant.

        Args:
            trajectory: of this system, full or reduced.
            potentials: others than the system's own, to test the law of a coarse space.

        Returns:
            The largest change of the gradient part from its first value, over the largest state, in the energy norm.

        Raises:
            ValueError: if there are no potentials, J acts on their gradients, or the trajectory is another Evolution's.
        """
        charges = self.charges if potentials is None else Charges(self.problem, self.generator, potentials)
        if charges is None:
            raise ValueError("a Gauss defect needs potentials, and this Evolution was given none")
        states = self.read_states(trajectory)
        changes = self.problem.geometry.norms(charges.part(states - states[:, :1]))
        return float(ratio(changes.max(), np.sqrt(2 * trajectory.energies.max())))

    def require_unchanged(self) -> None:
        """Check that the assembled operators are still those of the forms.

        Raises:
            ValueError: if a coefficient of either form has changed since construction.
        """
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
    """The Galerkin projection of an `Evolution` on a basis V: V* M V y' = V* J V y + V* f.

    It is skew if J is, and then conserves the energy too. A dense space is first made orthogonal to the gradients, and
    their part of the solution is carried exactly, so it `keeps_gauss_law`. A bordered space, which is a sparse coarse
    space with a few dense functions, keeps the law for those gradients that its coarse space holds.

    Args:
        system: the full evolution.
        space: a `Space`, some functions, or a `BorderedSpace` on `system.problem`.

    Attributes:
        dim: the number of reduced unknowns.
        tol: the `error_bound` up to which a trajectory is covered: the space's, or 0.01 for plain functions.

    Raises:
        ValueError: if the space does not fit `system.problem`, or a coefficient has changed since `system` was built.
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
        """Whether the system has potentials, and only a load can change a reduced state's gradient part."""
        charges = self.system.charges
        return charges is not None and (self._coarse is None or charges.lie_in(self._coarse))

    @property
    def skew_defect(self) -> float:
        """As for `Evolution`, of the reduced generator as it was computed."""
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
