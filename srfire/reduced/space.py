"""A reduced space: solve loads in it, assess candidates against it, and store it."""

import os
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..certify.assessment import Assessment, assess
from ..certify.error import choose_guarantee
from ..certify.independence import Fingerprints
from ..certify.inf_sup import Visibility
from ..certify.majorant import Majorant, Resolution
from ..certify.oracle import NearOracle, near_oracle
from ..certify.riesz import RieszBounds, successive_riesz
from ..fem.unknowns import Field, Fields, Load, LoadBlock, Loads, dense
from ..linalg.blocks import Block, inner
from ..linalg.dense import consecutive
from ..linalg.parallel import anywhere
from ..problem import LoadFamily, Problem, require_problem
from ..schur.incumbent import Incumbent
from ..support.arguments import real_in, whole_at_least
from ..support.guarantee import Guarantee
from ..systems.building import Bilinear
from . import storage
from .online import ReducedModel
from .readout import Readout
from .solution import Batch, Bounds, Solution, Tolerances


class Space:
    """A reduced space V, in which a load's answer is the u that minimises |F - B u| in the problem's norm.

    `refine` makes one; so does this constructor, from given functions. Redundant ones drop out, and their Dirichlet
    values are set to zero.

    Args:
        problem: the form and its conditions.
        functions: Functions, UFL expressions or arrays, or another space.
        tol: a load is covered if its `error` is at most this.
        physical_tol: if given, its `physical_error` must be at most this too.
        guarantee: "probabilistic", the default where the form allows it, or "exact". With "majorant", errors are
            against the PDE's solution, and loads must be forms.
        seed: of the probes.

    Attributes:
        dim, function_space, test_space: the dimension, and the spaces of its functions and of its loads.
        problem: None for a loaded space, unless its bounds are exact.

    Raises:
        TypeError, ValueError: for a bad argument or function, or a guarantee that the form does not allow.
    """

    def __init__(
        self,
        problem: Problem,
        functions: "Fields | Space",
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
        """Solve one load.

        Args:
            load: a linear form or a Cofunction, or an array.
            tol, physical_tol: in place of the space's own, in deciding what is covered.
            fallback: solve the full problem if the load is not covered.

        Returns:
            The answer, with its bounds.

        Raises:
            TypeError, ValueError: as `solve_many` does, and for more than one load.
        """
        return self.solve_many(load, tol=tol, physical_tol=physical_tol, fallback=fallback)._only()

    @PETSc.Log.EventDecorator("srfire.solve_many")
    def solve_many(
        self, loads: Loads, *, tol: float | None = None, physical_tol: float | None = None, fallback: bool = False
    ) -> Batch:
        """Solve a family of loads together, which is several times faster than one by one.

        Args:
            loads: a list or a generator of loads, or a dense or sparse block with a column for each.
            tol, physical_tol, fallback: as in `solve`.

        Returns:
            The answers, in order.

        Raises:
            TypeError, ValueError: for a bad load, a form whose data have changed, or an option that needs the form of
                a loaded space.
        """
        tolerances = self._tolerances.overridden(tol, physical_tol)
        resolution = self.majorant.resolve(loads) if self.majorant else None
        block = resolution.loads if resolution else self._model.equations.loads(loads)
        self._require_unchanged()
        self._model.constraints.require_compatible(block)
        is_our_copy = isinstance(block, np.ndarray) and not isinstance(loads, np.ndarray | PETSc.Mat)
        return self._answer(block, tolerances, resolution, fallback=fallback, overwrite=is_our_copy)

    def _answer(
        self,
        loads: LoadBlock,
        tolerances: Tolerances,
        resolution: Resolution | None = None,
        *,
        fallback: bool = False,
        overwrite: bool = False,
    ) -> Batch:
        """For loads that have been read. With `overwrite`, the answers may take their memory."""
        model = self._with_physical(required=tolerances.physical_tol is not None)

        def reported(bounds: Bounds) -> Bounds:
            return Bounds(resolution.total(bounds.errors), bounds.norm) if resolution else bounds

        coefficients = inner(model.unknowns.comm, model.tests, loads)
        own, physical = model.bounds(loads, coefficients)
        covered = tolerances.met_by(reported(own).errors, reported(physical).errors if physical else None)
        fell_back = ~covered & bool(fallback)
        uncovered = dense(loads[:, fell_back]) if fell_back.any() else None
        fields = model.fields(coefficients, spare=loads if overwrite else None)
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
        """Prepare a map from loads to linear outputs, such as the pressures at `point_loads(V, sensors)`.

        Args:
            outputs: linear functionals, in any form that loads take.

        Returns:
            What to call with loads.

        Raises:
            TypeError, ValueError: for a bad output, or a loaded space whose geometry is not the energy.
        """
        self._require_unchanged()
        model = self._model if self.physical_tol is None else self._with_physical(required=True)
        problem = None if model.tests is model.basis else self._require_problem("readout")
        return Readout(model, outputs, self._tolerances, problem)

    def assess(self, functions: Fields, loads: Loads, *, weights: ArrayLike | None = None) -> Assessment:
        """The novelty, stability and exact gain <b, D^+ b> of one block of candidates. In energy it needs no solve.

        Args:
            functions: the block.
            loads, weights: as in `refine`.

        Returns:
            What the block would add to this space, which stays as it is.

        Raises:
            TypeError, ValueError: for a bad argument, or a space without its problem.
        """
        problem = self._require_problem("assess")
        family, candidates = LoadFamily.read(problem, loads, weights), problem.unknowns.functions(functions)
        return assess(self._incumbent(problem), candidates, problem.geometry.pull_back(family.block), family.law)

    def near_oracle(
        self,
        pool: Iterable[Fields],
        loads: Loads,
        chosen: int | Sequence[int],
        *,
        weights: ArrayLike | None = None,
        ranking_error: float = 0.0,
    ) -> NearOracle:
        """Certify some members of a pool against the best choice of as many.

        Args:
            pool: its members, each a function or a block.
            loads, weights: as in `refine`. Gains are the weighted means of those of `assess`.
            chosen: the members' indices in the order of their choice, or a number to choose greedily.
            ranking_error: the relative error in the gains that chose.

        Returns:
            The gain of the choice, and the share of the best gain that it is proven to have.

        Raises:
            TypeError, ValueError: for a bad argument, or a space without its problem.
        """
        problem = self._require_problem("near_oracle")
        members, family = list(map(problem.unknowns.functions, pool)), LoadFamily.read(problem, loads, weights)
        if not members or not all(member.shape[1] for member in members):
            raise ValueError("the pool, and each of its blocks, must hold at least one function")
        innovation = self._incumbent(problem).innovate(np.hstack(members))
        residual = innovation.products(problem.comm, problem.geometry.pull_back(family.block))
        residual *= np.sqrt(family.law)
        blocks = consecutive([member.shape[1] for member in members])
        return near_oracle(innovation.coordinates, residual, blocks, chosen, ranking_error)

    def riesz_bounds(self, levels: Iterable[Iterable[Field]]) -> RieszBounds:
        """Bounds A and B with A |c|^2 <= |sum c_i f_i|^2 <= B |c|^2 modulo this space, for blocks added in turn.

        Args:
            levels: the blocks of functions f, in their order and at their own scale.

        Returns:
            The successive Riesz bounds.

        Raises:
            TypeError, ValueError: for a bad argument, or a space without its problem.
        """
        problem = self._require_problem("riesz_bounds")
        incumbent, coordinates = self._incumbent(problem), []
        for level in levels:
            new = incumbent.absorb(problem.unknowns.functions(level))
            coordinates.append((new.represented[self.dim :] * new.norms, new.coordinates * new.norms))
        return successive_riesz(coordinates)

    def inf_sup(self, norm: Bilinear | None = None, tests: Iterable[Field] | None = None) -> float:
        """The discrete inf-sup constant: the least, over u in this space, of sup_v |a(u, v)| / (|u| |v|).

        Args:
            norm: of u, as a form or a matrix. The default is L2. The geometry gives the norm of v.
            tests: functions that span the v. The default is the whole test space.

        Returns:
            The constant.

        Raises:
            TypeError, ValueError: for a bad argument, or a space without its problem.
        """
        problem = self._require_problem("inf_sup")
        visibility = Visibility(problem.geometry, self._incumbent(problem), norm)
        return visibility.constant(None if tests is None else problem.unknowns.functions(tests))

    def paired_tests(self, least: float, norm: Bilinear | None = None, tests: Iterable[Field] = ()) -> list[Field]:
        """Find the test functions that make this space stable.

        Args:
            least: the inf-sup constant to reach.
            norm, tests: as in `inf_sup`, but by default there are no tests yet.

        Returns:
            The optimal test functions that, added to `tests`, raise the constant to `least`.

        Raises:
            TypeError, ValueError: for a bad argument, or a space without its problem.
        """
        problem, least = self._require_problem("paired_tests"), real_in("least", least, 0, open_below=True)
        visibility = Visibility(problem.geometry, self._incumbent(problem), norm)
        return list(map(problem.unknowns.wrap, visibility.paired(problem.unknowns.functions(tests), least).T))

    def save(self, path: str | os.PathLike) -> None:
        """Write the space and its mesh to one file, which appears whole or not at all.

        Args:
            path: of the HDF5 file, which replaces any that is there.

        Raises:
            ValueError: for an element or a guarantee that no file can hold without loss.
            OSError: if the file cannot be written.
        """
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


def span_of(problem: Problem, source: Space | Fields | None) -> tuple[Incumbent, Fingerprints | None]:
    """The span in this problem's geometry, and the prints of the loads that built it, if it is a space."""
    block = span_columns(problem, source)
    problem.geometry.require_room(block.shape[1])
    known = source._model.fingerprints if isinstance(source, Space) else None
    if known and anywhere(problem.comm, len(known.witnesses) != problem.system.equations.local_size):
        known = None
    return Incumbent.spanning(problem.geometry, block), known


def span_columns(problem: Problem, source: Space | Fields | None) -> Block:
    """A new block of the functions, or of a space's basis."""
    if isinstance(source, Space):
        source = source._model.basis if source.problem is problem else source.functions()
    return problem.unknowns.functions([] if source is None else source)


def problem_of(space: object, purpose: str) -> Problem:
    if not isinstance(space, Space):
        raise TypeError(f"expected a srfire.Space, got {type(space).__name__}")
    return space._require_problem(purpose)
