"""From a parametric problem to a certified model: grow, compress, look for worse values, and certify on fresh ones."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc
from pyadjoint import no_annotations

from ..candidates.functions import Candidates, as_families
from ..certify.error import choose_guarantee, probe_factor
from ..linalg.blocks import combine
from ..linalg.noise import Stream, seed_sequence
from ..refinement.result import Status
from ..runtime import Answers
from ..runtime.contents import Contents, Demands
from ..runtime.parameters import ManyValues
from ..support.arguments import real_in, whole_at_least
from ..support.guarantee import Guarantee
from .evolution import ParametricEvolution
from .evolution.reduce import Request, reduce_evolution
from .interpolation.accuracy import LEEWAY, SHARE, interpolated
from .model import ParametricModel
from .problem import ParametricProblem
from .result import Reduction
from .space.compression import Compressed, compress
from .space.growth import GrowingSpace
from .space.methods import method_for
from .space.sketches import sketch_for
from .space.training import Training
from .verdict import verdict

MAX_FUNCTIONS = 1500  # in the grown space. Each query factorizes a matrix of about that order.
_DEFAULT_TOL = 1e-2
_SEARCHES, _ATTEMPTS = 3, 8
_TIGHTENING = 0.85  # of the tolerances, after an attempt that failed
_NEAR = 0.7  # of the tolerance, from where a held-out value is worth training on


@PETSc.Log.EventDecorator("srfire.parametric_reduce")
@no_annotations
def reduce(
    problem: ParametricProblem | ParametricEvolution,
    tol: float | None = None,
    *,
    output_tol: float | Mapping[str, float] | None = None,
    max_dim: int | None = None,
    training: int | ManyValues | None = None,
    weights: ArrayLike | None = None,
    candidates: Candidates | None = None,
    guarantee: str | None = None,
    seed: int = 0,
    progress: Callable[[int], None] | None = None,
) -> Reduction:
    """Build a small model that answers for any values of the parameters, each time with a bound on its error.

    A space grows by the paper's refinement, for the training values that it serves worst. It is then compressed, and
    its bounds are tried on fresh values. Any that fail join the training, and the space grows on.

    Args:
        problem: the forms and the ranges. An evolution grows by full trajectories, and takes no `candidates`. Its
            tolerances hold at every step.
        tol: the relative error to reach, in the energy norm at each value or in the problem's `norm`. The default is
            1e-2, or none if there is an `output_tol`. An output without a tolerance of its own gets a dual solution as
            accurate as this.
        output_tol: the relative error to reach in all outputs, or in some by name. It selects by the dual-weighted
            gain. For an output that changes sign, it is relative to at least the output's median size.
        max_dim: the most functions in an answer. With a `tol`, the look-ahead comes on top.
        training: how many random values to train on, by default 1,000, beside the box's corners and the worst values
            that a search finds. Or else your own values, as `solve_many` takes them: the model is then for their law.
        weights: of your own values. One of weight zero is left out.
        candidates: families, expressions or Functions, as for `refine`. `Responses`, the default, are here the
            residuals preconditioned by the form at the centre of the box, or with a `norm` the errors themselves.
            `FullSolutions` are the solutions at the worst values.
        guarantee: "probabilistic", the default where the form allows it, or "exact", which costs a solve offline for
            each term and function, and has a floor near 1e-9. With a `norm` it also asks for the inf-sup
            constant to be proven by factorizations alone.
        seed: of the training values and the probes.
        progress: called with the grown space's dimension after each cycle.

    Returns:
        The model, why the run stopped, and the account of each cycle.

    Raises:
        TypeError, ValueError: for a bad argument, a form that is not coercive or not finite at some value in the
            ranges, one with a `norm` that is singular everywhere, or data that have changed since the problem was
            built.
        SolverError: if a solve fails, or its error cannot be bounded.
    """
    # Check the request.
    if not isinstance(problem, ParametricProblem | ParametricEvolution):
        raise TypeError(f"expected a srfire.ParametricProblem or ParametricEvolution, got {type(problem).__name__}")
    given, reference, seed = problem._given, problem._reference, whole_at_least("seed", seed, 0)
    given.require_unchanged()
    demands = _read_demands(tol, output_tol, given.outputs)
    if guarantee == Guarantee.MAJORANT:
        raise ValueError("a parametric model bounds its errors against the discrete solution only")
    promise = choose_guarantee(reference.geometry, guarantee)
    families = None if candidates is None else as_families(candidates)
    most = min(reference.operator.size, MAX_FUNCTIONS)
    max_dim = most if max_dim is None else whole_at_least("max_dim", max_dim, 0)
    if isinstance(problem, ParametricEvolution):
        if families is not None:
            raise ValueError("an evolution takes no candidates: its space grows by full trajectories")
        most, is_exact = min(most, 4 * max_dim + 32), guarantee == Guarantee.EXACT
        request = Request(demands, training, weights, max_dim, most, promise, is_exact, seed, progress)
        return reduce_evolution(problem, request)
    values = Training(given.box, training, weights, seed)
    affine = interpolated(problem._affine, demands, values, seed)
    # Enough for a good choice of so many.
    most = min(most, (2 * max_dim + 2 * len(affine.form_terms) + 8) * len(affine.sides))

    # Grow and compress, each time with the worst values that a search finds for the last compression.
    solves_before = reference.system.solves
    method = method_for(affine, values, seed, is_exact=guarantee == Guarantee.EXACT)
    space = GrowingSpace(method, values, families, demands, seed, most, progress)
    if affine.defects:
        space.margin = 1 - LEEWAY * SHARE
    stop, compressed = _fitted(space, max_dim)
    for search in range(_SEARCHES):
        found = space.training.worst(compressed.excess_at, compressed.excess)
        found = found[~method.is_near_singular(found)]
        if compressed.excess.max() > 1 or not len(found) or compressed.excess_at(found).max() <= 1:
            break
        space.train_on(found)
        stop, compressed = _fitted(space, max_dim, compressed if search + 1 == _SEARCHES else None)

    # Certify, on values that nothing was chosen by. Those that fail are trained on, and new ones take their place.
    for attempt in (attempts := range(method.first_attempt, method.first_attempt + _ATTEMPTS)):
        model = _certified(space, compressed, promise, seed_sequence(seed, Stream.BOUND, attempt), attempt)
        affine.weights(fresh := space.training.held_out())
        answers = Answers(model, rows := np.vstack([space.training.rows, fresh]), None)
        is_served = answers.covered.copy()
        is_served[~answers.covered] = method.is_near_singular(rows[~answers.covered])
        if is_served.all() or compressed.excess.max() > 1 or affine.shortfall or attempt == attempts[-1]:
            break
        space.train_on(fresh[compressed.excess_at(fresh) > _NEAR])
        if np.isfinite(answers.errors[~is_served]).any():  # else all that they lacked was a stability constant
            space.margin *= _TIGHTENING
        if promise == Guarantee.PROBABILISTIC and any(demands.output_tols):
            # Later probes may fail less often, so their factor is larger. An output's bound holds it twice.
            space.margin *= (probe_factor(attempt) / probe_factor(attempt + 1)) ** 2
        stop, compressed = _fitted(space, max_dim, compressed)

    # Report.
    # Without a look-ahead, a space that max_dim cuts short may do no better than a still smaller one.
    is_cut = demands.tol is None and max_dim < space.system.size and compressed.excess.max() > 1
    status, reason = verdict(answers, is_served, method, stop, is_at_max_dim=compressed.dim == max_dim or is_cut)
    floors = dict(zip(answers.outputs, compressed.demands.floors, strict=True))
    sizes = {name: np.fmax(np.abs(values), floors[name]) for name, values in answers.outputs.items()}
    return Reduction(
        status=status,
        reason=reason,
        model=model,
        error=float(answers.errors.max()),
        output_errors={name: _largest_share(answers.output_bounds[name], size) for name, size in sizes.items()},
        history=space.history,
        solves=reference.system.solves - solves_before,
    )


def _read_demands(tol: float | None, output_tol: float | Mapping[str, float] | None, outputs: list[str]) -> Demands:
    if output_tol is not None and not outputs:
        raise ValueError("output_tol needs a problem with outputs")
    if isinstance(output_tol, Mapping):
        by_name = output_tol
    else:
        by_name = {} if output_tol is None else dict.fromkeys(outputs, output_tol)
    if unknown := [name for name in by_name if name not in outputs]:
        raise ValueError(f"there is no output {unknown[0]!r}: the outputs are {outputs}")
    own = [real_in("output_tol", by_name[name], 0, open_below=True) if name in by_name else None for name in outputs]
    if tol is None and not by_name:
        tol = _DEFAULT_TOL
    return Demands(None if tol is None else real_in("tol", tol, 0), own, [0.0] * len(outputs))


def _fitted(space: GrowingSpace, max_dim: int, earlier: Compressed | None = None) -> tuple[Status, Compressed]:
    """The space grows on until it has enough functions for a sharp bound."""
    while True:
        stop, compressed = space.grow(), compress(space, max_dim, earlier)
        if compressed.is_sharp or stop != Status.CONVERGED or space.aim < 1e-3:
            return stop, compressed
        space.aim /= 2


def _certified(
    space: GrowingSpace, compressed: Compressed, guarantee: Guarantee, seed: np.random.SeedSequence, attempt: int
) -> ParametricModel:
    """The terms are projected anew, under a sketch that the choice of the space never saw."""
    problem, basis = space.problem, combine(space.incumbent.basis, compressed.combinations[:, : compressed.system.size])
    projection = space.method.projection(sketch_for(problem.reference.geometry, guarantee, seed, attempt))
    system = projection.extended(projection.of_lifts(space.stability), basis)
    given = problem.given
    contents = Contents(
        given.box,
        system,
        compressed.dim,
        given.outputs,
        compressed.demands,
        space.method.kept(guarantee),
        problem.defects,
    )
    return ParametricModel._of(contents, problem, basis)


def _largest_share(bounds: NDArray, sizes: NDArray) -> float:
    """Of an output that is zero, any bound but zero is an infinite share."""
    with np.errstate(divide="ignore"):
        return float(np.max(bounds[bounds > 0] / sizes[bounds > 0], initial=0))
