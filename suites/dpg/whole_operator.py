"""The control for the Schur intervals: the same idea without eliminating the traces."""

from typing import Any

import firedrake as fd
import numpy as np

from srfire.certify import Enclosure
from srfire.dpg.residual import broken_system, residual_of
from srfire.linalg.blocks import largest_entries, lengths
from srfire.linalg.eigen import dominant_subspace
from srfire.linalg.solvers import KrylovSolver

from ..models.transport import Channel


class WholeOperator:
    """`factor` is Lanczos's 1 / lambda_min of the normal matrix with unit diagonal."""

    def __init__(self, channel: Channel) -> None:
        self._channel, self._problem = channel, channel.transport.problem
        problem, normal = self._problem, broken_system(self._problem).normal
        self._roots = roots = np.sqrt(problem.operator.diagonal())[:, None]
        vector = dominant_subspace(problem.operator, lambda x: roots * normal.solve(roots * x), 1, spare=0, tol=1e-3)
        self.factor = float(lengths(problem.comm, roots * normal.solve(roots * vector[:, :1]))[0])
        volume = roots[: problem.function_space[0].dof_dset.size]
        # The largest L2 norm of a unit vector in these coordinates.
        self._physical = largest_entries(problem.comm, 1 / volume)[0] / np.sqrt(4 * channel.field.size)

    def interval(self, load: Any, u: fd.Function, iterations: int) -> Enclosure:
        problem = self._problem
        parameters = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": iterations, "ksp_convergence_test": "skip"}
        residual = problem.geometry.pull_back(residual_of(problem, load, u))
        correction = KrylovSolver(problem.operator.mat, parameters, "whole_").solve(residual)
        remainder = lengths(problem.comm, (residual - problem.operator.apply(correction)) / self._roots)[0]
        centre = self._channel.distance(problem.unknowns.wrap(correction[:, 0]))
        radius = self._physical * self.factor * remainder + 1e-10 * centre
        return Enclosure(max(centre - radius, 0.0), centre + radius)
