"""A whole trajectory as the unknown of one least-squares problem."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TypeVar, cast

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from ..fem.conditions import Conditions
from ..fem.constraints import Constraints, nullspace_basis
from ..fem.unknowns import ArrayUnknowns, Field, Load, dense, is_single
from ..geometry import RawResidual
from ..geometry.energy import Energy
from ..linalg.solvers import Options
from ..problem import Problem
from ..support.arguments import real_in, whole_at_least
from .operators import mass_problem
from .scheme import Marching, Scheme, SlabNorm, by_slab

MAX_STEPS = 100_000
Item = TypeVar("Item")


class SpaceTime(Problem):
    """All the steps of the theta scheme for M u' = J u + f, as one problem that `refine` takes like any other.

    Step n is M (u_n - u_n-1) / dt = J_n (theta u_n + (1 - theta) u_n-1) + f_n. Errors are the scheme's defect in L2 of
    space and time: the root of the sum of dt r_n* M^-1 r_n. Loads and functions are arrays that hold this rank's
    unknowns step after step. Make them by `load` and `trajectory`, and read them by `states`.

    Args:
        mass: M, a symmetric positive definite form.
        generator: J, a form on the same space, or a list with one for each step. Steps with the very same form share a
            solver.
        step: dt.
        steps: how many, up to 100,000.
        bcs: Dirichlet conditions with zero data.
        theta: from 1/2, the midpoint rule, to 1, backward Euler.
        solver_parameters, mat_type: as in `Problem`, for each step's operator M / dt - theta J_n.

    Attributes:
        spatial: the `Problem` of the mass.

    Raises:
        TypeError: if M or a J is not a UFL form.
        ValueError: if an argument is not as above.
    """

    def __init__(
        self,
        mass: ufl.Form,
        generator: ufl.Form | Sequence[ufl.Form],
        step: float,
        steps: int,
        bcs: Conditions = None,
        *,
        theta: float = 1.0,
        solver_parameters: Options | None = None,
        mat_type: str | None = None,
    ) -> None:
        self.step, self.steps = real_in("step", step, 0, open_below=True), whole_at_least("steps", steps, 1)
        if self.steps > MAX_STEPS:
            raise ValueError(f"a space-time problem is limited to {MAX_STEPS:,} steps, got {self.steps:,}")
        theta = real_in("theta", theta, 0.5, 1)
        generators = self.each_step(generator, isinstance(generator, list | tuple), "generator")
        if not all(isinstance(form, ufl.Form) for form in (mass, *generators)):
            raise TypeError("a space-time problem needs the mass and the generator as UFL bilinear forms")
        if any(form.arguments() != mass.arguments() for form in generators):
            raise ValueError("the generator must be a bilinear form on the space of the mass")
        bcs = list(bcs) if isinstance(bcs, Iterable) else bcs
        self.spatial = mass_problem(mass, bcs, mat_type)
        build = partial(Problem, bcs=bcs, solver_parameters=solver_parameters, mat_type=mat_type)
        rate, weight = fd.Constant(1 / self.step), fd.Constant(theta)
        distinct = {id(form): form for form in generators}
        self._implicit = {key: build(rate * mass - weight * j, geometry=RawResidual()) for key, j in distinct.items()}
        space = self.spatial.system
        self._scheme = Scheme(space, [self._implicit[id(form)].system for form in generators], self.step, theta)
        unknowns = ArrayUnknowns(space.comm, self._scheme.local_size)
        fixed = np.add.outer(space.unknowns.local_size * np.arange(self.steps), space.constraints.rows).ravel()
        constraints = Constraints(space.comm, fixed, nullspace_basis(unknowns, None))
        system = Marching(unknowns, self._scheme, constraints, space.options, None, False)
        assert isinstance(self.spatial.geometry, Energy)
        self._set_up(system, SlabNorm(system, self.spatial.geometry, self.step).calibrated())

    def each_step(self, given: Item | Sequence[Item], is_list: bool, name: str) -> list[Item]:
        """Give every step its own item.

        Args:
            given: a list with an item for each step, or one item for all.
            is_list: which of the two it is.
            name: what an error message calls an item.

        Returns:
            A list of `steps` items.

        Raises:
            ValueError: if a list has another length.
        """
        items = cast(Sequence[Item], given if is_list else [given] * self.steps)
        if len(items) != self.steps:
            raise ValueError(f"give one {name}, or one for each of the {self.steps} steps; got {len(items)}")
        return list(items)

    def require_unchanged(self) -> None:
        for problem in self._implicit.values():
            problem.require_unchanged()

    def load(self, initial: Field | None = None, source: Load | Sequence[Load] | None = None) -> NDArray:
        """The load whose solution starts from a state and is driven by a source.

        Args:
            initial: u_0, whose Dirichlet values are set to zero. The default is zero.
            source: f, as one load of `spatial` for all steps, or a list with one for each. The default is zero.

        Returns:
            This rank's part of the load, step after step.

        Raises:
            ValueError: if a list has another length, a datum is not finite or lies in another space, or a coefficient
                has changed since construction.
        """
        self.require_unchanged()
        unknowns = self.spatial.unknowns
        slabs: NDArray = np.zeros((unknowns.local_size, self.steps), unknowns.dtype)
        if source is not None:
            slabs += dense(unknowns.loads(source if is_single(source) else self.each_step(source, True, "source")))
        if initial is not None:
            state = unknowns.functions([initial], "initial state")
            self.spatial.geometry.admit(state)
            slabs[:, :1] += self._scheme.carried_in(state)
        slabs[self.spatial.constraints.rows] = 0
        return slabs.ravel(order="F")

    def trajectory(self, states: Sequence[Field]) -> NDArray:
        """Join states into one function of this problem, as a candidate for example.

        Args:
            states: the Function or expression after each step, or one for all steps.

        Returns:
            This rank's unknowns, step after step.

        Raises:
            ValueError: if a list has another length, or a state is not finite or does not fit the space.
        """
        return self.spatial.unknowns.functions(self.each_step(states, not is_single(states), "state")).ravel(order="F")

    def states(self, trajectory: NDArray) -> list[fd.Function]:
        """Split a function of this problem into its states.

        Args:
            trajectory: an array as `trajectory` gives it, such as a solution.

        Returns:
            A new Function for the state after each step. The initial state is not among them.

        Raises:
            ValueError: if the array has another length, or is not finite.
        """
        slabs = by_slab(self.unknowns.functions([trajectory], "trajectory"), self.steps)
        return [self.spatial.unknowns.wrap(state) for state in slabs[:, :, 0].T]
