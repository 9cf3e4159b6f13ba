"""A full solve, as a reduced system for one value, so that its answer has bounds and gradients like any other."""

import numpy as np

from ..linalg.blocks import Block
from ..linalg.noise import Stream, seed_sequence
from ..runtime.galerkin import ReducedSystem
from ..runtime.stability import Stability
from ..schur.incumbent import Incumbent
from ..support.guarantee import Guarantee
from .affine import AffineProblem
from .projection import Projection
from .selection import Needs, residuals_of
from .sketches import sketch_for


def full_solve(problem: AffineProblem, guarantee: Guarantee) -> tuple[ReducedSystem, Block]:
    """On the span of the solution and the duals at the problem's `centre`, with a basis of that span."""
    row, geometry, sides = problem.centre, problem.reference.geometry, len(problem.sides)
    thetas, weights = problem.thetas(row[None]), problem.weights(row[None])
    gammas, none = weights[:, weights.shape[1] - problem.data.shape[1] :], np.zeros(thetas.shape[1])
    needs = Needs(np.tile(row, (sides, 1)), np.arange(sides), np.ones(sides), np.eye(sides, 1) * gammas)
    loads = residuals_of(problem, problem.lifts[:, :0], needs)
    basis = Incumbent.spanning(geometry, geometry.respond(loads, accuracy=0)).basis
    projection = Projection(problem, sketch_for(geometry, guarantee, seed_sequence(0, Stream.BOUND)))
    # Its terms need no bounds, since it is asked only where the operator is the reference itself.
    return projection.extended(projection.of_lifts(Stability(none, none, none, thetas, np.ones(1))), basis), basis
