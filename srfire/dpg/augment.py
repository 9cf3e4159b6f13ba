"""Add a few functions to a whole DPG trial space, if they help on two test spaces and keep it stable.

The candidates lie in an *ambient* space, which has the trial space's fields at a higher degree. A candidate's
*innovation* is the part of its whitened image that no trial function has.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.linalg
import ufl

from ..candidates import Proposal
from ..fem.conditions import constrained_rows, homogeneous_on
from ..fem.form_operator import Action
from ..fem.forms import l2_form
from ..fem.spaces import FunctionSpace, field_rows
from ..fem.unknowns import FunctionSpaceUnknowns
from ..fem.values import values_of
from ..geometry.base import ROUNDING_SAFETY
from ..linalg.blocks import Block, inner, lengths
from ..linalg.dense import ratio, squares
from ..linalg.operators import multiply
from ..problem import Problem
from ..refinement.audit import best_first
from ..schur.euclidean import Euclidean
from ..schur.incumbent import REDUNDANT, Incumbent
from ..schur.pools import DensePool
from ..schur.residuals import Residuals
from ..support.arguments import real_in, whole_at_least
from ..systems.system import System
from .physical import PhysicalSchur
from .residual import broken_system, factorized, nested_systems, residual_of


class Trial(NamedTuple):
    """The verdict on one candidate. Made by `augment`.

    Attributes:
        candidate: its index among the candidates.
        gain, richer_gain: the shares of the squared residual that it would remove, on the problem's test space and on
            the richer one, after those accepted before it.
        inf_sup: the lower bound on the inf-sup constant in L2, with it in the space.
        accepted: whether `richer_gain` and `inf_sup` both passed.
    """

    candidate: int
    gain: float
    richer_gain: float
    inf_sup: float
    accepted: bool


@dataclass(frozen=True)
class Augmentation:
    """The solution u + supplement on an enlarged trial space. Made by `augment`.

    Attributes:
        u: its part in the trial space. If nothing was accepted, it is the problem's own solution.
        supplement: its part in the span of the accepted candidates, as a Function in their space.
        accepted: their indices, in the order of acceptance.
        inf_sup: a lower bound on the enlarged space's discrete inf-sup constant in L2.
        trials: the verdict on each candidate that gained enough on the problem's own test space, in order.
    """

    u: fd.Function
    supplement: fd.Function
    accepted: list[int]
    inf_sup: float
    trials: list[Trial]


def augment(
    problem: Problem,
    load: ufl.Form,
    candidates: Iterable[fd.Function],
    richer: Problem,
    *,
    min_gain: float = 0.01,
    floor: float = 0.01,
    max_new: int | None = None,
) -> Augmentation:
    """Enlarge a whole DPG trial space by the candidates that help with one load, the best first.

    A candidate must remove the share `min_gain` of |F - B u|^2 on both test spaces, and leave a lower bound on the
    inf-sup constant in L2 of at least `floor`. The normal equations are factorized, whatever the problem's solver.

    Args:
        problem: an ultraweak form with the geometry `BrokenTest`.
        load: a linear UFL form on its test space.
        candidates: Functions in one space, with the trial space's mesh and fields at the same or a higher degree. Their
            Dirichlet values are set to zero.
        richer: the same form and norm on a test space that contains the problem's: see `Transport.with_test_degree`.
        min_gain: in (0, 1].
        floor: if the trial space alone is below it, nothing is accepted.
        max_new: the most candidates to accept. By default there is no limit.

    Returns:
        The solution on the enlarged space, and the verdicts.

    Raises:
        TypeError: if the load is not a UFL form, or the candidates are not one or more Functions.
        ValueError: if the problems or the candidates' space are not as above, or a number is out of range.
        SolverError: as for `PhysicalSchur.coercivity`.
    """
    nested_systems(problem, richer)
    min_gain, floor = real_in("min_gain", min_gain, 0, 1, open_below=True), real_in("floor", floor, 0)
    if not isinstance(load, ufl.Form):
        raise TypeError("the load must be a UFL form, so that the richer test space can take it too")
    ambient, block = _read_candidates(problem, list(candidates))
    room = block.shape[1] if max_new is None else whole_at_least("max_new", max_new, 0)
    # The inf-sup bound needs innovations that are orthogonal to the trial space, and only a factorization assures that.
    tests = _TestSpace(problem, load, ambient.function_space, factorized(broken_system(problem).normal))
    richer_load = ufl.replace(load, {load.arguments()[0]: fd.TestFunction(richer.test_space)})
    richer_tests = _TestSpace(richer, richer_load, ambient.function_space, broken_system(richer).normal)
    inf_sup = base = float(np.sqrt(PhysicalSchur(problem).coercivity))
    accepted, trials = list[int](), list[Trial]()
    if inf_sup < floor or tests.is_solved:
        return Augmentation(tests.solution, fd.Function(ambient.function_space), accepted, inf_sup, trials)

    innovations, represented = tests.split(block)
    stability = _Stability(problem, ambient.function_space, block, represented)
    proposal = Proposal("candidates", DensePool(problem.comm, innovations), np.ones(block.shape[1]))
    for candidate in best_first(tests.residuals, [proposal], room):
        best = int(candidate.indices[0])
        if tests.is_solved or (gain := tests.gain(innovations[:, [best]])) < min_gain:
            break
        together = [*accepted, best]
        richer_innovation = richer_tests.split(block[:, [best]])[0]
        richer_gain = richer_tests.gain(richer_innovation)
        bound = stability.inf_sup(together, innovations, base)
        passes = richer_gain >= min_gain and bound >= floor
        trials.append(Trial(best, gain, richer_gain, inf_sup=bound, accepted=passes))
        if passes:
            tests.residuals.absorb(innovations[:, [best]])
            richer_tests.residuals.absorb(richer_innovation)
            accepted, inf_sup = together, bound

    in_basis = inner(problem.comm, tests.residuals.incumbent.basis, innovations[:, accepted])
    weights = np.linalg.solve(in_basis, tests.residuals.coefficients[:, 0])
    u = problem.unknowns.wrap(values_of(tests.solution) - represented[:, accepted] @ weights)
    return Augmentation(u, ambient.wrap(block[:, accepted] @ weights), accepted, inf_sup, trials)


class _TestSpace:
    """One test space, in coordinates in which its dual norm is Euclidean, less all that the trial space reaches."""

    def __init__(self, problem: Problem, load: ufl.Form, ambient: FunctionSpace, normal: System) -> None:
        system = broken_system(problem)
        self._system, self._normal = system, normal
        form, self._noise = system.forms.form, ROUNDING_SAFETY * problem.geometry.rounding
        on_ambient = ufl.replace(form, {form.arguments()[1]: fd.TrialFunction(ambient)})
        self._action = Action(on_ambient, system.forms.compiler_parameters)
        loads = problem.read_loads(load)
        self.solution = problem.solve(loads)
        residual = system.whitener.apply(residual_of(problem, loads, self.solution))
        self._load_norm = lengths(system.comm, system.whitener.apply(loads))[0]
        geometry = Euclidean(system.comm, system.equations.local_size, system.unknowns.dtype, lambda block: None)
        self.residuals = Residuals(Incumbent(geometry), residual, np.ones(1))

    @property
    def is_solved(self) -> bool:
        """Whether the residual is rounding, of which any candidate may remove a large share."""
        return bool(lengths(self._system.comm, self.residuals.mixtures(np.eye(1)))[0] <= self._noise * self._load_norm)

    def split(self, candidates: Block) -> tuple[Block, Block]:
        """The parts of the candidates' images that no trial function has, and the trial functions for the rest."""
        system = self._system
        images = system.whitener.apply(self._action(candidates))
        sizes = lengths(system.comm, images)
        represented = np.zeros((system.unknowns.local_size, len(sizes)), images.dtype)
        for _ in range(2):
            step = self._normal.solve(system.whitened.apply_adjoint(images))
            images -= system.whitened.apply(step)
            represented += step
        images[:, lengths(system.comm, images) <= max(REDUNDANT, self._noise) * sizes] = 0
        return images, represented

    def gain(self, innovation: Block) -> float:
        """As a share of the squared residual."""
        comm, incumbent = self._system.comm, self.residuals.incumbent
        residual = self.residuals.mixtures(np.eye(1))
        unit = ratio(residual, lengths(comm, residual))
        return float(squares(incumbent.innovate(innovation).products(comm, unit)))


