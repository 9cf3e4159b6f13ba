"""A full solve, as a reduced system for one value, so that its answer has bounds and gradients like any other."""

from itertools import count

import numpy as np

from ..linalg.blocks import Block
from ..linalg.noise import Stream, seed_sequence
from ..linalg.solvers import RESONANT
from ..runtime.stability import Stability
from ..schur.incumbent import Incumbent
from ..support.guarantee import Guarantee
from .reading.affine import AffineProblem
from .space.fitting import Fitting, RandomTests
from .space.methods import System
from .space.projection import Projection
from .space.selection import Needs, errors_of, residuals_of
from .space.sketches import ExactSketch, ProbeSketch, sketch_for
from .stability.matrices import Singular, TermMatrices
from .stability.pencils import Natural


def full_solve(problem: AffineProblem, guarantee: Guarantee) -> tuple[System, Block]:
    """On the span of the solution and the duals at the problem's `centre`, with a basis of that span."""
    row, sides = problem.centre, len(problem.sides)
    weights = problem.weights(row[None])
    gammas = weights[:, weights.shape[1] - problem.data.shape[1] :]
    needs = Needs(np.tile(row, (sides, 1)), np.arange(sides), np.ones(sides), np.eye(sides, 1) * gammas)
    return (_in_energy if problem.given.norm is None else _in_norm)(problem, needs, guarantee)


def _in_energy(problem: AffineProblem, needs: Needs, guarantee: Guarantee) -> tuple[System, Block]:
    geometry, thetas = problem.reference.geometry, problem.thetas(problem.centre[None])
    loads, none = residuals_of(problem, problem.lifts[:, :0], needs), np.zeros(thetas.shape[1])
    basis = Incumbent.spanning(geometry, geometry.respond(loads, accuracy=0)).basis
    projection = Projection(problem, sketch_for(geometry, guarantee, seed_sequence(0, Stream.BOUND)))
    # Its terms need no bounds, since it is asked only where the operator is the reference itself.
    return projection.extended(projection.of_lifts(Stability(none, none, none, thetas, np.ones(1))), basis), basis


def _in_norm(problem: AffineProblem, needs: Needs, guarantee: Guarantee) -> tuple[System, Block]:
    matrices, (theta,) = TermMatrices(problem), problem.thetas(problem.centre[None])
    seeds = (seed_sequence(0, Stream.WITNESS, run) for run in count())
    try:
        constant = Natural(matrices, theta, seeds, guarantee == Guarantee.EXACT).scale - np.abs(theta) @ matrices.slack
    except Singular as error:
        raise ValueError(f"at {problem.given.box.in_words(problem.centre)} {RESONANT}") from error
    basis = Incumbent.spanning(matrices.admitting, errors_of(matrices, problem.lifts[:, :0], needs)).basis
    fitting = Fitting(matrices, ExactSketch(matrices.geometry), None)
    if guarantee == Guarantee.PROBABILISTIC and matrices.geometry.has_probes:
        sketch = ProbeSketch(matrices.geometry, seed_sequence(0, Stream.BOUND), 1)
        fitting = Fitting(matrices, sketch, RandomTests(matrices, 0))
    return fitting.extended(fitting.of_lifts(lambda thetas: np.full(len(thetas), constant)), basis), basis
