"""From an evolution to a certified model: grow by trajectories, compress, and certify on fresh values."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from math import ceil, log
from numbers import Number
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...linalg.blocks import Matrix, chunks, combine
from ...linalg.dense import EPSILON, ratio
from ...linalg.noise import Stream, seed_sequence
from ...refinement.result import Status
from ...runtime.contents import Demands
from ...runtime.evolution import EvolutionContents, Histories
from ...runtime.parameters import ManyValues
from ...runtime.stepping import Stepped, Stepping, root_mean_square
from ...schur.incumbent import Incumbent
from ...support.guarantee import Guarantee
from ..result import Growth, Reduction
from ..space.sketches import sketch_for
from ..space.training import Training
from .model import ParametricEvolutionModel
from .problem import ParametricEvolution
from .stability import TimeProof
from .terms import TimeProjection

_ANSWER_SHARE, _BOUND_SHARE = 0.7, 0.95  # of the tolerance: for the answer's true error, and for its bound
_FIRST_AIM, _LAST_AIM, _OUTPUT_AIM = 0.02, 1e-4, 0.3  # the same, for the grown space's bounds
_WIDEST, _FAINT = 16, 1e-3  # the most directions from a window of steps, and the weakest beside the first
_EFFECTIVITY = 2.0  # the most by which the median bound may exceed the part of the error that is known exactly
_WITNESSES, _ATTEMPTS, _TIGHTENING, _PATIENCE = 48, 6, 0.85, 8

_FEWEST_TIMES = 200  # among a user's few samples


class Request(NamedTuple):
    """The arguments of `reduce`, checked. The grown space has `most` functions at most."""

    demands: Demands
    training: int | ManyValues | None
    weights: ArrayLike | None
    max_dim: int
    most: int
    promise: Guarantee
    is_exact: bool
    seed: int
    progress: Callable[[int], None] | None


class Compressed(NamedTuple):
    """The model takes these `combinations` of the grown functions, and its answers the first `dim`."""

    combinations: Matrix
    dim: int
    is_sharp: bool


def reduce_evolution(problem: ParametricEvolution, request: Request) -> Reduction:
    """Fresh values that fail join the training, and the space grows on."""
    training = Training(problem._given.ranges, request.training, request.weights, request.seed)
    run = _Run(problem, request, training)
    for attempt in range(_ATTEMPTS):
        stop, compressed = run.fitted()
        model = run.certified(compressed, attempt, fresh := training.held_out())
        found = model._contents.histories(rows := np.vstack([training.rows, fresh]))
        excess = found.excess(request.demands)
        if np.all(excess <= 1) or stop != Status.CONVERGED or compressed.dim == request.max_dim or run.is_at_floor:
            break
        training.add(fresh[excess[-len(fresh) :] > _ANSWER_SHARE])
        run.margin *= _TIGHTENING

    status, reason = Status.CONVERGED, f"all {len(rows):,} training and held-out values are covered"
    if (missed := np.count_nonzero(excess > 1)) > 0:
        worst = int(np.argmax(excess))
        status, cause = run.obstacle(model._contents, rows[worst], stop)
        where = problem._given.ranges.in_words(rows[worst])
        reason = (
            f"{missed:,} of {len(rows):,} training and held-out values are not covered, the worst at {where}: {cause}"
        )
    with np.errstate(all="ignore"):
        bounds = found.output_bounds.max(axis=1)
        shares = np.nan_to_num(
            np.where(bounds == 0, 0, bounds / np.abs(found.outputs).max(axis=1)), nan=np.inf, posinf=np.inf
        )
    return Reduction(
        status=status,
        reason=reason,
        model=model,
        error=float(found.errors.max()),
        output_errors=dict(zip(problem._given.outputs, shares.max(axis=0).tolist(), strict=True)),
        history=run.history,
        solves=run.solves,
    )


class _Run:
    """`_system` is the problem on the `_incumbent`, under a sketch that only steers."""

    def __init__(self, problem: ParametricEvolution, request: Request, training: Training) -> None:
        self._request, self._training, self._given = request, training, problem._given
        timed = self._with_time()
        self._terms = problem._terms.interpolated(request.demands, timed, request.seed)
        self._proof = TimeProof(self._terms, problem._mass, timed, request.seed, is_exact=request.is_exact)
        self._proof.extend_to(self._training.rows)
        self.margin, self._aim, self.is_at_floor = 1.0, _FIRST_AIM, False
        # The corners come last.
        self._watched = np.unique(np.arange(-_WITNESSES // 2, _WITNESSES // 2) % len(training.rows))
        self.history, self.solves = list[Growth](), 0
        self._incumbent, self._reference = Incumbent(self._proof.geometry), problem._reference
        sketch = sketch_for(self._reference.geometry, request.promise, seed_sequence(request.seed, Stream.STEERING))
        self._projection = TimeProjection(self._terms, sketch, self._proof.test_map)

    def fitted(self) -> tuple[Status, Compressed]:
        """The space grows on until it has enough functions for a sharp bound."""
        while True:
            stop, compressed = self._grow(), self._compress()
            if compressed.is_sharp or stop != Status.CONVERGED or self._aim < _LAST_AIM:
                return stop, compressed
            self._aim /= 4

    def certified(self, compressed: Compressed, attempt: int, rows: NDArray) -> ParametricEvolutionModel:
        """The terms are projected anew, under a sketch that no choice saw. Stability is proven at the rows too."""
        self._proof.extend_to(rows)
        request, given, terms = self._request, self._given, self._terms
        # A later attempt's probes fail a tenth as often. A run's bounds rest on each step's residual and outputs.
        strictness = 1 + attempt + ceil(log((given.schedule.steps + 1) * len(given.sides), 10))
        seed = seed_sequence(request.seed, Stream.BOUND, attempt)
        sketch = sketch_for(self._reference.geometry, request.promise, seed, strictness)
        basis = combine(self._incumbent.basis, compressed.combinations)
        system = TimeProjection(terms, sketch, self._proof.test_map).system(basis, self._proof.bound)
        guarantee = Guarantee.PROBABILISTIC if self._proof.rests_on_chance else request.promise
        unfolded, nodal_map = (given.deformation.unfolded, given.deformation.map) if given.deformation else (None, None)
        contents = EvolutionContents(
            given.ranges, system, compressed.dim, given.outputs, request.demands, guarantee, unfolded
        )
        columns = np.asfortranarray(np.hstack([terms.fixed, basis[:, : compressed.dim]]))
        return ParametricEvolutionModel(contents, given.space, columns, terms.steady, nodal_map)  # type: ignore[arg-type]

    def obstacle(self, contents: EvolutionContents, row: NDArray, stop: Status) -> tuple[Status, str]:
        stepped = contents.system.solve(row[None])
        if self._terms.steady.shortfall:
            return Status.INCOMPRESSIBLE, self._terms.steady.shortfall
        if contents.dim == self._request.max_dim < self._incumbent.dim or stop == Status.BUDGET:
            return Status.BUDGET, "max_dim, or the limit on the grown space, leaves no room"
        if np.isinf(stepped.errors).any():
            return Status.NO_GAIN, "no positive stability constant could be proven there"
        if stepped.errors.max() <= 4 * stepped.rounding.max():
            cause = "rounding or the interpolation" if contents.defects else "rounding"
            return Status.NO_GAIN, f"{cause} is most of the bound there, so the tolerance is too tight"
        if stop == Status.NO_GAIN:
            return Status.NO_GAIN, "its trajectory adds nothing to the space"
        return Status.BUDGET, "fresh values still failed at the last attempt, so give more training values"

    def _with_time(self) -> Training:
        """The same law, with the time as one more parameter."""
        request, box, rows = self._request, self._given.box, self._training.rows
        if request.training is None or isinstance(request.training, Number):
            return Training(box, request.training, None, request.seed)
        rows = np.resize(rows, (max(len(rows), _FEWEST_TIMES), rows.shape[1]))
        times = np.random.default_rng(0).permutation(np.linspace(0, self._given.schedule.times[-1], len(rows)))
        return Training(box, box.named(np.column_stack([rows, times])), None, request.seed)

    def _grow(self) -> Status:
        """Each cycle steps the full problem at the value that is worst served."""
        worst, (errors, excess) = list[float](), self._estimate()
        while True:
            worst.append(excess.max())
            if worst[-1] <= 1:
                return Status.CONVERGED
            if self._incumbent.dim >= self._request.most:  # a space that is the whole one leaves only rounding
                return Status.BUDGET if self._request.most < self._reference.operator.size else Status.NO_GAIN
            if len(worst) > _PATIENCE and errors.max() < 0.1 and min(worst[-_PATIENCE:]) > min(worst[:-_PATIENCE]) / 2:
                return Status.NO_GAIN
            watched, before = self._watched, errors
            weights = self._training.weights[watched]
            if not (
                added := self._absorb(self._training.rows[watched[np.argmax(excess * weights**0.5 * (excess > 1))]])
            ):
                return Status.NO_GAIN

            errors, excess = self._estimate()
            if len(errors) > len(watched):  # new values have joined
                worst.clear()
            earlier, later = (float(np.average(own[: len(watched)] ** 2, weights=weights)) for own in (before, errors))
            dim, work = self._incumbent.dim, float(self._given.schedule.steps)
            self.history.append(
                Growth(dim, later**0.5, float(errors.max()), earlier - later, {"trajectories": added}, work)
            )
            if self._request.progress:
                self._request.progress(dim)

    def _estimate(self) -> NDArray:
        """The `_needs` of the watched values. Only once those are served are all looked at, and the worst join them."""
        self._system, rows = self._projection.system(self._incumbent.basis, self._proof.bound), self._training.rows
        needs = np.hstack(list(map(self._needs, self._sweep(self._system, rows[self._watched]))))
        if needs[1].max() > 1:
            return needs
        needs = np.hstack(list(map(self._needs, self._sweep(self._system, rows))))
        worst = np.argsort(-needs[1], kind="stable")[:_WITNESSES]
        self._watched = np.append(self._watched, np.setdiff1d(worst[needs[1, worst] > 1], self._watched))
        return needs[:, self._watched]

    def _absorb(self, row: NDArray) -> int:
        """The leading directions of what the space lacks of the error there. Those have the largest Schur gains."""
        incumbent, before, strongest = self._incumbent, self._incumbent.dim, 0.0
        for errors in self._given.responses(row, self._terms.residuals(self._system, incumbent.basis, row)):
            self.solves += errors.shape[1]
            if (new := incumbent.innovate(errors)).rank:
                directions, sizes, _ = np.linalg.svd(new.coordinates * new.norms, full_matrices=False)
                strongest = max(strongest, sizes[0])
                count = min(np.count_nonzero(sizes > _FAINT * strongest), _WIDEST, self._request.most - incumbent.dim)
                incumbent.extend(*new.take_directions(directions[:, :count]))
        return incumbent.dim - before

    @np.errstate(all="ignore")
    def _needs(self, stepped: Stepped) -> NDArray:
        """For each query its relative error, and that over its goal. One that no larger space would help has none."""
        demands, largest = self._request.demands, stepped.errors.max(axis=1)
        errors = np.nan_to_num(ratio(largest, np.hypot(root_mean_square(stepped.whole), largest)), nan=1.0)
        excess = errors / (np.inf if demands.tol is None else self._aim * max(demands.tol, EPSILON))
        if any(demands.output_tols):
            bounds = stepped.output_bounds.max(axis=1)
            allowed = _OUTPUT_AIM * demands.allowed(np.abs(stepped.outputs).max(axis=1))
            excess = np.maximum(excess, ratio(bounds, np.maximum(allowed, EPSILON * bounds)).max(axis=1))
        is_helped = np.isfinite(largest) & (largest > 2 * stepped.rounding.max(axis=1))
        return np.array([errors, np.where(is_helped, excess / self.margin, 0)])

    @staticmethod
    def _sweep(system: Stepping, rows: NDArray) -> Iterator[Stepped]:
        return (system.solve(rows[part]) for part in chunks(len(rows), system.chunk))

    def _compress(self) -> Compressed:
        """The principal directions of the training runs: enough for the answer, and then for a sharp bound."""
        request, rows, order = self._request, self._training.rows, self._principal_directions()
        most = len(order) if request.demands.tol is not None else min(request.max_dim, len(order))
        whole = self._system.in_basis(order[:, :most])
        dim = most if request.demands.tol is None else min(self._fewest(whole), request.max_dim)
        excess, effectivity = self._judged(whole, dim, rows)
        self.is_at_floor = bool(excess.max() > 1)
        if effectivity > _EFFECTIVITY:
            return Compressed(order[:, :most], dim, is_sharp=False)
        # What even the whole space leaves uncovered, as for rounding or a budget, may get a little worse.
        limits = np.where(excess <= 1, np.maximum(excess, _BOUND_SHARE * self.margin), 1.2 * excess)
        witnesses = np.union1d(np.argsort(-excess, kind="stable")[:_WITNESSES], np.arange(min(_WITNESSES, len(rows))))

        def failures(size: int, some: NDArray) -> NDArray:
            found, effectivity = self._judged(self._system.in_basis(order[:, :size]), min(dim, size), rows[some])
            return some[(found > limits[some]) | (effectivity > _EFFECTIVITY and some is witnesses)]

        size = 0 if request.demands.tol is None else dim
        while (
            size := bisect_left(range(most), True, size, key=lambda size: not failures(size, witnesses).size)
        ) < most:
            if not (missed := failures(size, np.arange(len(rows)))).size:
                break
            witnesses, size = np.union1d(witnesses, missed[:_WITNESSES]), size + 1
        return Compressed(order[:, :size], min(dim, size), is_sharp=True)

    @np.errstate(all="ignore")
    def _principal_directions(self) -> Matrix:
        system, weights = self._system, np.sqrt(self._training.weights)
        triangle = np.zeros((system.size, system.size))
        for part in chunks(len(weights), system.chunk):
            stepped = system.solve(self._training.rows[part])
            samples = stepped.coefficients[:, 1:, system.fixed :] / root_mean_square(stepped.whole)[:, None, None]
            samples = np.nan_to_num(weights[part, None, None] * samples, posinf=0, neginf=0)
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, *samples]), mode="r"))
        return np.linalg.svd(triangle)[2].T

    @np.errstate(all="ignore")
    def _fewest(self, system: Stepping) -> int:
        """How many of the first functions keep the answer near the whole space's solution, in all the training runs."""
        worst, own, tol = np.zeros(system.size + 1), slice(system.fixed, None), self._request.demands.tol or 0.0
        for stepped in self._sweep(system, self._training.rows):
            allowed = np.maximum(
                _ANSWER_SHARE * self.margin * tol * root_mean_square(stepped.whole), stepped.rounding.max(axis=1)
            )
            scaled, metrics = stepped.coefficients[..., own] / allowed[:, None, None], stepped.metrics[:, own, own]
            shares = scaled * (scaled @ (np.tril(metrics) + np.tril(metrics, -1)))
            tails = np.nan_to_num(np.cumsum(shares[..., ::-1], axis=2)[..., ::-1], posinf=0)
            worst[:-1] = np.maximum(worst[:-1], tails.max(axis=(0, 1)))
        return int(np.argmax(worst <= 1))

    @np.errstate(all="ignore")
    def _judged(self, system: Stepping, dim: int, rows: NDArray) -> tuple[NDArray, float]:
        """Each row's excess, and at least the median bound over the true error, where rounding is not most of that."""
        excess, ratios = [], []
        for stepped in self._sweep(system, rows):
            bounds, errors = system.bounds(stepped, dim)
            excess.append(
                Histories(bounds, errors, stepped.outputs, stepped.output_bounds).excess(self._request.demands)
            )
            counts = np.isfinite(bounds) & (stepped.errors > 2 * stepped.rounding)
            ratios.append(np.where(counts, bounds / (bounds - stepped.errors), 1))
        has_look_ahead = self._request.demands.tol is not None
        return np.concatenate(excess), float(np.median(np.concatenate(ratios))) if has_look_ahead else 1.0