class _Stability:
    """The trial space and the new directions have orthogonal images, so 1 / beta^2 is at most the sum of theirs."""

    def __init__(self, problem: Problem, ambient: FunctionSpace, candidates: Block, represented: Block) -> None:
        self._comm, space, traces = problem.comm, problem.function_space, problem.system.trace_fields
        self._new, self._mass = candidates.copy(), Action(l2_form(ambient, traces), None)
        for number in sorted(set(range(len(space))) - traces):
            embedding = fd.interpolate(fd.TrialFunction(space[number].collapse()), ambient[number].collapse())
            matrix, rows = fd.assemble(embedding, mat_type="aij").petscmat, field_rows(space)[number]
            self._new[field_rows(ambient)[number]] -= multiply(matrix, represented[rows])
        self._weighted: dict[int, Block] = {}

    def inf_sup(self, members: list[int], innovations: Block, base: float) -> float:
        self._weighted[members[-1]] = self._mass(self._new[:, members[-1:]])
        weighted = np.hstack([self._weighted[member] for member in members])
        physical = inner(self._comm, self._new[:, members], weighted)
        seen = inner(self._comm, innovations[:, members], innovations[:, members])
        try:
            return float((base**-2 + scipy.linalg.eigvalsh(physical, seen)[-1]) ** -0.5)
        except np.linalg.LinAlgError:  # their images are dependent to working precision
            return 0.0


def _read_candidates(problem: Problem, candidates: list[fd.Function]) -> tuple[FunctionSpaceUnknowns, Block]:
    if not candidates or not all(isinstance(candidate, fd.Function) for candidate in candidates):
        raise TypeError("the candidates must be one or more Functions")
    space, trials = candidates[0].function_space(), problem.function_space
    if any(candidate.function_space() != space for candidate in candidates):
        raise ValueError("the candidates must share one function space")
    if len(space) != len(trials) or not all(
        field.mesh() is own.mesh()
        and field.value_shape == own.value_shape
        and np.all(np.greater_equal(field.ufl_element().degree(), own.ufl_element().degree()))
        for field, own in zip(space, trials, strict=True)
    ):
        raise ValueError("the candidates must have the trial space's mesh and fields, each of at least its degree")
    ambient = FunctionSpaceUnknowns(space)
    block = ambient.functions(candidates, "candidate")
    conditions = [homogeneous_on(space, bc) for bc in broken_system(problem).forms.bcs]
    block[constrained_rows(space, conditions)] = 0
    return ambient, block
