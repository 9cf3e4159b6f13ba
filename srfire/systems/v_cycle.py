"""One V-cycle of multigrid on a whole block, whether its levels come from meshes or from PETSc's aggregation."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..fem.form_operator import FormOperator
from ..fem.multigrid import coarser_problem, prolongation
from ..fem.row_kernels import RowMatrix, RowWeights
from ..linalg.blocks import Block, inner, lengths, subtract_combination
from ..linalg.iteration import Product, as_product
from ..linalg.noise import check_normals
from ..linalg.operators import MatrixOperator, Operator, adjoint_of, multiply
from ..linalg.parallel import owned_range
from ..linalg.solvers import KrylovSolver, Options, lu, pinned
from .options import FormSystem

_SWEEPS = 2  # before the coarse correction, and as many after it
_DAMPED = (0.1, 1.1)  # the part of the spectrum that they damp, in units of the estimate of its end
_ARNOLDI_STEPS = 10
_NULL_PIVOTS = {"mat_mumps_icntl_24": 1}  # are passed over, since a singular form is refused elsewhere


@dataclass(frozen=True)
class Level:
    """An operator, its smoother, and the transfers to and from the next coarser level."""

    apply: Product
    sweeps: list[RowWeights]
    prolongation: RowMatrix
    restriction: RowMatrix

    @classmethod
    def of(cls, apply: Product, diagonal: NDArray, transfer: PETSc.Mat) -> "Level":
        """Jacobi sweeps, weighted by the reciprocal roots of Chebyshev's polynomial, make up Chebyshev's smoother."""
        comm, diagonal = transfer.comm.tompi4py(), np.where(diagonal == 0, 1, diagonal)
        low, high = _largest_eigenvalue(comm, apply, diagonal) * np.array(_DAMPED)
        roots = (high + low) / 2 + (high - low) / 2 * np.cos(np.pi * (np.arange(_SWEEPS) + 0.5) / _SWEEPS)
        sweeps = [RowWeights(comm, 1 / (root * diagonal)) for root in roots]
        return cls(apply, sweeps, RowMatrix(transfer), RowMatrix(adjoint_of(transfer)))


class VCycle:
    """`levels` go from fine to coarse, and the matrix below the last is factorized. `apply` is the finest operator."""

    def __init__(self, levels: list[Level], coarsest: PETSc.Mat) -> None:
        self._levels = levels
        self.apply = levels[0].apply if levels else RowMatrix(coarsest).apply_into
        self._solve_coarsest = as_product(lu(coarsest, _NULL_PIVOTS).solve)

    def for_width(self, width: int) -> Product:
        """The cycle, with its own work space for blocks of this width."""
        cycle: Product = self._solve_coarsest
        for level in reversed(self._levels):
            fine, coarse = level.prolongation.shape
            work = [np.empty((rows, width), PETSc.ScalarType) for rows in (fine, coarse, coarse)]
            cycle = partial(_cycle, level, cycle, work)
        return cycle


def _cycle(level: Level, below: Product, work: list[Block], loads: Block, out: Block) -> None:
    images, coarse_loads, coarse_solutions = work

    def smooth(sweeps: list[RowWeights]) -> None:
        for sweep in sweeps:
            level.apply(out, images)
            sweep.relax(loads, images, out)

    level.sweeps[0].apply_into(loads, out)
    smooth(level.sweeps[1:])
    level.apply(out, images)
    level.restriction.apply_into(np.subtract(loads, images, out=images), coarse_loads)
    below(coarse_loads, coarse_solutions)
    level.prolongation.apply_into(coarse_solutions, out, adds=True)
    smooth(level.sweeps)


def geometric_cycle(operator: Operator, forms: FormSystem, nullspace: Block) -> VCycle:
    """The form on each coarser mesh, matrix-free unless the operator is assembled. It must have `block_levels`."""
    form, bcs, levels = forms.form, forms.bcs, []
    is_assembled = isinstance(operator, MatrixOperator)
    width = operator.width if isinstance(operator, FormOperator) else None  # so that all levels share a kernel
    while coarser := coarser_problem(form, bcs):
        transfer = prolongation(coarser, (form, bcs))
        apply = RowMatrix(operator.assembled()).apply_into if is_assembled else operator.apply_into
        levels.append(Level.of(apply, operator.diagonal(), transfer))
        nullspace = multiply(transfer, nullspace, transpose=True)  # near enough to choose the rows to pin
        transfer.destroy()
        form, bcs = coarser
        operator = FormOperator(form, bcs, forms.compiler_parameters, width=width)
        if is_assembled:
            operator = MatrixOperator(operator.assembled())
    return VCycle(levels, pinned(operator.assembled(), nullspace))


def algebraic_cycle(matrix: PETSc.Mat, parameters: Options, prefix: str) -> VCycle:
    """On the levels that PETSc's smoothed aggregation finds under these parameters."""
    aggregation = KrylovSolver(matrix, dict(parameters) | {"ksp_type": "preonly"}, prefix).ksp
    levels, pc = [], aggregation.pc
    for number in range(pc.getMGLevels() - 1, 0, -1):
        own = pc.getMGSmoother(number).getOperators()[0]
        levels.append(Level.of(RowMatrix(own).apply_into, own.getDiagonal().array_r, pc.getMGInterpolation(number)))
    coarsest = pc.getMGCoarseSolve().getOperators()[0].copy()
    aggregation.destroy()
    return VCycle(levels, coarsest)


def _largest_eigenvalue(comm: MPI.Intracomm, apply: Product, diagonal: NDArray) -> float:
    """Of the operator over its diagonal, in magnitude, as a few steps of Arnoldi's method estimate it."""
    roots = np.sqrt(np.abs(diagonal))[:, None]
    basis = np.empty((len(diagonal), _ARNOLDI_STEPS), PETSc.ScalarType, order="F")
    projected = np.zeros((_ARNOLDI_STEPS + 1, _ARNOLDI_STEPS), PETSc.ScalarType)
    vector = np.array(check_normals(owned_range(comm, len(diagonal)), 1), PETSc.ScalarType)
    length, signed_roots = lengths(comm, vector)[0], diagonal[:, None] / roots
    for step in range(_ARNOLDI_STEPS):
        known = basis[:, : step + 1]
        np.divide(vector, length, out=known[:, step:])
        apply(known[:, step:] / roots, vector)
        vector /= signed_roots
        projected[: step + 1, step : step + 1] = overlap = inner(comm, known, vector)
        subtract_combination(vector, known, overlap)
        projected[step + 1, step] = length = np.sqrt(inner(comm, vector, vector).real[0, 0])
        if length <= 1e-6 * np.abs(projected).max():  # a tiny level has no more directions
            break
    return float(np.abs(np.linalg.eigvals(projected[: step + 1, : step + 1])).max()) or 1.0
