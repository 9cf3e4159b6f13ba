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
from ..fem.forms import Options
from ..fem.unknowns import ArrayUnknowns, Field, Load, dense, is_single
from ..geometry import RawResidual
from ..geometry.energy import Energy
from ..problem import Problem
from ..support.arguments import real_in, whole_at_least
from .operators import mass_problem
from .scheme import Marching, Scheme, SlabNorm, by_slab

MAX_STEPS = 100_000
Item = TypeVar("Item")


class SpaceTime(Problem):
    """`steps` of the theta scheme for M u' = J u + f, as one problem that `refine` takes like any other.

    `generator` is the form J, or a list with one for each step. Errors are the scheme's defect in L2 of space and time.
    Loads and functions are arrays that hold this rank's unknowns step after step: make them by `load` and `trajectory`,
    and read them by `states`. `spatial` is the problem of the mass. The other keywords are for each step's operator.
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
        """One item for each step, from a list of as many or from one for all."""
        items = cast(Sequence[Item], given if is_list else [given] * self.steps)
        if len(items) != self.steps:
            raise ValueError(f"give one {name}, or one for each of the {self.steps} steps; got {len(items)}")
        return list(items)

    def require_unchanged(self) -> None:
        for problem in self._implicit.values():
            problem.require_unchanged()

    def load(self, initial: Field | None = None, source: Load | Sequence[Load] | None = None) -> NDArray:
        """Of an initial state, and of a linear form f that is constant or is given for each step."""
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
        """From the Functions or expressions after each step."""
        return self.spatial.unknowns.functions(self.each_step(states, not is_single(states), "state")).ravel(order="F")

    def states(self, trajectory: NDArray) -> list[fd.Function]:
        """The Functions after each step."""
        slabs = by_slab(self.unknowns.functions([trajectory], "trajectory"), self.steps)
        return [self.spatial.unknowns.wrap(state) for state in slabs[:, :, 0].T]
