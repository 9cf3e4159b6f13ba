"""Check the two operators of an evolution."""

import numpy as np
import ufl
from petsc4py import PETSc

from ..fem.conditions import Conditions
from ..linalg.blocks import Block, Matrix
from ..linalg.dense import adjoint, ratio, squares
from ..linalg.operators import adjoint_of, from_local_rows, local_rows
from ..linalg.parallel import all_reduce, anywhere
from ..linalg.solvers import NotDefinite
from ..problem import Problem
from ..systems.building import Bilinear, operator_like


def mass_problem(mass: Bilinear, bcs: Conditions, mat_type: str | None = "aij") -> Problem:
    if not (is_form := isinstance(mass, ufl.BaseForm)) and bcs is not None:
        raise ValueError("bcs need forms: leave the fixed unknowns out of the matrices")
    try:
        problem = Problem(mass, bcs, mat_type=mat_type) if is_form else Problem.from_matrix(mass)
    except NotDefinite as error:
        raise error.renamed("the mass") from error
    if anywhere(problem.comm, problem.lift.any()):
        raise ValueError("an evolution needs zero Dirichlet data: move other data into the load")
    if problem.unknowns.paired:
        raise ValueError("on a real PETSc build an evolution needs real matrices")
    return problem


def read_generator(problem: Problem, generator: Bilinear) -> PETSc.Mat:
    """Assembled, with zero rows and columns on Dirichlet unknowns."""
    rows = local_rows(operator_like(problem.system, generator, "the generator").assembled())
    if anywhere(problem.comm, not np.isfinite(rows.data).all()):
        raise ValueError("the generator is not finite: a coefficient holds a NaN or an infinity")
    rows.data[np.isin(rows.tocoo().row, problem.constraints.rows)] = 0
    rows.eliminate_zeros()
    return from_local_rows(problem.comm, rows, problem.unknowns.local_size)


def skew_defect(diagonal_blocks: list[Matrix | PETSc.Mat], coupling: tuple[Block, Block] | None = None) -> float:
    """|J + J*| / |J| in the Frobenius norm. The `coupling` is an off-diagonal block and the other's adjoint."""
    sums = np.zeros(2)
    for block in diagonal_blocks:
        if isinstance(block, PETSc.Mat):
            comm, mirrored = block.comm.tompi4py(), adjoint_of(block)
            sums += (block + mirrored).norm() ** 2, block.norm() ** 2
        else:
            sums += squares(block + adjoint(block)), squares(block)
    if coupling:
        sums += all_reduce(comm, [2 * squares(coupling[0] + coupling[1]), squares(coupling[0]) + squares(coupling[1])])
    return float(np.sqrt(ratio(*sums)))
