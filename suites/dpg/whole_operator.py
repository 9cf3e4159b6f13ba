"""The control for the Schur intervals: the same idea without eliminating the traces."""

from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from srfire.certify import Enclosure

from ..harness.context import require
from ..models.transport import Channel


class WholeOperator:
    """`factor` is Lanczos's 1 / lambda_min of the normal matrix with unit diagonal."""

    def __init__(self, channel: Channel) -> None:
        self._channel, self._problem = channel, channel.transport.problem
        problem, normal = self._problem, self._problem.operator.assembled().copy()
        self._scales = normal.getDiagonal()
        self._scales.array[:] = 1 / np.sqrt(self._scales.array_r)
        normal.diagonalScale(self._scales, self._scales)
        self.factor = _norm_of_inverse(normal)
        volume = self._scales.array_r[: problem.function_space[0].dof_dset.size]
        # The largest L2 norm of a unit vector in these coordinates.
        self._physical = max(problem.comm.allgather(volume.max(initial=0))) / np.sqrt(4 * channel.field.size)

    def interval(self, load: Any, u: fd.Function, iterations: int) -> Enclosure:
        problem, normal = self._problem, self._problem.operator.mat
        (correction, residual), image = normal.createVecs(), normal.createVecLeft()
        misfit = problem.read_loads(load) - problem.system.apply(problem.unknowns.functions(u))
        residual.array_w[:] = problem.geometry.pull_back(misfit)[:, 0]
        solver = PETSc.KSP().create(problem.comm)
        solver.setOperators(normal)
        solver.setType("cg")
        solver.pc.setType("jacobi")
        solver.setNormType(PETSc.KSP.NormType.NONE)  # so that it takes all the iterations
        solver.setTolerances(max_it=iterations)
        solver.solve(residual, correction)
        normal.mult(correction, image)
        remainder = ((residual - image) * self._scales).norm()
        centre = self._channel.distance(problem.unknowns.wrap(correction.array_r))
        radius = self._physical * self.factor * remainder + 1e-10 * centre
        return Enclosure(max(centre - radius, 0.0), centre + radius)


def _norm_of_inverse(matrix: PETSc.Mat) -> float:
    """|A^-1 v|, for the eigenvector v that SLEPc finds nearest to zero."""
    solver, (vector, image) = SLEPc.EPS().create(matrix.comm), matrix.createVecs()
    solver.setOperators(matrix)
    solver.setTarget(0)
    solver.setTolerances(1e-3)
    inverse = solver.getST()
    inverse.setType("sinvert")
    inverse.getKSP().setType("preonly")
    inverse.getKSP().pc.setType("cholesky")
    inverse.getKSP().pc.setFactorSolverType("mumps")
    solver.solve()
    require(solver.getConverged() > 0, "Lanczos converges on the whole operator")
    solver.getEigenvector(0, vector)
    inverse.apply(vector, image)
    return float(image.norm())
