"""The Schur operator of the physical unknowns, and the L2 intervals that CG on it gives.

The *physical* unknowns are the volume fields. A smaller residual need not mean a smaller error in them.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..certify.continuum import Enclosure
from ..fem.broken_forms import CellLayout, CellOperator, NormalOperator, assemble_cells, inverse_roots
from ..fem.cells import slot_ranges
from ..fem.forms import l2_form
from ..fem.spaces import field_rows, is_broken
from ..fem.unknowns import Field, Load
from ..geometry.base import ROUNDING_SAFETY
from ..linalg.blocks import Block, column_dots, lengths
from ..linalg.dense import adjoint
from ..linalg.eigen import dominant_subspace
from ..linalg.operators import LinearMap
from ..linalg.parallel import anywhere, global_max
from ..linalg.solvers import KrylovSolver, SolverError, shows_definiteness
from ..problem import Problem
from ..reduced.space import Space
from ..spectrum.definite import is_definite
from ..support.arguments import whole_at_least
from ..systems.options import SolverOptions
from ..systems.system import System
from .residual import broken_system, factorized, norm_rounding, require_boundary_values, residual_of

Answer: TypeAlias = Space | Field  # a Space stands for its answer to the load
_TRIED_SHARES = (0.99, 0.9, 0.5, 0.1)  # of the Lanczos value, which lies above the least eigenvalue


@dataclass(frozen=True)
class Interval(Enclosure):
    """An enclosure of an answer's L2 distance to the full discrete solution. Made by `PhysicalSchur.intervals`.

    Attributes:
        lower, upper, missing: as in `Enclosure`. Nothing is ever missing.
        estimate: the norm of CG's iterate, which is usually right long before the ends are close.
    """

    estimate: float = 0.0


@dataclass(frozen=True)
class Comparison:
    """Which of two answers is the nearer in L2 to the full discrete solution. Made by `PhysicalSchur.compare`.

    Attributes:
        better: 0 or 1 if the first or the second is provably the nearer, and else None.
        errors: the intervals that hold their two distances.
        iterations: those of CG after which the intervals were taken.
    """

    better: int | None
    errors: tuple[Interval, Interval]
    iterations: int

    @property
    def abstained(self) -> bool:
        """Whether the intervals still overlap, so that neither answer is provably the nearer."""
        return self.better is None


class PhysicalSchur(LinearMap):
    """The normal operator of an ultraweak problem with its traces eliminated, which gives errors in L2.

    S = Z_0* (I - P) Z_0, where Z_0 is the whitened form on the volume fields and P projects on the traces' images. It
    acts on coordinates that are orthonormal in L2, and `mat` is its PETSc shell. Its product needs only the traces'
    block factorized, while `coercivity` factorizes the whole normal matrix.

    Args:
        problem: one with the geometry `BrokenTest`, and discontinuous volume fields.

    Raises:
        ValueError: if the problem is of another kind, or no equation sees the solution in some cell.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._system = problem, broken_system(problem)
        system, space = self._system, problem.function_space
        numbers = sorted(set(range(len(space))) - system.trace_fields)
        if not numbers or not all(is_broken(space[i]) for i in numbers):
            raise ValueError("the physical Schur operator needs an ultraweak form, with discontinuous volume fields")
        self._rows = np.concatenate([np.r_[field_rows(space)[i]] for i in numbers])
        self._slots = np.concatenate([np.r_[slot_ranges(space)[i]] for i in numbers])
        if anywhere(problem.comm, np.isin(self._rows, system.constraints.rows).any()):
            raise ValueError("no equation sees the solution in some cells, as where the flow stagnates")
        super().__init__(problem.comm, len(self._rows), len(self._rows))
        fields = [space[i].collapse() for i in numbers]
        volume = CellLayout(fields[0] if len(fields) == 1 else fd.MixedFunctionSpace(fields))
        self._mass = CellOperator.of(l2_form(volume.space), volume, volume, None, "the L2 norm")
        self._whitener = inverse_roots(self._mass, "the L2 norm")
        self._norm_rounding = norm_rounding(system)

    @cached_property
    def _traces(self) -> System:
        system = self._system
        fixed = replace(system.constraints, rows=np.union1d(system.constraints.rows, self._rows))
        options = SolverOptions.read({"pc_type": "cholesky"}, f"{system.options.prefix}traces_")
        return System(system.unknowns, NormalOperator(system.whitened, fixed.rows), fixed, options, None, True)

    def apply(self, block: Block) -> Block:
        return self._reduce(self._system.operator.apply(self._embed(self._whitener.apply_adjoint(block))))

    def apply_adjoint(self, block: Block) -> Block:
        return self.apply(block)

    def _embed(self, volume: Block) -> Block:
        whole: Block = np.zeros((self._system.unknowns.local_size, volume.shape[1]), self.dtype, order="F")
        whole[self._rows] = volume
        return whole

    def _reduce(self, loads: Block) -> Block:
        """What is left of loads of the normal equations once the traces have answered them."""
        for _ in range(2):
            loads = loads - self._system.operator.apply(self._traces.solve(loads))
        return self._whitener.apply(loads[self._rows])

    @cached_property
    def coercivity(self) -> float:
        """A lower bound on the least eigenvalue of S, which is the square of the discrete inf-sup constant in L2.

        SLEPc finds the eigenvalue, and a Cholesky factorization of N - bound * mass shows that none lies lower.

        Raises:
            SolverError: if no factorization confirms a bound.
            ValueError: on a complex PETSc build with several ranks, where a factorization proves nothing.
        """
        normal = factorized(self._system.normal)

        def inverse(block: Block) -> Block:
            loads = self._embed(self._mass.apply(self._whitener.apply_adjoint(block)))
            return self._whitener.apply(self._mass.apply(normal.solve(loads)[self._rows]))

        vector = dominant_subspace(self, inverse, 1, spare=0, tol=3e-3)[:, :1]
        least = (column_dots(self.comm, vector, vector) / column_dots(self.comm, vector, inverse(vector)))[0]
        for bound in least * np.array(_TRIED_SHARES):
            matrices = self._system.stored.cell_matrices()
            matrices[:, self._slots[:, None], self._slots] -= bound * self._mass.matrices
            shifted = assemble_cells(self._system.form.trials, matrices, self._system.constraints.rows)
            if not shows_definiteness(shifted):
                raise ValueError("on a complex PETSc build the coercivity can be verified on one rank only")
            if is_definite(shifted):
                return float(bound / (1 + global_max(self.comm, self._norm_rounding)))
        raise SolverError("the coercivity constant is lost in rounding: no factorization confirms it")

    def intervals(self, load: Load, u: Field, iterations: int, *, precondition: bool = True) -> list[Interval]:
        """Enclose the L2 distance from an approximation's volume fields to those of the full discrete solution u_h.

        The error solves S d = r, for the residual r with the traces eliminated. Any iterate x of CG has
        |x| - |r - S x| / coercivity <= |u_h - u| <= |x| + |r - S x| / coercivity.
        An estimate of the rounding widens both ends.

        Args:
            load: one load of the problem.
            u: one function in its trial space, with its boundary values.
            iterations: the most to take.
            precondition: whether CG is preconditioned by Z_0* Z_0, which couples no cells.

        Returns:
            The enclosures after 0, 1, 2, ... iterations. The list ends early if CG converges.

        Raises:
            ValueError: if `load` or `u` is not as above, or `iterations` is negative.
            SolverError: as for `coercivity`.
        """
        limit = whole_at_least("iterations", iterations, 0)
        reduced, floor = self._residual(load, u)
        size = self._length(reduced)
        found: list[Interval] = []

        def record(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
            correction = size * ksp.buildSolution().array_r[:, None]
            centre, radius = self._length(correction), self._length(reduced - self.apply(correction)) / self.coercivity
            found.append(Interval(max(centre - radius - floor, 0.0), centre + radius + floor, estimate=centre))
            is_done = iteration >= limit or radius <= floor or residual < 1e-14
            return PETSc.KSP.ConvergedReason.CONVERGED_ITS if is_done else 0

        parameters = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_max_it": limit + 1}
        parameters["pc_type"] = "bjacobi" if precondition else "none"
        prefix = f"{self._system.options.prefix}schur_"
        solver = KrylovSolver(self.mat, parameters, prefix, self._cell_blocks if precondition else None)
        solver.ksp.setConvergenceTest(record)
        solver.solve(reduced / (size or 1.0))
        return found

    def _residual(self, load: Load, u: Field) -> tuple[Block, float]:
        """r, and an estimate of what rounding does to d.

        That grows with every term that cancels in r. And rounding in the test norm moves a least-squares solution, in
        proportion to the residual that it leaves.
        """
        problem, system, loads = self._problem, self._system, self._problem.read_loads(load)
        functions = problem.unknowns.functions(u)
        require_boundary_values(problem, u)
        functions[system.boundary_rows] = problem.lift[system.boundary_rows, None]  # they may differ by rounding
        residual = residual_of(problem, loads, functions)
        reduced, inf_sup = self._reduce(problem.geometry.pull_back(residual)), math.sqrt(self.coercivity)
        problem.geometry.admit(functions)
        whitened, cells = system.whitener.apply(np.hstack([loads, residual])), system.whitener.tests
        terms = lengths(self.comm, whitened).sum() + problem.geometry.norms(functions)[0]
        cancelled = ROUNDING_SAFETY * problem.geometry.rounding * (terms + self._length(reduced) / inf_sup)
        moved = self._length(cells.scatter(self._norm_rounding[:, None, None] * cells.gather(whitened[:, 1:])))
        return reduced, float(cancelled + moved) / inf_sup

    def compare(
        self, load: Load, first: Answer, second: Answer, *, max_iterations: int = 500, precondition: bool = True
    ) -> Comparison:
        """Decide which of two answers is the nearer in L2 to the full solution, once their intervals are disjoint.

        Args:
            load, precondition: as in `intervals`.
            first, second: each a function in the trial space, or a `Space`, which stands for its answer to the load.
            max_iterations: of CG for each answer, after which the comparison abstains.

        Returns:
            The decision, and the two intervals on which it rests.

        Raises:
            ValueError, SolverError: as for `intervals`.
        """
        answers = [item.solve(load).u if isinstance(item, Space) else item for item in (first, second)]
        most, limit = whole_at_least("max_iterations", max_iterations, 0), 8
        while True:  # a KSP cannot pause, so each round starts again with more room
            runs = [self.intervals(load, u, min(limit, most), precondition=precondition) for u in answers]
            for iteration in range(max(map(len, runs))):
                one, other = (run[min(iteration, len(run) - 1)] for run in runs)
                if one.beats(other) or other.beats(one):
                    return Comparison(better=int(other.beats(one)), errors=(one, other), iterations=iteration)
            if iteration < limit or limit >= most:
                return Comparison(better=None, errors=(one, other), iterations=iteration)
            limit *= 2

    @cached_property
    def _cell_blocks(self) -> PETSc.Mat:
        """Z_0* Z_0, which couples no cells."""
        images = self._system.whitened.matrices[:, :, self._slots] @ adjoint(self._whitener.matrices)
        return assemble_cells(self._mass.trials, adjoint(images) @ images, np.zeros(0, int))

    def _length(self, vector: NDArray) -> float:
        return float(lengths(self.comm, vector)[0])
