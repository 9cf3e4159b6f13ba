"""A reduced space: solve loads in it, assess candidates against it, and store it."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..certify.assessment import Assessment, assess
from ..certify.error import Guarantee, choose_guarantee
from ..certify.independence import Fingerprints
from ..certify.inf_sup import Visibility
from ..certify.majorant import Majorant
from ..certify.oracle import NearOracle, near_oracle
from ..certify.riesz import RieszBounds, successive_riesz
from ..fem.unknowns import Field, Load, Loads, dense
from ..linalg.blocks import Block, inner
from ..linalg.dense import consecutive
from ..linalg.parallel import anywhere
from ..problem import Problem
from ..schur.incumbent import Incumbent
from ..support.arguments import probabilities, real_in, whole_at_least
from . import storage
from .online import ReducedModel
from .readout import Readout
from .solution import Batch, Bounds, Solution, Tolerances


class Space:
    """The span of some functions, or of another space's, in which a problem's residual is minimised.

    Redundant functions drop out, and Dirichlet values are set to zero. A load is covered if its `error` is at most
    `tol`, and its `physical_error` at most `physical_tol` if that is given. `guarantee` is "probabilistic" where the
    form allows, else "exact". With "majorant", errors are against the PDE's solution, and loads must be forms.
    """

    def __init__(
        self,
        problem: Problem,
        functions: "Field | Iterable[Field] | Space",
        *,
        tol: float = 1e-2,
        physical_tol: float | None = None,
        guarantee: str | None = None,
        seed: int = 0,
    ) -> None:
        require_problem(problem)
        tolerances, seed = Tolerances.read(tol, physical_tol), whole_at_least("seed", seed, 0)
        majorant = Majorant(problem) if guarantee == Guarantee.MAJORANT else None
        incumbent, fingerprints = span_of(problem, functions)
        model = ReducedModel.of(problem, incumbent, choose_guarantee(problem.geometry, guarantee), fingerprints, seed)
        self._hold(model if physical_tol is None else model.with_physical(problem), problem, tolerances, majorant)

    @classmethod
    def _of(
        cls, model: ReducedModel, problem: Problem | None, tolerances: Tolerances, majorant: Majorant | None = None
    ) -> "Space":
        space = cls.__new__(cls)
        space._hold(model, problem, tolerances, majorant)
        return space

    def _hold(
        self, model: ReducedModel, problem: Problem | None, tolerances: Tolerances, majorant: Majorant | None
    ) -> None:
        self._model, self.problem, self.majorant = model, problem, majorant
        self.tol, self.physical_tol = tolerances
        self.dim: int = model.basis.shape[1]
        self.function_space, self.test_space = model.unknowns.function_space, model.equations.function_space
        self.guarantee: Guarantee = Guarantee.MAJORANT if majorant else model.certificate.bound.guarantee

    @property
    def _tolerances(self) -> Tolerances:
        return Tolerances(self.tol, self.physical_tol)

    def __repr__(self) -> str:
        physical = "" if self.physical_tol is None else f", physical_tol={self.physical_tol:g}"
        return f"<Space of dimension {self.dim}, tol={self.tol:g}{physical}, {self.guarantee} bounds>"

    def functions(self) -> list[Field]:
        """Copies of a basis that is orthonormal in the problem's norm, in the order of its selection."""
        return [self._model.unknowns.wrap(column) for column in self._model.basis.T]

    def solve(
        self, load: Load, *, tol: float | None = None, physical_tol: float | None = None, fallback: bool = False
    ) -> Solution:
        """Solve one load. A tolerance replaces the space's. With `fallback`, an uncovered load gets a full solve."""
        return self.solve_many(load, tol=tol, physical_tol=physical_tol, fallback=fallback)._only()

    @PETSc.Log.EventDecorator("srfire.solve_many")
    def solve_many(
        self, loads: Loads, *, tol: float | None = None, physical_tol: float | None = None, fallback: bool = False
    ) -> Batch:
        """Solve a family of loads together, which is several times faster than one by one."""
        model, tolerances = self._model, self._tolerances.overridden(tol, physical_tol)
        resolution = self.majorant and self.majorant.resolve(loads)
        block = resolution.loads if resolution else model.equations.loads(loads)
        self._require_unchanged()
        model.constraints.require_compatible(block)
        model = self._with_physical(required=tolerances.physical_tol is not None)

        def reported(bounds: Bounds) -> Bounds:
            return Bounds(resolution.total(bounds.errors), bounds.norm) if resolution else bounds

        coefficients = inner(model.unknowns.comm, model.tests, block)
        own, physical = model.bounds(block, coefficients)
        covered = tolerances.met_by(reported(own).errors, reported(physical).errors if physical else None)
        fell_back = ~covered & bool(fallback)
        uncovered = dense(block[:, fell_back]) if fell_back.any() else None
        is_our_copy = isinstance(block, np.ndarray) and not isinstance(loads, np.ndarray | PETSc.Mat)
        fields = model.fields(coefficients, spare=block if is_our_copy else None)
        if uncovered is not None:
            problem = self._require_problem("fallback")
            judge = problem.geometry.judge
            full = judge.respond(uncovered, accuracy=tolerances.tightest / 100)
            fields[:, fell_back] = full + model.lift[:, None]
            own.errors[fell_back] = model.certificate.of_full_solves(judge, uncovered, full, model.lift)
            if model.physical and physical and physical is not own:
                physical.errors[fell_back] = model.physical.of_full_solves(
                    problem.physical, uncovered, full, model.lift
                )
        return Batch(
            model.unknowns,
            fields,
            reported(own).errors,
            tolerances.tol,
            self.guarantee,
            fell_back,
            norm=own.norm,
            physical=physical and reported(physical),
            physical_tol=tolerances.physical_tol,
        )

    def _with_physical(self, *, required: bool) -> ReducedModel:
        """The model, with a physical bound if that is `required` or cheap. Its adjoint solves are made once."""
        problem = self.problem
        if self._model.physical is None:
            is_cheap = (
                problem is not None
                and problem.system.direct
                and problem.system.test_unknowns is None  # probes on a broken test space take much memory
                and self.guarantee == Guarantee.PROBABILISTIC
                and not problem.physical_obstacle
                and problem.physical.has_probes
            )
            if required or is_cheap:
                self._model = self._model.with_physical(self._require_problem("physical_tol"))
        return self._model

    def readout(self, outputs: Loads) -> Readout:
        """A map from loads to linear outputs, such as the pressures at `point_loads(V, sensors)`."""
        self._require_unchanged()
        model = self._model if self.physical_tol is None else self._with_physical(required=True)
        problem = None if model.tests is model.basis else self._require_problem("readout")
        return Readout(model, outputs, self._tolerances, problem)

    def assess(
        self, functions: Field | Iterable[Field], loads: Loads, *, weights: ArrayLike | None = None
    ) -> Assessment:
        """The novelty, stability and exact gain of one block of candidates. In energy it needs no solve."""
        problem = self._require_problem("assess")
        block = problem.geometry.pull_back(problem.read_loads(loads))
        law, incumbent = probabilities(weights, block.shape[1]), self._incumbent(problem)
        return assess(incumbent, problem.unknowns.functions(functions), block, law)

    def near_oracle(
        self,
        pool: Iterable[Field | Iterable[Field]],
        loads: Loads,
        chosen: int | Sequence[int],
        *,
        weights: ArrayLike | None = None,
        ranking_error: float = 0.0,
    ) -> NearOracle:
        """Certify some members of a pool, each a function or a block, against the best choice of as many.

        `chosen` lists their indices in the order of their choice, or is a number to choose greedily. Gains are
        weighted means of those of `assess`. `ranking_error` declares the relative error in the gains that chose.
        """
        problem = self._require_problem("near_oracle")
        members, block = [problem.unknowns.functions(member) for member in pool], problem.read_loads(loads)
        if not members or not all(member.shape[1] for member in members):
            raise ValueError("the pool, and each of its blocks, must hold at least one function")
        innovation = self._incumbent(problem).innovate(np.hstack(members))
        residual = innovation.products(problem.comm, problem.geometry.pull_back(block))
        residual *= np.sqrt(probabilities(weights, block.shape[1]))
        blocks = consecutive([member.shape[1] for member in members])
        return near_oracle(innovation.coordinates, residual, blocks, chosen, ranking_error)

    def riesz_bounds(self, levels: Iterable[Iterable[Field]]) -> RieszBounds:
        """The successive Riesz bound of blocks added one after another, modulo this space."""
        problem = self._require_problem("riesz_bounds")
        incumbent, coordinates = self._incumbent(problem), []
        for level in levels:
            new = incumbent.absorb(problem.unknowns.functions(level))
            coordinates.append((new.represented[self.dim :] * new.norms, new.coordinates * new.norms))
        return successive_riesz(coordinates)

    def inf_sup(self, norm: Any = None, tests: Iterable[Field] | None = None) -> float:
        """The discrete inf-sup constant in the trial `norm` (L2 by default), against some `tests` or all."""
        problem = self._require_problem("inf_sup")
        visibility = Visibility(problem.geometry, self._incumbent(problem), norm)
        return visibility.constant(None if tests is None else problem.unknowns.functions(tests))

    def paired_tests(self, least: float, norm: Any = None, tests: Iterable[Field] = ()) -> list[Field]:
        """The optimal test functions that, added to `tests`, raise the inf-sup constant to `least`."""
        problem, least = self._require_problem("paired_tests"), real_in("least", least, 0, open_below=True)
        visibility = Visibility(problem.geometry, self._incumbent(problem), norm)
        return list(map(problem.unknowns.wrap, visibility.paired(problem.unknowns.functions(tests), least).T))

    def save(self, path: str | os.PathLike) -> None:
        """Write the space and its mesh to one file, which appears whole or not at all."""
        self._require_unchanged()
        model = self._with_physical(required=self.physical_tol is not None)
        storage.write(path, model, self.problem, self._tolerances)

    def _incumbent(self, problem: Problem) -> Incumbent:
        if problem.geometry.judge is not problem.geometry:  # the basis is orthonormal in the judge's norm
            return Incumbent.spanning(problem.geometry, self._model.basis)
        incumbent = Incumbent(problem.geometry)
        incumbent.extend(self._model.basis, problem.geometry.dual(self._model.basis))
        return incumbent

    def _require_unchanged(self) -> None:
        if self.problem:
            self.problem.require_unchanged()

    def _require_problem(self, purpose: str) -> Problem:
        if self.problem is None:
            raise ValueError(
                f"{purpose} needs the form, which a loaded space does not have: build a Problem on its "
                "function_space, and then Space(problem, space)"
            )
        self.problem.require_unchanged()
        return self.problem


