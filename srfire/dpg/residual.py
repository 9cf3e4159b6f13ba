"""The whole residual of a DPG problem, and the checks that its certificates share."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..fem.unknowns import Field, Load
from ..linalg.blocks import Block, largest_entries, lengths
from ..linalg.definite import random_vectors
from ..linalg.dense import EPSILON
from ..linalg.parallel import anywhere
from ..problem import Problem, require_problem
from ..systems.least_squares import LeastSquaresSystem
from ..systems.system import System


def residual_norm(problem: Problem, load: Load, u: Field) -> float:
    """|F - B u| in the dual of the problem's test space. No solver takes part.

    Unlike a reduced solution's `error`, it includes the residual that the full solution leaves. If the form's
    quadrature is exact, it is a lower bound on the norm in any larger test space.

    Args:
        problem: one with the geometry `BrokenTest`.
        load: F.
        u: a function in the trial space.

    Returns:
        The norm, in absolute terms.

    Raises:
        ValueError: if the problem has another geometry, or there is not exactly one load and one function.
    """
    whitened = broken_system(problem).whitener.apply(residual_of(problem, load, u))
    return float(lengths(problem.comm, whitened)[0])


def residual_of(problem: Problem, load: Load, u: Field) -> Block:
    loads, functions = problem.read_loads(load), problem.unknowns.functions(u)
    if loads.shape[1] != 1 or functions.shape[1] != 1:
        raise ValueError(f"expected one load and one function, got {loads.shape[1]} and {functions.shape[1]}")
    return loads - problem.system.apply(functions)


def norm_rounding(system: LeastSquaresSystem) -> NDArray:
    """The relative error of each cell's squared test norm, in the standard model: eps times its scaled condition.

    It grows as the square of the flow's speed over the cell's size, and no trial solve shows it.
    """
    whiteners = system.whitener.matrices
    roots = np.linalg.norm(np.linalg.inv(whiteners), axis=2)  # of the Gram matrices' diagonals
    return 4 * EPSILON * np.linalg.norm(whiteners * roots[:, None, :], axis=(1, 2)) ** 2


def require_boundary_values(problem: Problem, u: Field) -> None:
    values = problem.unknowns.functions(u)
    misfit = np.abs(values[:, 0] - problem.lift)[broken_system(problem).boundary_rows]
    if anywhere(problem.comm, np.any(misfit > 1e-13 * largest_entries(problem.comm, values)[0])):
        raise ValueError("the function does not have the problem's boundary values, which are zero on an inflow")


def broken_system(problem: Problem) -> LeastSquaresSystem:
    require_problem(problem)
    if not isinstance(problem.system, LeastSquaresSystem):
        raise ValueError("this needs a problem with the geometry srfire.geometry.BrokenTest")
    return problem.system


def factorized(system: System) -> System:
    """With a direct solver, whatever the user's. An iteration's error would enter a certificate unseen."""
    if system.is_exact:
        return system
    options = replace(system.options, parameters={"pc_type": "cholesky"}, prefix=f"{system.options.prefix}direct_")
    return replace(system, options=options)


def nested_systems(problem: Problem, richer: Problem) -> tuple[LeastSquaresSystem, LeastSquaresSystem]:
    """Of one form on two test spaces. The larger must see at least as much of a random function, in every cell."""
    coarse, fine = broken_system(problem), broken_system(richer)
    if richer.function_space != problem.function_space:
        raise ValueError("the richer problem must have the same trial space, on the same mesh")
    in_cells = coarse.form.trials.gather(random_vectors(coarse.operator, 1))
    less, more = (np.linalg.norm(system.whitened.matrices @ in_cells, axis=1) for system in (coarse, fine))
    if richer.test_space.dim() <= problem.test_space.dim() or anywhere(problem.comm, np.any(less > 1.001 * more)):
        raise ValueError("the richer problem must be the same form and norm, on a test space that contains the other")
    return coarse, fine
