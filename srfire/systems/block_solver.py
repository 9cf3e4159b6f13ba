"""The iterative solver that takes a whole block of loads at once, and the parameters for which it can stand in."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..fem.form_operator import FormOperator
from ..fem.multigrid import has_block_levels
from ..fem.row_kernels import RowMatrix, RowWeights
from ..linalg.block_cg import block_cg
from ..linalg.block_gmres import block_gmres
from ..linalg.blocks import Block, copy_into
from ..linalg.iteration import Equations, Progress, Stopping, as_product
from ..linalg.memory import TRIFLE, memory_at_hand
from ..linalg.operators import MatrixOperator, Operator, adjoint_of
from ..linalg.solvers import KrylovSolver, Options, pinned
from .options import NEED_NO_ENTRIES, FormSystem
from .v_cycle import algebraic_cycle, geometric_cycle

# PETSc applies these to a block. Each is symmetric if the matrix is, which block CG needs.
_FROM_PETSC = ("bjacobi", "icc", "ilu", "pbjacobi", "sor")
_UNDERSTOOD = ("ksp_", "mat_type", "pc_type", "pc_gamg_", "pc_factor_levels")
_WIDEST = {"cg": 32, "gmres": 8, "preonly": 32}  # GMRES orthogonalizes against all that it has, at a growing cost
_WORK_BLOCKS = 16  # as large as the loads, in a checked solve by multigrid CG
_TIGHT = 1e-6
_MOST_FROM_A_PASS = 1e-12  # beyond it, the true residual no longer follows the iteration's own
_MEMORY_SHARE = 0.5  # of what is at hand


class BlockSolver:
    """`method` is a `ksp_type`. `iterations` counts those of all solves so far, once for each column of the block."""

    def __init__(self, operator: Operator, method: str, stopping: Stopping, build: Callable[[bool], Equations]) -> None:
        """`build` makes the equations, or if asked their adjoint."""
        self._operator, self.method, self.stopping, self.iterations = operator, method, stopping, 0
        self._equations = cache(build)
        self._equations(False)

    def width(self, comm: MPI.Intracomm) -> int:
        """How many columns to take at once, with the memory that each rank of `comm` now has at hand."""
        operator, width = self._operator, _WIDEST[self.method]
        blocks = _WORK_BLOCKS + self.stopping.restart * (self.method == "gmres")
        for_a_column = blocks * np.dtype(PETSc.ScalarType).itemsize * operator.size / operator.comm.size
        if width * for_a_column > TRIFLE:
            width = int(np.clip(_MEMORY_SHARE * memory_at_hand(comm) // for_a_column, 1, width))
        if isinstance(operator, FormOperator) and width > operator.width:
            width -= width % operator.width  # the rest would be padded
        return width

    @property
    def is_tight(self) -> bool:
        """Whether it answers only once it has converged to many digits, and otherwise fails."""
        return self.method != "preonly" and self.stopping.rtol <= _TIGHT and self.stopping.atol == 0

    @property
    def can_aim(self) -> bool:
        """At any residual that a check asks for. A user's limit on the iterations was set for the user's tolerance."""
        return self.method == "cg" and self.stopping.max_iterations >= Stopping.max_iterations

    @contextmanager
    def loosened(self, rtol: float, row_sizes: NDArray | None) -> Iterator[None]:
        own = self.stopping
        if row_sizes is not None and self.can_aim and rtol > 0:
            self.stopping = Stopping(max(rtol, _MOST_FROM_A_PASS), 0.0, own.max_iterations, row_sizes=row_sizes)
        elif rtol > own.rtol:
            self.stopping = replace(own, rtol=rtol)
        try:
            yield
        finally:
            self.stopping = own

    def solve(self, loads: Block, out: Block | None = None, *, adjoint: bool = False) -> Block:
        out = np.empty(loads.shape, PETSc.ScalarType, order="F") if out is None else out
        equations = self._equations(adjoint and self.method != "cg")
        if self.method == "preonly":
            corrections = np.empty(loads.shape, out.dtype)
            equations.preconditioner(loads.shape[1])(np.ascontiguousarray(loads), corrections)
            copy_into(out, corrections)
            return out
        out[:], progress = 0, Progress(self.stopping)
        with np.errstate(all="ignore"):  # what is not finite is refused with a message
            (block_cg if self.method == "cg" else block_gmres)(equations, loads, out, progress)
        self.iterations += progress.products
        return out


def takes_blocks(operator: Operator, parameters: Options, forms: FormSystem | None, *, definite: bool) -> bool:
    """Whether a `BlockSolver` does all that the parameters ask. They must name a `ksp_type` and a `pc_type`."""
    method, preconditioner = parameters["ksp_type"], parameters["pc_type"]
    if Stopping.read(parameters) is None or not all(key.startswith(_UNDERSTOOD) for key in parameters):
        return False
    if method not in _WIDEST or (method == "cg" and not definite):
        return False
    if preconditioner == "mg":
        # PETSc smooths a matrix by SOR, on which a problem that is not definite may depend.
        is_smoothed_alike = definite or isinstance(operator, FormOperator)
        return forms is not None and is_smoothed_alike and has_block_levels(forms.form)
    return preconditioner == "gamg" or (method != "preonly" and preconditioner in (*NEED_NO_ENTRIES, *_FROM_PETSC))


def block_solver(
    operator: Operator, nullspace: Block, parameters: Options, prefix: str, forms: FormSystem | None
) -> BlockSolver:
    """For parameters that `takes_blocks` allows."""
    stopping = Stopping.read(parameters)
    assert stopping is not None
    if parameters["pc_type"] == "mg":
        assert forms is not None
        build = partial(_with_meshes, operator, nullspace, forms)
    elif parameters["pc_type"] in NEED_NO_ENTRIES:
        build = partial(_with_diagonal, operator, nullspace, parameters["pc_type"])
    else:
        build = partial(_with_entries, operator, nullspace, parameters, prefix)
    return BlockSolver(operator, parameters["ksp_type"], stopping, build)


def _with_meshes(operator: Operator, nullspace: Block, forms: FormSystem, adjoint: bool) -> Equations:
    if adjoint:
        forms = replace(forms, form=fd.adjoint(forms.form))
        operator = FormOperator(forms.form, forms.bcs, forms.compiler_parameters)
    cycle = geometric_cycle(operator, forms, nullspace)
    return Equations(operator.comm, cycle.apply, cycle.for_width, nullspace)


def _with_diagonal(operator: Operator, nullspace: Block, kind: str, adjoint: bool) -> Equations:
    diagonal = operator.diagonal() if kind == "jacobi" else np.ones(operator.local_size)
    weights = RowWeights(operator.comm, 1 / np.where(diagonal == 0, 1, diagonal.conj() if adjoint else diagonal))
    apply = as_product(operator.apply_adjoint) if adjoint else operator.apply_into
    if isinstance(operator, MatrixOperator):
        apply = RowMatrix(adjoint_of(operator.assembled()) if adjoint else operator.assembled()).apply_into
    return Equations(operator.comm, apply, lambda _: weights.apply_into, nullspace)


def _with_entries(operator: Operator, nullspace: Block, parameters: Options, prefix: str, adjoint: bool) -> Equations:
    matrix = pinned(operator.assembled(), nullspace)
    matrix = adjoint_of(matrix) if adjoint else matrix
    own = {key: value for key, value in parameters.items() if not key.startswith("ksp_")}
    if parameters["pc_type"] == "gamg":
        cycle = algebraic_cycle(matrix, own, prefix)
        return Equations(operator.comm, cycle.apply, cycle.for_width)
    precondition = as_product(KrylovSolver(matrix, own | {"ksp_type": "preonly"}, prefix).solve)
    return Equations(operator.comm, RowMatrix(matrix).apply_into, lambda _: precondition)