def load(path: str | os.PathLike, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Space:
    """Read a saved space, on any number of ranks. It comes with its own mesh, in `function_space`."""
    return Space._of(*storage.read(path, comm))


def span_of(problem: Problem, source: Space | Iterable[Field] | None) -> tuple[Incumbent, Fingerprints | None]:
    """The span in this problem's geometry, and the prints of the loads that built it, if it is a space."""
    block = span_columns(problem, source)
    problem.geometry.require_room(block.shape[1])
    known = source._model.fingerprints if isinstance(source, Space) else None
    if known and anywhere(problem.comm, len(known.witnesses) != problem.system.equations.local_size):
        known = None
    return Incumbent.spanning(problem.geometry, block), known


def span_columns(problem: Problem, source: Space | Iterable[Field] | None) -> Block:
    """A new block of the functions, or of a space's basis."""
    if isinstance(source, Space):
        source = source._model.basis if source.problem is problem else source.functions()
    return problem.unknowns.functions([] if source is None else source)


def problem_of(space: object, purpose: str) -> Problem:
    if not isinstance(space, Space):
        raise TypeError(f"expected a srfire.Space, got {type(space).__name__}")
    return space._require_problem(purpose)


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a srfire.Problem, got {type(problem).__name__}")
    problem.require_unchanged()
